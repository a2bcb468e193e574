"""What the cells of a table mean, whether it came from a file or from Python."""

from dippi_llm.cells.conventions import MARK, PROBABILITY, ROW_ID

__all__ = ["MARK", "PROBABILITY", "ROW_ID"]
