"""What `infer` and `analyze` return."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, option
from dippi_llm.inference.fitted import Fitted
from dippi_llm.inference.postestimation.contrasts import read_hypotheses
from dippi_llm.inference.postestimation.llm_only import naive_estimates
from dippi_llm.inference.postestimation.margins import marginal_effects, predictions
from dippi_llm.inference.postestimation.multiplicity import NOTES, check_method
from dippi_llm.inference.postestimation.ranks import differences, rank_table
from dippi_llm.inference.postestimation.transforms import transformed
from dippi_llm.inference.postestimation.validation import validation
from dippi_llm.inference.shrinkage import SHRUNK
from dippi_llm.inference.summary import summarise
from dippi_llm.study.formula import level_name
from dippi_llm.study.spec import check_level

# What `design` says of the model, and not of how rows and labels were drawn.
_OF_THE_MODEL = ("by", "shrink", "reference", "auxiliary", "text", "adjusted")


class JointTest(NamedTuple):
    """An F test of several hypotheses at once; `df` counts the independent ones."""

    statistic: float
    df: int
    pvalue: float


class LabelingFacts(NamedTuple):
    """What a labeling's record knows of how the labels were made, for the methods paragraph."""

    # Labels that came with the table, how they were drawn, and the rounds that drew the others.
    earlier: int
    design_of_earlier: Mapping[str, str]
    rounds: int
    has_equal_chances: bool
    whole_clusters: bool
    added_rows: int
    # How many coders gave their names, and each variable's `Agreement`.
    coders: int
    agreements: Mapping[str, Any]
    settled: int
    labels: int
    # Each time that no more labels were wanted: why, the goal, and how many there were.
    stops: Sequence[tuple[str, float | None, int]]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Estimates with intervals, beside what the labels alone would give. Immutable.

    `method` is the one that was used: "classical" when Q could not be, as `warnings` then says.
    `design` holds the design arguments that were given, with `by` and `reference`.
    `left_out` counts the rows that the estimates are not about, by reason.
    `revisions` says which Q served when, if Q was revised, and how each compares with the last.
    """

    formula: str
    family: str
    method: str
    alpha: float
    alternative: str
    design: Mapping[str, str]
    n_labeled: int
    n_unlabeled: int
    n_failed: int
    warnings: tuple[str, ...]
    q: Distributions | Mapping[str, Distributions] | None
    _fitted: Fitted
    left_out: Mapping[str, int] = field(default_factory=dict)
    revisions: tuple[str, ...] = ()
    _labeling: LabelingFacts | None = None

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return self._series(self._fitted.estimate.reported, "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by term."""
        return self._series(self._fitted.estimate.standard_errors, "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Against zero, or a contrast's own value. They agree with `conf_int`."""
        return self._series(self._fitted.pvalues(self.alternative), "p_value")

    @property
    def effective_n(self) -> pd.Series:
        """The effective number of labels: as many, drawn uniformly, give as short an interval.

        It counts labels in the term's own subgroup, and is missing for a marked term.
        """
        return self._series(self._fitted.effective_labels(), "effective_n")

    @property
    def marks(self) -> pd.Series:
        """For each term, why to read it with care, such as "only 8 labels", or an empty text."""
        fitted = self._fitted
        return pd.Series(list(fitted.marks) or "", fitted.terms, name="mark")

    @property
    def credit(self) -> pd.DataFrame:
        """For each term, what the labels, the LLM, the columns and the text add to `effective_n`.

        Each counts only what it adds to those before it. It has no columns without `auxiliary=`
        or `text=`.
        """
        return pd.DataFrame(self._fitted.credit(), index=self._fitted.terms)

    @property
    def classical(self) -> "Result":
        """The same analysis on the labeled rows alone."""
        design = {name: value for name, value in self.design.items() if name != "shrink"}
        return replace(self, method="classical", design=design, _fitted=self._fitted.labeled_only())

    @property
    def llm_only(self) -> pd.DataFrame:
        """The estimates if the LLM's answers were taken as every row's label; a column for each Q.

        They are biased, so they get no interval. A Q on a scale of its own has no column.
        """
        qs = {} if self.family == "validation" else self._qs()
        return pd.DataFrame(naive_estimates(self._fitted, qs), self._fitted.terms)

    @property
    def llm_only_probabilities(self) -> pd.DataFrame:
        """As `llm_only`, but a row counts towards each class by its probability in Q."""
        qs = {} if self.family == "validation" else self._qs()
        estimates = naive_estimates(self._fitted, qs, by_probability=True)
        return pd.DataFrame(estimates, self._fitted.terms)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the terms are, where they are not the coefficients, and any adjustment."""
        method = self._fitted.adjustment
        shrunk = (SHRUNK,) if "shrink" in self.design else ()
        return self._fitted.notes + shrunk + (() if method is None else (NOTES[method],))

    @property
    def term_names(self) -> dict[str, str]:
        """Each term as tables and plots show it: codes by their names, a mean by its variable."""
        return dict(zip(self._fitted.terms, named_terms(self._fitted), strict=True))

    @property
    def labels(self) -> pd.Series:
        """The annotated variable for every row, missing where the row counts as unlabeled."""
        return self._fitted.labels.copy()

    @property
    def label_weights(self) -> pd.Series:
        """The share of the population that each row's label stands for; zero without a label."""
        design, labels = self._fitted.study.design, self._fitted.labels
        weights = np.bincount(design.labeled, design.label_weights, design.size)
        return pd.Series(weights, labels.index, name="label_weight")

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1."""
        alpha = self.alpha if alpha is None else alpha
        check_level(alpha, self.alternative)
        limits = self._fitted.interval(alpha, self.alternative)
        return pd.DataFrame(np.column_stack(limits), index=self._fitted.terms)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        terms, estimate = self._fitted.terms, self._fitted.estimate.whole
        cov = np.where(estimate.lacks_se | estimate.lacks_se[:, None], np.nan, estimate.cov)
        return pd.DataFrame(cov, index=terms, columns=terms)

    def tidy(self, *, for_display: bool = False) -> pd.DataFrame:
        """One row for each term.

        `for_display` lists the terms as the summary does: by their `term_names`, classes in the
        prompt's or the column's order, and a share, mean or quantile with no p-value against zero.
        It adds each term's `subgroup`, that subgroup's `labels` and `rows`, the `null` that the
        term is tested against, and its `mark`.
        """
        limits = self.conf_int().set_axis(["conf_low", "conf_high"], axis=1)
        columns = [self.params, self.bse, limits, self.pvalues, self.effective_n]
        table = pd.concat(columns, axis=1).rename_axis("term").reset_index()
        if not for_display:
            return table
        fitted, design = self._fitted, self._fitted.study.design
        groups = np.array([group.removeprefix(" | ") for group in fitted.groups or [""]], object)
        table["subgroup"] = groups[fitted.group_of_terms]
        table["labels"] = fitted.in_subgroups(design.labeled)
        table["rows"] = fitted.in_subgroups(np.delete(np.arange(design.size), design.skipped))
        table["null"], table["term"] = fitted.nulls, named_terms(fitted)
        table["mark"] = self.marks.to_numpy()
        table.loc[fitted.has_trivial_test(), ["p_value", "null"]] = np.nan
        return table.iloc[fitted.display_order].reset_index(drop=True)

    def summary(self) -> str:
        """A table to print, with the labeled-only intervals and any warnings."""
        return summarise(self)

    def contrast(self, spec: Any, *, alternative: str | None = None) -> "Result":
        """The `Result` for linear combinations of the coefficients.

        `spec` is text ("a - b", or "a = 1" to test against 1), a mapping from terms to weights, a
        vector of weights, or a list of those. `alternative` is "two-sided", "larger" or "smaller".
        """
        alternative = alternative or self.alternative
        check_level(self.alpha, alternative)
        try:
            hypotheses = read_hypotheses(spec, self._fitted.terms)
        except InputError:
            hypotheses = read_hypotheses(spec, named_terms(self._fitted))
        return replace(self, alternative=alternative, _fitted=self._fitted.combined(hypotheses))

    def differences(self) -> "Result":
        """The `Result` for each pair's difference: of subgroups after `by=`, or else of terms
        that are of one kind, such as shares, strengths or predictions.
        """
        return replace(self, _fitted=differences(self._fitted))

    def transform(self, function: Any, *, null: Any = None) -> "Result":
        """The `Result` for a smooth function of the estimates: "exp" gives odds or rate ratios.

        `function` gets the estimates as a Series, and returns a number, a Series or a mapping. It
        may also be text ("a / b"), a list of texts, or a mapping from names to either. P-values
        test against `null`; by default, the function's value where all the terms have no effect.
        """
        return replace(self, _fitted=transformed(self._fitted, function, null))

    def predict(self, at: Any = None) -> "Result":
        """The `Result` for predicted values. Covariates that are not set are averaged over.

        `at` is a covariate's name (each of its categories), a mapping from covariates to values
        (every combination; None for all categories), or a table (each distinct row).
        """
        return replace(self, _fitted=predictions(self._fitted, at))

    def marginal_effects(self, variables: Any = None, *, ratio: bool = False) -> "Result":
        """The `Result` for the average marginal effects of some covariates, or of all.

        With `ratio`, average predictions are divided and not subtracted, which gives risk ratios.
        """
        return replace(self, _fitted=marginal_effects(self._fitted, variables, ratio))

    def adjust(self, method: str = "max-t") -> "Result":
        """With p-values that allow for the number of terms, and intervals that hold together.

        `method` is "max-t", which uses the terms' correlation, "holm", "bonferroni" or "fdr"
        (Benjamini and Hochberg's, which leaves the intervals as they are).
        """
        check_method(method)
        design = {**self.design, "adjusted": method}
        return replace(self, design=design, _fitted=self._fitted.adjusted(method))

    def ranks(self, *, ascending: bool = False) -> pd.DataFrame:
        """Each term's rank, and the best and worst that it could have, for all terms together.

        Rank 1 is the largest, or with `ascending` the smallest.
        """
        return rank_table(self._fitted, self.alpha, ascending)

    def validation(self, q: str | None = None) -> "Result":
        """The `Result` for the LLM's accuracy, precision, recall, F1 and kappa against the labels.

        For labels that are quantities, its errors and correlation. `q` names one of several Qs.
        """
        fitted = validation(self._fitted, self._qs(), q)
        variable = str(fitted.labels.name)
        return replace(
            self,
            formula=f"{variable} against {'the LLM' if q in (None, 'q', variable) else q}",
            family="validation",
            method="classical",
            alternative="two-sided",
            design={k: v for k, v in self.design.items() if k not in _OF_THE_MODEL},
            n_failed=0,
            _fitted=fitted,
        )

    def joint_test(self, spec: Any = None) -> JointTest:
        """Test all the contrasts in `spec` at once; by default, all terms but intercepts.

        The name of a variable stands for all the terms that it is part of.
        """
        if "shrink" in self.design:
            raise InputError(
                "Shrunk estimates have been moved toward each other, so a joint test of them is "
                f"not valid. Test on a fit without {option('shrink', True)}."
            )
        return JointTest(*self._fitted.joint_test(spec))

    # The report is loaded only when it is asked for.

    def plot(self, ax: Any = None, *, kind: str = "forest") -> Any:
        """Our intervals beside the labeled-only ones, or with `kind="bar"` a bar for each subgroup.

        Returns the top Axes.
        """
        from dippi_llm.report import bar_chart, forest_plot

        if kind not in ("forest", "bar"):
            raise InputError(f"kind is 'forest' or 'bar', not {kind!r}.")
        return (bar_chart if kind == "bar" else forest_plot)(self, ax)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one self-contained page, also written to `path` if given."""
        from dippi_llm.report import html_report

        return html_report(self, path)

    def _repr_html_(self) -> str:
        from dippi_llm.report import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._fitted.terms, name=name, copy=True)

    def _qs(self) -> Mapping[str, Distributions]:
        return {"q": self.q} if isinstance(self.q, Distributions) else self.q or {}


def named_terms(fitted: Fitted) -> list[str]:
    """A code stands first in a class's term, or after its variable's name."""
    study, terms = fitted.study, fitted.terms
    if fitted.is_mean_or_quantile:
        terms = [re.sub(r"(?<!=)\bIntercept\b", lambda _: study.response.name, t) for t in terms]
    for variable in study.annotated:
        names = {
            re.escape(level_name(code)): name for name, code in study.names_of(variable).items()
        }
        if not names:
            continue
        code, own = rf"(?P<code>{'|'.join(names)})(?:\.0)?", re.escape(variable)
        places = [rf"(?P<before>C\({own}[^\[]*\[(?:T\.)?){code}(?=\])"]
        if study.annotates_covariate and study.classes_of_covariate(variable):
            places += [
                rf"(?P<before>\b{own}(?:=|: .* vs )){code}(?=$|[, ])",
                rf"(?P<before>\b{own}: ){code}(?= vs )",
            ]
        elif study.outcome.classes or fitted.terms[0].startswith("overall | "):
            places += [rf"(?P<before>^|^[^`]*? - ){code}(?=$|[:/]| \| | - [^`]*$)"] * 2
            places += [rf"(?P<before>^[^/]*/){code}(?=:)", rf"(?P<before>`){code}(?=`)"]
        for place in places:
            terms = [re.sub(place, partial(_with_name, names), term) for term in terms]
    return terms if len(set(terms)) == len(set(fitted.terms)) else fitted.terms


def _with_name(names: Mapping[str, str], match: re.Match[str]) -> str:
    return match["before"] + names[re.escape(match["code"])]
