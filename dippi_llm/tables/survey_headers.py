"""The headers of several rows that Qualtrics and SurveyMonkey export."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from dippi_llm.errors import describe_rows, note
from dippi_llm.spelling import is_blank, name_key, tidy
from dippi_llm.tables.body_checks import Body, Row

# Columns whose wording, in Qualtrics' second row, is their name with spaces.
_QUALTRICS_OWN = {"startdate", "enddate", "recordeddate", "responseid", "progress", "finished"}
# What SurveyMonkey writes under a question that has a single column.
_WHOLE_QUESTION = {"open-ended_response", "response"}


class SurveyHeader(NamedTuple):
    tool: str
    names: Row
    further_rows: int

    def announced(self, body: Body) -> Row:
        """Take the further rows out of `body`, and return the names."""
        numbers = list(body)[: self.further_rows]
        for number in numbers:
            del body[number]
        note(f"Read {describe_rows(numbers)} as part of the header that {self.tool} writes.")
        return self.names


def merged(rows: Sequence[Row]) -> SurveyHeader | None:
    """The header that begins with the first of `rows`, if it goes on below."""
    if len(rows) < 2:
        return None
    first, second = rows[:2]
    for count, row in enumerate(rows[1:3], start=1):
        filled = [cell for cell in row if not is_blank(cell)]
        if filled and all(str(cell).startswith('{"ImportId"') for cell in filled):
            # A title above a header of two rows would look the same.
            is_header = len(filled) == sum(not is_blank(cell) for cell in first)
            return SurveyHeader("Qualtrics", first, count) if is_header else None
    pairs = [(name_key(top), name_key(below)) for top, below in zip_longest(first, second)]
    if first != second and any(top == b.replace("_", "") in _QUALTRICS_OWN for top, b in pairs):
        return SurveyHeader("Qualtrics", first, 1)
    has_no_id = ("respondent_id", "") in pairs or ("respondentid", "") in pairs
    if (has_no_id and any(below for _, below in pairs)) or any(
        top and below == "open-ended_response" for top, below in pairs
    ):
        return SurveyHeader("SurveyMonkey", _monkeys_names(first, second), 1)
    return None


def _monkeys_names(questions: Row, options: Row) -> list[str]:
    """A question names its column; where it has several, its options do."""
    pairs = [(tidy(top), tidy(below)) for top, below in zip_longest(questions, options)]
    counts = Counter(name for pair in pairs for name in pair)
    names, question = [], ""
    for (top, option), (next_top, next_option) in zip(pairs, [*pairs[1:], ("", "")], strict=True):
        question = top or question
        is_alone = top and (next_top or not next_option)
        if is_alone or not option or name_key(option) in _WHOLE_QUESTION:
            names.append(top)
        else:
            names.append(option if counts[option] == 1 else f"{question} {option}")
    return names
