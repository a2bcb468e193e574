"""From a formula and a table to checked arrays. Nothing here needs Q."""

from dippi_llm.study.columns import columns_named

__all__ = ["columns_named"]
