"""Reading and writing users' files (docs/spreadsheets.md)."""

from dippi_llm.tables.archives import read_zip
from dippi_llm.tables.joining import check_texts, row_ids
from dippi_llm.tables.reading import read_table
from dippi_llm.tables.writing import check_format, write_table

__all__ = ["check_format", "check_texts", "read_table", "read_zip", "row_ids", "write_table"]
