"""What a file says about its cells, and the columns that we add to users' tables."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

_KEY = "dippi_llm"

# The columns that we add to a table start with this.
OUR_PREFIX = "dippi_"
# Those of a labeling sheet.
MARK, PROBABILITY, ROW_ID = "to_label", "label_probability", OUR_PREFIX + "row"
# Those of a labeling's table that bear on its estimates.
ROUND, SKIPPED = OUR_PREFIX + "round", OUR_PREFIX + "skipped"
STAGE = OUR_PREFIX + "stage"


@dataclass(frozen=True)
class Conventions:
    """They travel in the `attrs` of a frame from `read_table`, as plain values."""

    # In a file, a text may be a number in disguise. In Python, the user has chosen the types.
    from_file: bool = False
    # Decimal marks: the user's, those that the file's numbers prove, and the format's own.
    stated_mark: str | None = None
    proved_marks: str = ""
    usual_mark: str | None = "."
    separator: str | None = None
    # The user's marks for an unlabeled row.
    missing: tuple[str, ...] = ()
    # By column: the number behind each value label, and how often a code for "no answer" stood.
    codes: dict[str, dict[str, float]] = field(default_factory=dict)
    non_answers: dict[str, dict[str, int]] = field(default_factory=dict)
    # By column, all the value labels with their codes, whichever of the two the cells hold.
    value_labels: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Conventions":
        return cls(**frame.attrs.get(_KEY, {}))

    def attached_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs[_KEY] = dict(vars(self))
        return frame

    @property
    def writes_decimal_commas(self) -> bool:
        """Whether a CSV file for the same spreadsheet program should."""
        return self.separator == ";" and (self.stated_mark or self.proved_marks) != "."
