"""Getting labels from people. It stands on inference/, which draws the rows."""

from dippi_llm.labeling.labeling import history_of, note_stop
from dippi_llm.labeling.sheets import (
    SKIP,
    Coder,
    label_columns,
    label_name,
    labeling_sheet,
    record_corrections,
    record_sheet,
    write_labeled_table,
    write_next_sheet,
)

__all__ = [
    "SKIP",
    "Coder",
    "history_of",
    "label_columns",
    "label_name",
    "labeling_sheet",
    "note_stop",
    "record_corrections",
    "record_sheet",
    "write_labeled_table",
    "write_next_sheet",
]
