"""Answers that a user already has, in columns of the table or in saved files, as named Qs."""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

import pandas as pd

from dippi_llm.distributions.distributions import Distributions
from dippi_llm.distributions.pairing import fingerprinted_columns
from dippi_llm.errors import InputError, option
from dippi_llm.naming import distinct_names


class GivenAnswers:
    """`q` lists saved files, and the others are as in `Distributions.from_columns`."""

    def __init__(
        self,
        probabilities: Sequence[str] = (),
        verdict: Sequence[str] = (),
        confidence: Sequence[str] = (),
        q: Sequence[Path] = (),
    ) -> None:
        if confidence and len(confidence) != len(verdict):
            raise InputError(
                f"Give one {option('confidence')} for each {option('verdict')}, in the same "
                "order, or none."
            )
        self._saved = [(path.stem, Distributions.load(path)) for path in q]
        self._columns = {prefix: {"probabilities": prefix} for prefix in probabilities}
        for name, how_sure in zip_longest(verdict, confidence):
            self._columns[name] = {"verdict": name, "confidence": how_sure}

    @property
    def text_columns(self) -> list[str]:
        """Those by which the saved Qs will find their rows."""
        return [name for _, q in self._saved for name in fingerprinted_columns(q.index)]

    def for_table(self, data: pd.DataFrame, *, to_pair: bool) -> dict[str, Distributions]:
        """The Qs from columns, and then those from files."""
        qs = [(n, Distributions.from_columns(data, **how)) for n, how in self._columns.items()]
        qs += [(name, _paired(name, q, data) if to_pair else q) for name, q in self._saved]
        return dict(zip(distinct_names(name for name, _ in qs), (q for _, q in qs), strict=True))


def _paired(name: str, q: Distributions, data: pd.DataFrame) -> Distributions:
    try:
        return q.paired_with(data)
    except InputError as error:
        raise InputError(str(error).replace("The Q ", f"The Q {name!r} ", 1)) from None
