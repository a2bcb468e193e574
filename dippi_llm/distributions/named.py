"""Several Qs under their names: those that a user already has, and those of prompts and models."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from dippi_llm.distributions.columns import APPLIES, from_code_columns
from dippi_llm.distributions.distributions import Distributions, contents_of, with_provenance
from dippi_llm.distributions.pairing import fingerprinted_columns, paired
from dippi_llm.errors import InputError, option

T = TypeVar("T")


class GivenAnswers:
    """Qs from saved files (`q`), and from columns as in `Distributions.from_columns`."""

    def __init__(
        self,
        probabilities: Sequence[str] = (),
        verdict: Sequence[str] = (),
        confidence: Sequence[str] = (),
        q: Sequence[Path] = (),
        several_codes: bool = False,
    ) -> None:
        if confidence and len(confidence) != len(verdict):
            raise InputError(
                f"Give one {option('confidence')} for each {option('verdict')}, in the same "
                "order, or none."
            )
        self._saved = [(path.stem, Distributions.load(path)) for path in q]
        self._several_codes = several_codes
        self._of_codes = [p for p in probabilities if several_codes or f"{p}_".startswith(APPLIES)]
        self._columns = {p: {"probabilities": p} for p in probabilities if p not in self._of_codes}
        for name, its_confidence in zip_longest(verdict, confidence):
            self._columns[name] = {"verdict": name, "confidence": its_confidence}

    @property
    def text_columns(self) -> list[str]:
        """Those by which the saved Qs will find their rows."""
        return [name for _, q in self._saved for name in fingerprinted_columns(q.index)]

    def for_table(self, data: pd.DataFrame, *, to_pair: bool) -> dict[str, Distributions]:
        """The Qs from columns, and then those from files."""
        qs = [
            (str(n), Distributions(c)) for n, c in from_code_columns(data, self._of_codes).items()
        ]
        qs += [(n, Distributions.from_columns(data, **how)) for n, how in self._columns.items()]
        for name, q in self._saved:
            qs.append((name, Distributions(paired(contents_of(q), data, name)) if to_pair else q))
        if self._several_codes:
            qs = [(n, with_provenance(q, code=q.provenance.get("code", n))) for n, q in qs]
        return dict(zip(distinct_names(name for name, _ in qs), (q for _, q in qs), strict=True))


def distinct_names(names: Iterable[str]) -> list[str]:
    distinct: list[str] = []
    for number, name in enumerate(names, start=1):
        distinct.append(f"{name} ({number})" if name in distinct else name)
    return distinct


def by_name(prompts_or_models: Iterable[T]) -> dict[str, T]:
    given = list(prompts_or_models)
    names = (_short_name(one) or f"prompt {number}" for number, one in enumerate(given, start=1))
    return dict(zip(distinct_names(names), given, strict=True))


def each_with_each(prompts: Mapping[str, T], models: Mapping[str, Any]) -> dict[str, tuple[T, Any]]:
    """Each prompt with each model, named for whichever of the two varies."""
    pattern = "{0}" if len(models) == 1 else "{1}" if len(prompts) == 1 else "{0} / {1}"
    return {
        pattern.format(prompt_name, model_name): (prompt, model)
        for prompt_name, prompt in prompts.items()
        for model_name, model in models.items()
    }


def _short_name(one: object) -> str | None:
    name = getattr(one, "name", str(one))
    return Path(name).stem if name and name.endswith((".toml", ".gguf")) else name


def one_or_all(named: dict[Any, Any]) -> Any:
    """A single thing needs no name. None for an empty mapping."""
    return named if len(named) > 1 else next(iter(named.values()), None)
