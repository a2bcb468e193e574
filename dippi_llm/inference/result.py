"""What `infer` and `analyze` return."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.contrasts import Hypotheses, read_hypotheses, slopes, subgroup_differences
from dippi_llm.inference.estimate import ALTERNATIVES
from dippi_llm.inference.fitted import Fitted
from dippi_llm.inference.summary import summarise


class JointTest(NamedTuple):
    """An F test of several hypotheses at once; `df` counts the independent ones."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Estimates with intervals, beside what the labels alone would give. Immutable.

    `method` is the one that was used: "classical" when Q could not be, as `warnings` then says.
    `design` holds the design arguments that were given, with `by` and `reference`.
    `left_out` counts the rows that the estimates are not about, by reason.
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

    @property
    def params(self) -> pd.Series:
        return self._series(self._fitted.estimate.reported, "estimate")

    @property
    def bse(self) -> pd.Series:
        return self._series(self._fitted.estimate.standard_errors, "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Against zero, or a contrast's own value. They agree with `conf_int`."""
        fitted = self._fitted
        return self._series(fitted.estimate.pvalues(fitted.nulls, self.alternative), "p_value")

    @property
    def effective_n(self) -> pd.Series:
        """For each coefficient, the number of human labels that would be as precise alone."""
        return self._series(self._fitted.effective_labels(), "effective_n")

    @property
    def classical(self) -> "Result":
        """The same analysis on the labeled rows alone."""
        fitted = replace(self._fitted, estimate=self._fitted.classical)
        return replace(self, method="classical", _fitted=fitted)

    @property
    def labels(self) -> pd.Series:
        """The annotated variable for every row, missing where the row counts as unlabeled."""
        return self._fitted.labels.copy()

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1."""
        alpha = self.alpha if alpha is None else alpha
        check_level(alpha, self.alternative)
        limits = self._fitted.estimate.interval(alpha, self.alternative)
        return pd.DataFrame(np.column_stack(limits), index=self._fitted.terms)

    def cov_params(self) -> pd.DataFrame:
        terms, estimate = self._fitted.terms, self._fitted.estimate
        cov = np.where(estimate.is_blind | estimate.is_blind[:, None], np.nan, estimate.cov)
        return pd.DataFrame(cov, index=terms, columns=terms)

    def tidy(self, *, for_display: bool = False) -> pd.DataFrame:
        """One row for each term.

        `for_display` puts classes in the prompt's or the column's order, and blanks a share's
        p-value against zero, as the summary does.
        """
        limits = self.conf_int().set_axis(["conf_low", "conf_high"], axis=1)
        columns = [self.params, self.bse, limits, self.pvalues, self.effective_n]
        table = pd.concat(columns, axis=1).rename_axis("term").reset_index()
        if not for_display:
            return table
        table.loc[self._fitted.has_idle_test(), "p_value"] = np.nan
        return table.iloc[self._fitted.display_order].reset_index(drop=True)

    def summary(self) -> str:
        """A table to print, with the labeled-only intervals and any warnings."""
        counts = f"{self.n_labeled:,} labeled and {self.n_unlabeled:,} unlabeled rows"
        if self.n_failed:
            counts += f"; elicitation failed on {self.n_failed:,}, kept with a neutral Q"
        heading = [f"{self.formula}  (family: {self.family}, method: {self.method})", counts]
        if self.left_out:
            heading.append(
                "Left out: " + "; ".join(f"{n:,} {why}" for why, n in self.left_out.items())
            )
        if self.design:
            heading.append(", ".join(f"{name}: {value}" for name, value in self.design.items()))
        ours, alone = (one.tidy(for_display=True) for one in (self, self.classical))
        return summarise(heading, ours, alone, self.alpha, self.warnings)

    def contrast(self, spec: Any, *, alternative: str | None = None) -> "Result":
        """The `Result` for linear combinations of the coefficients.

        `spec` is text ("a - b", or "a = 1" to test against 1), a mapping from terms to weights, a
        vector of weights, or a list of those. `alternative` is "two-sided", "larger" or "smaller".
        """
        return self._combined(read_hypotheses(spec, self._fitted.terms), alternative)

    def differences(self) -> "Result":
        """The `Result` for each pair of subgroups' difference, after `by=`."""
        return self._combined(subgroup_differences(self._fitted.terms, self._fitted.groups), None)

    def joint_test(self, spec: Any = None) -> JointTest:
        """Test all the contrasts in `spec` at once; by default, all terms but intercepts.

        The name of a variable stands for all the terms that it is part of.
        """
        fitted = self._fitted
        chosen = slopes(fitted.terms) & ~fitted.estimate.is_blind
        if isinstance(spec, str) and spec not in fitted.terms and fitted.columns_of(spec).any():
            spec, chosen = None, fitted.columns_of(spec)
        if spec is None:
            weights, nulls = np.eye(len(chosen))[chosen], fitted.nulls[chosen]
        else:
            hypotheses = read_hypotheses(spec, fitted.terms)
            weights, nulls = hypotheses.weights, hypotheses.nulls - hypotheses.constants
        return JointTest(*fitted.estimate.combined(weights).joint_test(nulls))

    # The report is drawn from this class's public names, and loaded only when it is asked for.

    def plot(self, ax: Any = None) -> Any:
        """A forest plot of our intervals beside the labeled-only ones. Returns the top Axes."""
        from dippi_llm.report import forest_plot

        return forest_plot(self, ax)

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

    def _combined(self, hypotheses: Hypotheses, alternative: str | None) -> "Result":
        alternative = alternative or self.alternative
        check_level(self.alpha, alternative)
        return replace(self, alternative=alternative, _fitted=self._fitted.combined(hypotheses))


def check_level(alpha: float, alternative: str = "two-sided") -> None:
    if not isinstance(alpha, Real) or not 0 < alpha <= 0.5:
        raise InputError(
            "alpha is the error rate, above 0 and at most 0.5 (0.05 for 95% intervals); got "
            f"{alpha!r}."
        )
    if alternative not in ALTERNATIVES:
        raise InputError(f"alternative is 'two-sided', 'larger' or 'smaller', not {alternative!r}.")
