"""`analyze`, and the other studies that join elicitation to inference."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from dippi_llm.asking import Asking, is_several
from dippi_llm.cells.column import as_frame, find
from dippi_llm.distributions import Distributions, distinct_names, one_or_all, stand_in
from dippi_llm.elicit import elicit_distributions
from dippi_llm.errors import InputError, option, recorded_warnings, suggestion, warn
from dippi_llm.inference import Result, infer


def analyze(
    formula: str,
    data: Any,
    prompt: Any,
    model: Any,
    *,
    text: str | None = None,
    elicitation: str = "auto",
    learn_from_text: bool = True,
    **options: Any,
) -> Result:
    """Ask `model` about every row of `data`, and combine its answers with the human labels.

    Takes the keywords of `elicit_distributions` and of `infer`; `method` is the estimator, and
    `elicitation` is the former's method. `prompt` and `model` may be lists, or mappings from
    names: every pair is then elicited, and all are combined. The formula, columns and labels are
    checked before the first request. The distributions are in the result's `q`.

    The default method also learns from the words of the texts, as with `infer`'s `text`, unless
    `learn_from_text` is False.
    """
    if options.get("method") in ("logprobs", "samples", "stated", "auto"):
        raise InputError(
            f"In analyze, {option('method')} is the estimator. Write "
            f"elicitation={options['method']!r}."
        )
    for_elicit, for_infer = _route(options)
    asking = Asking(prompt, model, text, method=elicitation, **for_elicit)
    analysis = Analysis(formula, as_frame(data), asking, learn_from_text, **for_infer)
    result = analysis.result()
    if len(asking.runs) == 1 and result.q is not None and (is_several(prompt) or is_several(model)):
        return replace(result, q=dict.fromkeys(asking.runs, result.q))  # type: ignore[arg-type]
    return result


class Analysis:
    """A study that has passed every check which needs no answer from a model."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        asking: Asking | None,
        learn_from_text: bool = True,
        **keywords: Any,
    ) -> None:
        self._formula, self._data, self._asking, self._keywords = formula, data, asking, keywords
        if asking:
            asking.check_columns(data)
            is_default = (
                keywords.get("method", "dippi") == "dippi" and keywords.get("learner") is None
            )
            text = find(data.columns, asking.columns["text"]) if "text" in asking.columns else None
            if learn_from_text and is_default and text and data[text].dtype.kind == "O":
                keywords["text"] = asking.columns["text"]

    def rows_to_ask(self) -> pd.DataFrame:
        """All of them; or none, if the LLM's answers could not change the result."""
        return self._data if self._needs_answers(self._rehearsal({})) else self._data[:0]

    def result(self) -> Result:
        assert self._asking is not None
        rehearsal = self._rehearsal({})
        if not self._needs_answers(rehearsal):
            for caution in rehearsal.warnings:
                warn(caution)
            return replace(rehearsal, q=None)
        q = one_or_all(self._asking.distributions(self._data))
        return infer(self._formula, self._data, q, **self._keywords)

    def pilot_rows(
        self, function: Callable[..., Any], given: Mapping[str, Distributions], **goal: Any
    ) -> pd.DataFrame:
        """The rows that `compare` or `plan_labels` needs answers for, once its checks pass."""
        rehearsal = self._rehearsal(given)
        if self._asking:
            with recorded_warnings(hold_back=True):
                function(
                    self._formula, self._data, self._stand_ins(given), **self._keywords, **goal
                )
        return self._data.loc[rehearsal.labels.dropna().index]

    def on_pilot(
        self, function: Callable[..., Any], given: Mapping[str, Distributions], **goal: Any
    ) -> Any:
        """Call `function` with the Qs that are `given`, and with answers for the labeled rows."""
        rows = self.pilot_rows(function, given, **goal)
        pairs = [(name, self._paired(q, rows)) for name, q in given.items()]
        pairs += self._asking.distributions(rows).items() if self._asking else ()
        names = distinct_names(name for name, _ in pairs)
        qs = {name: self._padded(q) for name, (_, q) in zip(names, pairs, strict=True)}
        return function(self._formula, self._data, qs, **self._keywords, **goal)

    def _paired(self, q: Distributions, rows: pd.DataFrame) -> Distributions:
        if q.index.equals(self._data.index) and "answer_columns" in q.provenance:
            return q
        try:
            return q.paired_with(rows)
        except InputError:
            return q.paired_with(self._data)

    def _padded(self, q: Distributions) -> Distributions:
        """With a filler for each row that a pilot does not read."""
        index = self._data.index
        return q[q.index.get_indexer(index).clip(0)].with_index(index)

    def _stand_ins(self, given: Mapping[str, Distributions]) -> dict[str, Distributions]:
        """Qs that say nothing, but have the scales of the real ones."""
        size = len(self._data)
        blanks = {f"given {n}": stand_in(size, q.support, q.provenance) for n, q in given.items()}
        return blanks | (self._asking.stand_ins(self._data) if self._asking else {})

    def _rehearsal(self, given: Mapping[str, Distributions]) -> Result:
        # The texts are not learned from where Q says nothing, so that this stays quick.
        keywords = {name: value for name, value in self._keywords.items() if name != "text"}
        with recorded_warnings(hold_back=True):
            rehearsal = infer(self._formula, self._data, self._stand_ins(given), **keywords)
        if self._asking:
            self._asking.check_columns(self._data, rehearsal.labels.name)
        return rehearsal

    def _needs_answers(self, rehearsal: Result) -> bool:
        return bool(rehearsal.n_unlabeled) and self._keywords.get("method") != "classical"


def _route(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for elicitation, and those for inference."""
    of_infer = set(inspect.signature(infer).parameters) - {"q"}
    of_elicit = set(inspect.signature(elicit_distributions).parameters) - of_infer
    for name in options.keys() - of_infer - of_elicit:
        raise InputError(
            f"analyze has no keyword {name!r}. {suggestion(name, sorted(of_infer | of_elicit))}"
        )
    return (
        {name: value for name, value in options.items() if name in of_elicit},
        {name: value for name, value in options.items() if name in of_infer},
    )
