"""The model's predictions averaged over the rows, with some covariates set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.derived.linearising import Function, derivatives, tangent
from dippi_llm.inference.derived.response import Response
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.sampling.variance import unit_parts
from dippi_llm.inference.sandwich import label_pulls


@dataclass(frozen=True)
class Scenario:
    """Predictions with `values` for some covariates, one more of `raised`, or their slope."""

    values: Mapping[str, Any]
    raised: str | None = None
    slope_in: str | None = None


@dataclass(frozen=True)
class _Average:
    """Over `rows`, each of which has a share of each subgroup."""

    by_row: Function
    rows: Array
    shares: Array

    def __call__(self, theta: Array) -> Array:
        return (self.by_row(theta).T @ self.shares).ravel()

    def pulls(self, theta: Array) -> Array:
        values, shares = self.by_row(theta), np.nan_to_num(self.shares)
        deviations = values[:, :, None] - values.T @ shares
        return np.nan_to_num(deviations * shares[:, None, :]).reshape(len(values), -1)


@dataclass(frozen=True)
class Averages:
    """One for each scenario, outcome and subgroup, in that order."""

    model: Response
    scenarios: Sequence[Scenario]

    def at(self, theta: Array) -> Array:
        return np.concatenate([self._average(scenario)(theta) for scenario in self.scenarios])

    def estimated(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """From `Fitted.estimates`. Each scenario's matrix is built once, and not kept."""
        study = self.model.study
        pieces: dict[str, list[tuple[Array, Array]]] = {name: [] for name in estimates}
        pulls: dict[str, dict[int, Array]] = {name: {} for name in estimates}
        for number, scenario in enumerate(self.scenarios):
            average = self._average(scenario)
            are_rows_given = study.design.corpus_is_target and not self._needs_labels(scenario)
            for name, estimate in estimates.items():
                theta = estimate.params
                pieces[name].append((average(theta), derivatives(average, theta, self.model.steps)))
                if not (are_rows_given or self._sets_everything(scenario)):
                    pulls[name][number] = average.pulls(theta)
        moved = {}
        for name, estimate in estimates.items():
            values, jacobian = map(np.concatenate, zip(*pieces[name], strict=True))
            moved[name] = tangent(estimate, values, jacobian)
            if pulls[name]:
                of_fit = label_pulls(study, estimate.params, None) @ np.nan_to_num(jacobian).T
                is_helped = name == "estimate" and "classical" in estimates
                moved[name] = self._with_rows_sampled(moved[name], of_fit, pulls[name], is_helped)
        return moved

    def _needs_labels(self, scenario: Scenario) -> bool:
        """An annotated covariate that is left as it is can only be averaged where it is known."""
        return any(name not in scenario.values for name in self.model.study.annotated_covariates)

    def _sets_everything(self, scenario: Scenario) -> bool:
        return set(scenario.values) >= set(self.model.frame)

    def _average(self, scenario: Scenario) -> _Average:
        model, design, groups = self.model, self.model.study.design, self.model.group_of_rows
        if self._sets_everything(scenario):
            rows, weights = model.first_of_groups, np.ones(len(model.first_of_groups))
        elif self._needs_labels(scenario):
            rows, weights = design.labeled, design.label_weights
        else:
            rows, weights = np.arange(design.size), design.row_weights
        shares = weights[:, None] * (groups[rows, None] == np.arange(len(model.first_of_groups)))
        frame = model.frame_with(rows, scenario.values, scenario.raised)
        if scenario.slope_in is None:
            by_row = model.predictions(rows, frame)
        else:
            by_row = model.slopes(rows, frame, scenario.slope_in)
        with np.errstate(invalid="ignore"):
            return _Average(by_row, rows, shares / shares.sum(axis=0))

    def _with_rows_sampled(
        self, estimate: Estimate, of_fit: Array, pulls: dict[int, Array], is_helped: bool
    ) -> Estimate:
        """Add the averages' own variance, and their covariance with the coefficients.

        An average over all rows moves with the sample, and not with the draw of labels. Its
        covariance is therefore the same for every method, and the labels' scores estimate it.
        """
        design, small, count = self.model.study.design, estimate.small_sample, of_fit.shape[1]
        of_labels = np.hstack([of_fit, np.zeros_like(of_fit)])
        of_rows = np.zeros((design.size, 2 * count))
        columns = count + np.arange(count).reshape(len(self.scenarios), -1)
        needs_labels = np.repeat([*map(self._needs_labels, self.scenarios)], columns.shape[1])
        for number, own in pulls.items():
            total = of_labels if self._needs_labels(self.scenarios[number]) else of_rows
            total[:, columns[number]] = own
        parts, units = unit_parts(design, of_labels, of_rows)
        fit, own = np.hsplit(parts, 2)
        held = own if len(units) == design.labeled_unit_count else own[design.units_with_labels]
        shared = fit.T @ own
        if is_helped and needs_labels.any():
            if small is None:
                raise InputError(
                    "To average over an annotated covariate, use method='dippi' or 'classical', "
                    "or give that covariate a value."
                )
            shared[:, needs_labels] = small.influence.T @ held[:, needs_labels]
        added = own.T @ own + shared + shared.T
        small = small and replace(small, cov=small.cov + added, influence=small.influence + held)
        return replace(estimate, cov=estimate.cov + added, small_sample=small)
