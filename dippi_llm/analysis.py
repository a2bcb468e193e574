"""`analyze`, and the other studies that join elicitation to inference."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from dippi_llm.asking import Asking, is_several
from dippi_llm.cells.column import as_frame, find
from dippi_llm.distributions import Distributions, distinct_names, formats_of
from dippi_llm.elicit import RequestOptions, elicit_distributions
from dippi_llm.errors import InputError, checks_keywords, option, recorded_warnings
from dippi_llm.inference import Result, infer
from dippi_llm.inference.api import estimate
from dippi_llm.inference.fitting import fit
from dippi_llm.inference.planning import read_pilot
from dippi_llm.study.prepare import prepare
from dippi_llm.study.spec import Spec, StudyOptions, lists_keywords_of


class AnalyzeOptions(StudyOptions, RequestOptions, total=False):
    method: str
    alpha: float
    alternative: str
    seed: int
    shrink: bool
    tuned_on: Any
    label_probability: str | None


@checks_keywords(InputError)
@lists_keywords_of(elicit_distributions, infer)
def analyze(
    formula: str,
    data: Any,
    prompt: Any,
    model: Any,
    *,
    text: str | None = None,
    elicitation: str = "auto",
    learn_from_text: bool = True,
    examples: int = 0,
    **options: Unpack[AnalyzeOptions],
) -> Result:
    """Ask `model` about every row of `data`, and combine its answers with the human labels.

    Takes the keywords of `elicit_distributions` and of `infer`; `method` is the estimator, and
    `elicitation` is the former's method. `prompt` and `model` may be lists, or mappings from
    names: every pair is then elicited, and all are combined. The formula, columns and labels are
    checked before the first request. The distributions are in the result's `q`.

    The default method also learns from the words of the texts, as with `infer`'s `text`, unless
    `learn_from_text` is False.

    `examples` shows the LLM that many labeled rows with their labels, drawn by `seed`. Those rows
    then count for themselves only, and the other labels correct the LLM on the rest.
    """
    if options.get("method") in ("logprobs", "samples", "stated", "auto"):
        raise InputError(
            f"In analyze, {option('method')} is the estimator. Write "
            f"elicitation={options['method']!r}."
        )
    of_study: dict[str, Any] = dict(options)
    of_requests = {
        key: of_study.pop(key) for key in options if key in RequestOptions.__annotations__
    }
    asking = Asking(prompt, model, text, examples, method=elicitation, **of_requests)
    analysis = Analysis(formula, as_frame(data), asking, learn_from_text, **of_study)
    return analysis.result(by_name=is_several(prompt) or is_several(model))


class Analysis:
    """A study with its questions for the LLM, of which none is asked until the checks pass.

    `given` are further Qs that the user has already.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        asking: Asking | None,
        learn_from_text: bool = True,
        given: Mapping[str, Distributions] | None = None,
        **keywords: Any,
    ) -> None:
        spec = Spec.of(formula, **keywords)
        self.data, self.asking, self.given = data, asking, given or {}
        # The LLM's answers, once `result` has asked for them.
        self.asked: dict[Any, Distributions] = {}
        formats = [*formats_of(self.given).items()]
        if asking:
            asking.check_columns(data)
            text = find(data.columns, asking.columns["text"]) if "text" in asking.columns else None
            is_default = spec.method == "dippi" and spec.learner is None
            if learn_from_text and is_default and text and data[text].dtype.kind == "O":
                spec = replace(spec, text=asking.columns["text"])
            formats += asking.formats.items()
        self._prepared = prepare(spec, data, _by_distinct_names(formats))
        for name in self._prepared.annotated if asking else ():
            asking.check_columns(data, name)  # type: ignore[union-attr]
        if asking and asking.examples and not self.rows_to_ask().empty:
            table = self._prepared.table
            labels = {name: table.column(name).array for name in self._prepared.annotated}
            self.asking = asking.with_examples(self._prepared, pd.DataFrame(labels))

    def rows_to_ask(self) -> pd.DataFrame:
        """All of them; or none, if the LLM's answers could not change the result."""
        prepared = self._prepared
        is_needed = fit(prepared, {}, []).study.design.answered.unlabeled.any()
        return (
            prepared.data
            if is_needed and prepared.spec.method != "classical"
            else prepared.data[:0]
        )

    def result(self, *, by_name: bool = False) -> Result:
        if self.asking and not (rows := self.rows_to_ask()).empty:
            self.asked = self.asking.distributions(rows)
        elif self.asking and not self.given:
            spec = replace(self._prepared.spec, text=None)
            return estimate(replace(self._prepared, spec=spec), {}, by_name=False)
        qs = _by_distinct_names([*self.given.items(), *self.asked.items()])
        prepared = replace(self._prepared, formats=formats_of(qs))
        return estimate(prepared, prepared.on_rows(qs), by_name=by_name or len(qs) > 1)

    def pilot_rows(
        self, function: Callable[..., Any], corpus_size: float | None = None, **goal: Any
    ) -> pd.DataFrame:
        """The rows that `comparison` or `plan` needs answers for, once its checks pass."""
        prepared = self._prepared
        if self.asking:
            with recorded_warnings(hold_back=True):
                function(read_pilot(prepared, {}, corpus_size), **goal)
        return prepared.data.iloc[prepared.positions[prepared.has_label[prepared.positions]]]

    def on_pilot(
        self, function: Callable[..., Any], corpus_size: float | None = None, **goal: Any
    ) -> Any:
        rows = self.pilot_rows(function, corpus_size, **goal)
        pairs = [(name, self._paired(q, rows)) for name, q in self.given.items()]
        pairs += self.asking.distributions(rows).items() if self.asking else ()
        return function(read_pilot(self._prepared, _by_distinct_names(pairs), corpus_size), **goal)

    def _paired(self, q: Distributions, rows: pd.DataFrame) -> Distributions:
        """A saved Q may cover these rows, or the whole table."""
        data = self._prepared.data
        if not (q.index.equals(data.index) and "answer_columns" in q.provenance):
            try:
                return q.paired_with(rows)
            except InputError:
                q = q.paired_with(data)
        return q[data.index.get_indexer(rows.index)]


def _by_distinct_names(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = distinct_names(name for name, _ in pairs)
    return dict(zip(names, (one for _, one in pairs), strict=True))
