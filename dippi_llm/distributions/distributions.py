"""`Distributions`: a batch of predictive distributions."""

import html
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.column import as_frame
from dippi_llm.distributions import checks, pairing, saving
from dippi_llm.distributions.columns import from_probability_columns, from_verdict_column
from dippi_llm.distributions.features import features_of
from dippi_llm.distributions.forms import (
    UNSURE_VERDICTS,
    Array,
    Contents,
    Draws,
    Probabilities,
    concatenated,
)
from dippi_llm.errors import InputError, encodable, listing, option


class Distributions:
    """One predictive distribution for each row of a table, held as arrays. Immutable.

    Get one from `elicit_distributions`, from `load`, or from a `from_...` constructor. A row
    whose elicitation failed keeps its place: `failed` marks it and its numbers are NaN.
    """

    __slots__ = ("_contents",)

    def __init__(self, contents: Contents) -> None:
        if not isinstance(contents, Contents):
            raise InputError(
                "Build Distributions with from_probabilities, from_samples, from_scipy or "
                "from_points."
            )
        self._contents = contents

    @classmethod
    def from_probabilities(cls, p: Any, support: Any) -> "Distributions":
        """From a (rows, labels) table whose columns follow `support`, numbers or words.

        Each row must sum to about one, and is normalised. A row of NaN is a failed row.
        """
        table, totals = checks.checked_table(p, support)
        return cls(Contents.of(table, checks.index_of(p), totals))

    @classmethod
    def from_samples(cls, draws: Any) -> "Distributions":
        """From a (rows, draws) table of numbers or words. NaN marks an invalid draw."""
        return cls(Contents.of(checks.checked_draws(draws), checks.index_of(draws)))

    @classmethod
    def from_scipy(cls, frozen: Any) -> "Distributions":
        """From a frozen scipy.stats distribution whose parameters are arrays, one value a row."""
        return cls(Contents.of(checks.checked_parametric(frozen), None))

    @classmethod
    def from_points(cls, y_hat: Any) -> "Distributions":
        """From one prediction a row, a number or a word, which takes all the probability."""
        return cls(Contents.of(checks.checked_points(y_hat), checks.index_of(y_hat)))

    @classmethod
    def from_columns(
        cls,
        data: Any,
        *,
        probabilities: str | None = None,
        verdict: str | None = None,
        confidence: str | None = None,
    ) -> "Distributions":
        """From answers that stand in a table. Give `probabilities` or `verdict`.

        Args:
            probabilities: The start of columns such as p_1 ... p_5; or one column, with the
                chance of a yes.
            verdict: A column with the model's class or score. An empty cell is a failed row.
            confidence: How sure the model said it was of its verdict: from 0 to 1, in percent,
                on a scale up to 10, or as low, medium and high.
        """
        if probabilities is not None and verdict is None and confidence is None:
            return cls(from_probability_columns(as_frame(data), probabilities))
        if verdict is None or probabilities is not None:
            raise InputError(
                f"Give either {option('probabilities')} or {option('verdict')}; "
                f"{option('confidence')} needs a verdict."
            )
        return cls(from_verdict_column(as_frame(data), verdict, confidence))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Distributions":
        """Read a file written by `save` or `export`."""
        return cls(saving.load(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the batch with its index and provenance to exactly `path`, atomically."""
        saving.save(self._contents, path)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv or .parquet table that any program opens, and that `load` reads back."""
        saving.export(self._contents, self.to_frame(), path)

    @classmethod
    def concat(cls, qs: "Iterable[Distributions]") -> "Distributions":
        """The rows of several batches over the same answers, with all that is known of them."""
        if not (parts := list(qs)) or not all(isinstance(q, Distributions) for q in parts):
            raise InputError("concat takes a list of one or more Distributions.")
        return cls(concatenated([q._contents for q in parts]))

    def __len__(self) -> int:
        return len(self._contents.form)

    def __getitem__(self, rows: Any) -> "Distributions":
        """Select rows by position: a number, a slice, a list of numbers or a boolean mask.

        A mask that is a Series is aligned by its index. `usage` becomes the rows' share of it.
        """
        if isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows):
            rows = self._aligned(rows).fillna(False).to_numpy(dtype=bool)
        if isinstance(rows, slice):
            return Distributions(self._contents.take(rows))
        chosen = np.atleast_1d(np.asarray(rows))
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "biu"):
            raise InputError(
                "Rows are selected by position or by a boolean mask. For index labels, use "
                "q[q.index.get_indexer(labels)]."
            )
        if chosen.dtype == bool and len(chosen) != len(self):
            raise InputError(f"The mask has {len(chosen):,} values for {len(self):,} rows.")
        positions = np.arange(len(self))[chosen] if chosen.size else np.empty(0, dtype=int)
        return Distributions(self._contents.take(positions))

    def _aligned(self, mask: pd.Series) -> pd.Series:
        index = self.index
        if mask.index.equals(index):
            return mask
        is_covered = mask.index.is_unique and index.isin(mask.index).all()
        if self._contents.index is None and not (is_covered and len(mask) == len(self)):
            return mask  # such a batch goes with any table by position
        if self._contents.index is None or not is_covered:
            raise InputError(
                "The mask's index does not match Q's. Give Q the table's with "
                "q.with_index(data.index), or select by position with q[mask.to_numpy()]."
            )
        return mask.reindex(index)

    def with_index(self, index: Any) -> "Distributions":
        """The same rows in the same order, under another index."""
        if not pd.api.types.is_list_like(index) or len(index) != len(self):
            raise InputError(f"The index needs one label for each of the {len(self):,} rows.")
        labels = index if isinstance(index, pd.Index) else pd.Index(index)
        return Distributions(replace(self._contents, index=labels.copy()))

    def paired_with(self, data: Any) -> "Distributions":
        """The distributions for the rows of `data`, in its order and under its index.

        Rows are found by their texts if the batch is from `dippi elicit`, and by the column that
        its index is named for if there is one. Otherwise they pair by position, with a warning.
        """
        return Distributions(pairing.paired(self._contents, as_frame(data)))

    def __repr__(self) -> str:
        over = "continuous" if self.support is None else f"over {listing(self.support, most=7)}"
        described = f"{len(self):,} rows, {over}; {self.failed.sum():,} failed"
        return encodable(f"<Distributions: {described}>")

    def _repr_html_(self) -> str:
        first = self[:10].to_frame().to_html(float_format="{:.3f}".format)
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{first}" + "<p>…</p>" * (len(self) > 10)

    def plot(self, ax: Any = None) -> Any:
        """Each answer's mean probability beside how often it is likeliest; or the rows' means."""
        from dippi_llm.report import distributions_plot

        return distributions_plot(self, ax)

    def replies(self) -> pd.DataFrame:
        """A line a reply: its `row`, the messages `sent`, `reply`, `answer` and `failure`."""
        if self._contents.replies is None:
            raise InputError(
                "The replies were not kept. Elicit again with keep_replies=True, which is free "
                "where they are cached."
            )
        rows = zip(self.index, deepcopy(self._contents.replies), strict=True)
        lines = [{"row": row, **record} for row, records in rows for record in records]
        return pd.DataFrame(lines, columns=["row", "sent", "reply", "answer", "failure"])

    @property
    def draws(self) -> Array | None:
        """A read-only (rows, draws) array of numbers; None for labels and scipy distributions."""
        form = self._contents.form
        return form.draws if isinstance(form, Draws) else None

    @property
    def index(self) -> pd.Index:
        """The index of the rows that these distributions were made from."""
        index = self._contents.index
        return pd.RangeIndex(len(self)) if index is None else index.copy()

    @property
    def support(self) -> Array | None:
        """The labels; None for numeric draws, numeric points and scipy distributions."""
        form = self._contents.form
        return form.support if isinstance(form, Probabilities) else None

    @property
    def probabilities(self) -> Array | None:
        """A read-only (rows, labels) array; None when `support` is."""
        form = self._contents.form
        return form.probabilities if isinstance(form, Probabilities) else None

    @property
    def failed(self) -> Array:
        """True for each row that has no distribution."""
        return self._contents.form.failed()

    @property
    def failure_reasons(self) -> dict[int, str]:
        """Why rows failed, by row position."""
        return dict(self._contents.failure_reasons)

    @property
    def label_mass(self) -> Array:
        """How much probability fell on the labels before normalising."""
        return self._contents.label_mass

    @property
    def in_prompt(self) -> Array:
        """True for each row whose text is an example in the prompt."""
        return self._contents.in_prompt

    @property
    def provenance(self) -> dict[str, Any]:
        """The model, prompt, method and usage behind elicited distributions."""
        return deepcopy(self._contents.provenance)

    @property
    def usage(self) -> dict[str, Any]:
        """The requests and tokens that the elicitation took."""
        return self.provenance.get("usage", {})

    def mean(self) -> Array:
        """Each row's mean answer. Words have none."""
        return self._contents.form.mean()

    def sd(self) -> Array:
        """Each row's standard deviation. Words have none."""
        return self._contents.form.sd()

    def mode(self) -> Array:
        """Each row's likeliest answer; or the verdict that it was made from, however unsure."""
        answers = self._contents.form.mode()
        if unsure := self._contents.provenance.get(UNSURE_VERDICTS):
            assert self.support is not None
            rows, places = np.transpose(unsure)
            answers[rows] = np.where(self.failed[rows], answers[rows], self.support[places])
        return answers

    def entropy(self) -> Array:
        """In nats: of the labels, of the distinct draws, or scipy's differential entropy."""
        return self._contents.form.entropy()

    def quantile(self, levels: Any) -> Array:
        """Shape (rows,) for one level, (rows, levels) for several."""
        wanted = np.atleast_1d(np.asarray(levels, dtype=float))
        if wanted.ndim != 1 or not wanted.size or not ((wanted >= 0) & (wanted <= 1)).all():
            raise InputError(f"Quantile levels lie between 0 and 1 (0.9, not 90); got {levels!r}.")
        quantiles = self._contents.form.quantile(wanted)
        return quantiles if np.ndim(levels) else quantiles[:, 0]

    def features(self, kind: "str | Callable[[Distributions], Any]" = "auto") -> Array:
        """Φ(Q) as a (rows, features) array.

        `kind` is "probabilities" (all but the last), "summary" (mean, sd and five quantiles),
        "fpca" (scores on up to ten principal components of the batch's CDFs), "mean", "mode", a
        function of a `Distributions`, or "auto": for labels the mean, probabilities and centred
        log-probabilities, and otherwise the summary.
        """
        if not callable(kind):
            return features_of(self._contents.form, kind)
        values = np.array(kind(self), dtype=float)
        if values.ndim not in (1, 2) or len(values) != len(self):
            raise InputError(
                f"The features function returned shape {values.shape} for {len(self):,} rows. It "
                "must return one row of numbers for each distribution that it is given."
            )
        return values[:, None] if values.ndim == 1 else values

    def to_frame(self) -> pd.DataFrame:
        """A `p_<label>` column for each label, the summaries, and what is known of each row."""
        form = self._contents.form
        columns: dict[str, Any] = {}
        if isinstance(form, Probabilities):
            names = (f"p_{label}" for label in form.support)
            columns |= dict(zip(names, form.probabilities.T, strict=True))
        if not isinstance(form, Probabilities) or form.is_numeric:
            columns |= {"mean": self.mean(), "sd": self.sd()}
        columns |= {"mode": self.mode(), "label_mass": self.label_mass, "failed": self.failed}
        if reasons := self._contents.failure_reasons:
            columns["failure_reason"] = [reasons.get(row) for row in range(len(self))]
        return pd.DataFrame(columns, index=self.index)


def annotate(
    q: Distributions,
    *,
    index: pd.Index | None = None,
    label_mass: Array | None = None,
    failure_reasons: Mapping[int, str] | None = None,
    in_prompt: Array | None = None,
    provenance: Mapping[str, Any] | None = None,
    replies: list[list[dict[str, Any]]] | None = None,
) -> Distributions:
    """A copy of `q` that also carries what elicitation learned about its rows."""
    contents = q._contents
    return Distributions(
        replace(
            contents,
            index=contents.index if index is None else index,
            label_mass=contents.label_mass if label_mass is None else np.array(label_mass, float),
            in_prompt=contents.in_prompt if in_prompt is None else np.array(in_prompt, bool),
            failure_reasons={int(row): why for row, why in (failure_reasons or {}).items()},
            replies=contents.replies if replies is None else replies,
            # Through JSON, so that whatever is accepted here can be saved.
            provenance=json.loads(json.dumps(dict(provenance or contents.provenance))),
        )
    )


def with_provenance(q: Distributions, **added: Any) -> Distributions:
    return Distributions(replace(q._contents, provenance=q._contents.provenance | added))


def contents_of(q: Distributions) -> Contents:
    """The arrays behind `q`, for the inference layer."""
    return q._contents


@dataclass(frozen=True)
class AnswerFormat:
    """What an LLM is shown and may answer. A prompt tells this too, before there is a Q."""

    # The support; None for free numbers.
    values: list[Any] | None = None
    # The prompt's words, each with the member of the support that it stands for.
    words: Mapping[Any, Any] = field(default_factory=dict)
    # The code whose presence is asked about, where a text can take several.
    code: Any = None
    # The table's column behind each field of the prompt, and those that held the answers.
    shown: Mapping[str, str] = field(default_factory=dict)
    answer_columns: Sequence[str] = ()
    # Whether the answers could be about a label of 0 or 1.
    could_be_binary: bool = True
    # Whether the words name a codebook's codes, and whether it says that they are a scale.
    is_codebook: bool = False
    is_scale: bool | None = None
    # Of free numbers.
    bounds: Sequence[float | None] = (None, None)

    @classmethod
    def over(cls, values: list[Any] | None, **known: Any) -> "AnswerFormat":
        """What is `known` of answers with this support."""
        if values is not None and isinstance(values[0], str):
            return cls(values, could_be_binary=len(values) <= 2, **known)
        return cls(values, could_be_binary=all(0 <= one <= 1 for one in values or ()), **known)

    @classmethod
    def of(cls, q: Distributions) -> "AnswerFormat":
        known = q._contents.provenance
        found = cls.over(
            None if q.support is None else q.support.tolist(),
            code=known.get("code"),
            shown=known.get("columns", {}),
            answer_columns=known.get("answer_columns", ()),
        ).asked_with(known.get("coders_prompt") or known.get("prompt", {}))
        if q.support is not None:
            return found
        means = q.mean()
        return replace(found, could_be_binary=not ((means < 0) | (means > 1)).any())

    def asked_with(self, prompt: Mapping[str, Any]) -> "AnswerFormat":
        """With what a prompt's keys say. Only a codebook's have "multiple"."""
        labels = prompt.get("labels")
        return replace(
            self,
            words=labels if isinstance(labels, dict) else {},
            is_codebook="multiple" in prompt,
            is_scale=prompt.get("scale"),
            bounds=prompt.get("bounds") or (None, None),
        )

    @property
    def answers(self) -> dict[Any, Any]:
        """All that the model could answer with, and what each stands for."""
        return {value: value for value in self.values or ()} | dict(self.words)


def formats_of(qs: Mapping[str, Distributions]) -> dict[str, AnswerFormat]:
    return {name: AnswerFormat.of(q) for name, q in qs.items()}
