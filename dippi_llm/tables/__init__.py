"""Reading and writing users' files (docs/spreadsheets.md)."""

from dippi_llm.tables.reading import read_table

__all__ = ["read_table"]
