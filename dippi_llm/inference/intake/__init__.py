"""What the rows and cells of a user's table mean for a study, settled before any statistics."""

from dippi_llm.inference.intake.entrance import through_intake

__all__ = ["through_intake"]
