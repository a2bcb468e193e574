"""`compare` and `plan_labels`: what a pilot's labels say about the precision of a larger study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, checks_keywords, listing, option, warn
from dippi_llm.inference.api import infer
from dippi_llm.inference.corrections import llm_predictions, predict
from dippi_llm.inference.estimators import fit_classical, fit_dippi
from dippi_llm.inference.fitted import delivered_variances, evenness, label_multiple
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.learning.basis import Features, is_words, varies
from dippi_llm.inference.postestimation.contrasts import read_aims, slopes
from dippi_llm.inference.tilting import linear_fit
from dippi_llm.inference.variance import label_influence, unit_parts
from dippi_llm.study.formula import level_name
from dippi_llm.study.prepare import (
    PreparedStudy,
    check_rows_match,
    known_rows,
    named_qs,
    prepare_with,
    shown_in_a_prompt,
)
from dippi_llm.study.spec import Spec, StudyOptions, lists_keywords_of
from dippi_llm.study.study import Study, complete
from dippi_llm.study.table import is_categorical


class PilotOptions(StudyOptions, total=False):
    tuned_on: Any


@dataclass(frozen=True)
class Pilot:
    """`study` and `qs` hold the labeled rows only."""

    study: Study
    qs: dict[str, Distributions]
    classical: Estimate
    # Infinite when the data hold no unlabeled row to say otherwise.
    corpus_size: float
    # Each labeled unit's chance of being labeled, relative to the average row's.
    relative_rates: Array
    has_partly_labeled_clusters: bool
    corpus_is_target: bool
    # The share of the labels' variance that fixed effects would leave, were every row labeled.
    within_levels: float = 1.0

    def focus(self, term: Any) -> tuple[list[str], Array]:
        """The names and weights of the contrasts in `term`; by default, the slopes."""
        if term is not None:
            hypotheses = read_aims(term, self.study.terms)
            return hypotheses.names, hypotheses.weights
        chosen = slopes(self.study.terms)
        return np.array(self.study.terms)[chosen].tolist(), np.eye(len(chosen))[chosen]

    def squared_influence(
        self, contrasts: Array, qs: list[Distributions], features: Features | None = None
    ) -> Array:
        """Each unit's part in the variance from labeling: (units, contrasts)."""
        study, design, theta = self.study, self.study.design, self.classical.params
        predicted, covariance_share = None, 0.0
        if qs and ((qs := [q for q in qs if varies(q)]) or study.auxiliary):
            prediction = predict(
                study.with_options(features=features or study.spec.features), qs, theta
            )
            predicted = prediction.correction().values(theta)
            covariance_share = prediction.covariance_share
        influence = label_influence(study, theta, predicted) @ contrasts.T
        return (1 + covariance_share) * unit_parts(design, influence)[0] ** 2

    def from_labeling(
        self, contrasts: Array, qs: list[Distributions], rate: float
    ) -> list[Estimate]:
        """With `qs` and without. The rows count as given, so all that varies is their labels."""
        rates = np.full(self.study.design.size, np.clip(rate, 1e-9, 0.999))
        design = replace(self.study.design, corpus_is_target=True, probability=rates)
        given, qs = replace(self.study, design=design), [q for q in qs if varies(q)]
        classical = fit_classical(given)
        ours = fit_dippi(given, qs, classical.params) if qs else classical
        return [replace(one, ties=None).combined(contrasts) for one in (ours, classical)]

    def variance_parts(self, alone: Array, corrected: Array) -> tuple[Array, Array]:
        """Each unit's part in A and B, where the variance is A / labels + B / texts."""
        labels = self.study.design.size
        of_texts = self.within_levels * alone - corrected
        return labels * corrected, labels * self.relative_rates[:, None] * of_texts


def read_pilot(
    prepared: PreparedStudy,
    qs: Mapping[str, Distributions],
    corpus_size: float | None,
    on_all_rows: Sequence[Distributions] = (),
) -> Pilot:
    """`qs` cover the study's labeled rows. Without any, it serves to check the study."""
    labeled = np.flatnonzero(prepared.has_label[prepared.positions])
    withheld, cautions = np.zeros(len(prepared), dtype=bool), list[str]()
    withheld[labeled] = shown_in_a_prompt(qs, len(labeled)) | known_rows(qs, len(labeled))
    withheld[labeled] |= prepared.tuned_on[labeled]
    table = prepared.table
    for name in prepared.annotated:
        table = table.with_column(name, table.column(name).mask(prepared.tuned_on))
    # The target changes only the forecast: a pilot may be all the rows that were given.
    as_a_sample = replace(prepared, table=table, spec=replace(prepared.spec, target="population"))
    study = complete(as_a_sample, {}, cautions, withheld)
    for caution in cautions:
        warn(caution)

    design, alone = study.design, study.labeled_alone()
    if corpus_size is None:
        corpus_size = len(prepared) if len(labeled) < len(prepared) else np.inf
    elif not corpus_size >= len(labeled):
        raise InputError(f"corpus_size must be at least the {len(labeled)} labeled rows.")
    rates = design.inclusion_probabilities[design.labeled]
    rates = rates * np.mean(1 / rates)
    units = design.labeled_units
    return Pilot(
        study=alone,
        qs={name: q[~withheld[labeled]] for name, q in study.serving_codes(qs).items()},
        classical=fit_classical(alone),
        corpus_size=corpus_size,
        relative_rates=np.bincount(units, rates) / np.bincount(units),
        corpus_is_target=prepared.spec.target == "corpus",
        within_levels=_within_levels(study, on_all_rows),
        has_partly_labeled_clusters=design.clusters is not None
        and bool(np.isin(design.clusters[design.unlabeled], design.clusters[design.labeled]).any()),
    )


def _within_levels(study: Study, qs: Sequence[Distributions]) -> float:
    """A pilot has few labels in a level, but Q's mean there shows much of the level's effect."""
    if study.absorbed is None or not qs:
        return 1.0
    design, (x, y), of_llm = study.design, study.labeled, llm_predictions(qs, study.design.size)
    with_levels = np.hstack([x, (of_llm - study.absorbed.demeaned(of_llm))[design.labeled]])
    weights = design.label_weights
    left, whole = ((y - linear_fit(one, y, weights))[:, 0] ** 2 for one in (with_levels, x))
    # With every row labeled, the spread of x is that of all rows and not the pilot's.
    leverage = weights * np.mean(x**2 / (design.expected_weights @ study.x**2 + 1e-300), axis=1)
    return min(float(weights @ left * leverage.sum() ** 2 / (leverage @ whole + 1e-300)), 1.0)


def _pilot_of(spec: Spec, data: Any, q: Any, corpus_size: float | None) -> Pilot:
    """Each Q covers all rows of `data`, or just its labeled ones."""
    prepared, qs = prepare_with(spec, data, named_qs(q))
    labeled, on_labeled = np.flatnonzero(prepared.has_label), {}
    wanted = prepared.positions[prepared.has_label[prepared.positions]]
    for name, one in qs.items():
        covered = labeled if len(one) == len(labeled) else np.arange(len(prepared.data))
        check_rows_match(name, one, prepared.data.index[covered])
        on_labeled[name] = one[np.searchsorted(covered, wanted)]
    whole = [one[prepared.positions] for one in qs.values() if len(one) == len(prepared.data)]
    return read_pilot(prepared, on_labeled, corpus_size, whole)


_RESAMPLES = 1000
_LONGEST_SCALE = 101


@checks_keywords(TypeError)
@lists_keywords_of(infer)
def compare(
    formula: str,
    data: Any,
    q: Mapping[str, Distributions] | Distributions,
    *,
    term: Any = None,
    corpus_size: float | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    label_probability: str | None = None,
    text: str | None = None,
    **options: Unpack[PilotOptions],
) -> pd.DataFrame:
    """Rank several Qs by their out-of-fold effective number of labels, best first.

    Only labeled rows are read, so each Q may cover just those: choose before paying for the corpus.

    Args:
        term: The coefficient or contrast to rank by. By default, the slopes' geometric mean.
        corpus_size: The texts in the full study. By default the rows of `data`, or very many if
            all of those are labeled.
        alpha: The error rate of the bootstrap interval for `effective_n`.
        options: The other keywords are `infer`'s.

    Returns:
        A row for each name, with `effective_n`, `effective_n_low`, `effective_n_high`;
        `effective_n_mean` and `effective_n_mode`, from that one summary of Q; `agreement`,
        `correlation`, `label_mass`, `failed` and `tokens_per_row`; and `cost_per_1000_rows`
        where a Q was elicited with prices.
    """
    spec = Spec.of(
        formula, alpha=alpha, seed=seed, label_probability=label_probability, text=text, **options
    )
    return comparison(_pilot_of(spec, data, q, corpus_size), term)


def comparison(pilot: Pilot, term: Any = None) -> pd.DataFrame:
    alpha = pilot.study.spec.alpha
    _, contrasts = pilot.focus(term)
    alone = pilot.squared_influence(contrasts, [])
    units = len(alone)
    rng = np.random.default_rng(pilot.study.spec.seed)
    resamples = rng.multinomial(units, np.full(units, 1 / units), size=_RESAMPLES)

    rows = {}
    for name, one in pilot.qs.items():
        corrected, once = pilot.squared_influence(contrasts, [one]), np.ones(units)
        worth = _effective_labels(pilot, contrasts, alone, one, corrected)
        low, high = np.nanquantile(worth(corrected, resamples), [alpha / 2, 1 - alpha / 2])
        from_mean = np.nan
        if not is_words(one):
            from_mean = float(worth(pilot.squared_influence(contrasts, [one], "mean"), once))
        rows[name] = {
            "effective_n": float(worth(corrected, once)),
            "effective_n_low": low,
            "effective_n_high": high,
            "effective_n_mean": from_mean,
            "effective_n_mode": float(
                worth(pilot.squared_influence(contrasts, [one], "mode"), once)
            ),
            **_match_with_labels(pilot, one),
            "label_mass": pd.Series(one.label_mass).mean(),
            "failed": int(one.failed.sum()),
            "tokens_per_row": _tokens_per_row(one),
        }
        if "total_cost" in one.usage:
            rows[name]["cost_per_1000_rows"] = 1000 * one.usage["total_cost"] / len(one)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")
    return table.sort_values("effective_n", ascending=False, kind="stable") if rows else table


def _effective_labels(
    pilot: Pilot, contrasts: Array, alone: Array, q: Distributions, corrected: Array
) -> Callable[[Array, Array], Array]:
    """`Result.effective_n`, as a function of the units' squared influence and of their counts."""
    study, design, size = pilot.study, pilot.study.design, pilot.corpus_size
    share = design.size / size
    rate = share * pilot.corpus_is_target
    ours, classical = pilot.from_labeling(contrasts, [q], rate)
    if not pilot.corpus_is_target and (small := ours.small_sample):
        # The texts are a sample too, and beside their variance the allowance is smaller.
        of_texts = np.diag(np.maximum(pilot.variance_parts(alone, corrected)[1].sum(0), 0) / size)
        ours = replace(
            ours, cov=ours.cov + of_texts, small_sample=replace(small, cov=small.cov + of_texts)
        )
    added = delivered_variances(ours, study.spec.alpha) - ours.standard_errors**2
    allowance = delivered_variances(classical, study.spec.alpha) / classical.standard_errors**2
    allowance **= evenness(pilot.relative_rates)
    labels = np.array([_labels_behind(study, contrast) for contrast in contrasts])

    def worth(corrected: Array, counts: Array) -> Array:
        per_label, per_text = pilot.variance_parts(alone, corrected)
        uniform = counts @ (pilot.relative_rates[:, None] * alone)
        variance = counts @ (per_label / design.size + per_text / size) + added
        variance -= rate * pilot.within_levels * uniform
        ratio = np.maximum(variance, 0) / (uniform * (1 - min(rate, 0.999)))
        multiple = np.minimum(label_multiple(ratio, allowance, rate, share), size / design.size)
        return np.exp(np.log(labels * multiple).mean(axis=-1))

    return np.errstate(divide="ignore", invalid="ignore")(worth)


def _labels_behind(study: Study, contrast: Array) -> int:
    """Those of the one subgroup that a contrast is about, or else all."""
    by, width = study.regressors.by, len(study.regressors.base_columns)
    counts = [] if by is None else by.value_counts(sort=False).tolist()
    for own, count in zip(np.eye(len(counts), dtype=bool), counts, strict=True):
        if not contrast[~study.terms_from(np.repeat(own, width))].any():
            return int(count)
    return study.design.size


def _match_with_labels(pilot: Pilot, q: Distributions) -> dict[str, float]:
    """How often Q's mode is the label (NaN on different scales), and how its mean correlates."""
    weights = pilot.study.design.label_weights[~q.failed]
    labels, q = pilot.study.known_labels[~q.failed], q[~q.failed]
    agreement = correlation = np.nan
    if is_words(q) or is_categorical(labels):
        said = [level_name(label).casefold() for label in q.mode().tolist()]
        given = [level_name(label).casefold() for label in labels.tolist()]
        if set(said) & set(given):
            agreement = np.average(np.array(said) == np.array(given), weights=weights)
    elif len(q):
        numbers, means = labels.to_numpy(dtype=float), q.mean()
        scale = np.unique(q.mode() if q.support is None else q.support).astype(float)
        if 1 < len(scale) <= _LONGEST_SCALE:
            # A mean of several raters agrees with the value nearest to it.
            nearest = np.abs(numbers[:, None] - scale).min(axis=1)
            if np.mean(nearest <= np.diff(scale).min() / 2) > 0.9:
                agreement = np.average(np.abs(numbers - q.mode()) <= nearest, weights=weights)
        if np.ptp(numbers) > 0 and np.ptp(means) > 0:
            cov = np.cov(numbers, means, aweights=weights)
            correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    return {"agreement": float(agreement), "correlation": float(correlation)}


def _tokens_per_row(q: Distributions) -> float:
    """Cached replies count too, since the rest of the corpus will not be cached."""
    usage = q.usage
    if "total_input_tokens" not in usage:
        return np.nan
    return (usage["total_input_tokens"] + usage["total_output_tokens"]) / len(q)


_FEWEST_LABELS = 30
_MOST_LABELS = 10**9
# However clean the pilot, plan as if it had shown this many mistakes. It may have been lucky.
_MISTAKES_ASSUMED = 2


@dataclass(frozen=True)
class Plan:
    """A study's size, pilot included.

    `texts` is how many rows go to the LLM: None for as many as there are, 0 if it is not worth
    its price. `labels_without_llm` would give the same `width` alone. `cost` needs prices.
    """

    term: str
    labels: int
    texts: int | None
    width: float
    labels_without_llm: int
    cost: float | None


@dataclass(frozen=True)
class _Forecast:
    """The variance is per_label / labels + per_text / texts, or alone / labels with no LLM."""

    per_label: float
    per_text: float
    alone: float
    z: float
    # What the interval adds to a normal one, times the root of the label count: with the LLM,
    # and without.
    excess: Array
    # How far unseen mistakes make the interval reach down and up, times the label count.
    least_reach: Array
    # Infinite, unless the corpus is the target: its variance ends when every row is labeled.
    target_size: float
    within_levels: float

    def multiplier(self, labels: Array, has_llm: Array | bool = True) -> Array:
        return 2 * self.z * (1 + np.where(has_llm, *self.excess) / np.sqrt(labels))

    def width(self, labels: Array, texts: Array) -> Array:
        corrected = self.per_label / labels + self.per_text / np.maximum(texts, 1)
        corrected -= self.within_levels * self.alone / self.target_size
        variance = np.where(texts > 0, corrected, self.alone * (1 / labels - 1 / self.target_size))
        reach = self.multiplier(labels, texts > 0) * np.sqrt(np.maximum(variance, 0)) / 2
        least = self.least_reach[:, None] * (1 / labels - 1 / self.target_size)
        return np.maximum(reach, least).sum(axis=0)


@checks_keywords(TypeError)
@lists_keywords_of(infer)
def plan_labels(
    formula: str,
    data: Any,
    q: Distributions | Mapping[str, Distributions],
    *,
    width: float | None = None,
    effect: float | None = None,
    power: float = 0.8,
    budget: float | None = None,
    label_cost: float | None = None,
    llm_cost: float | None = None,
    term: Any = None,
    corpus_size: float | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    label_probability: str | None = None,
    text: str | None = None,
    **options: Unpack[PilotOptions],
) -> Plan:
    """Size a study from a pilot, assuming that further labels are drawn as the pilot's were.

    Give one goal: the interval's full `width`; an `effect` to detect with `power` in a two-sided
    test; or a `budget` to spend. With `label_cost` (a label) and `llm_cost` (a text), which a
    budget needs, the plan is the best split between the two.

    `q` may cover the labeled rows only. `term`, `corpus_size` and `options` are as in `compare`.
    """
    spec = Spec.of(
        formula, alpha=alpha, seed=seed, label_probability=label_probability, text=text, **options
    )
    pilot = _pilot_of(spec, data, q, corpus_size)
    return plan(pilot, term, width, effect, power, budget, label_cost, llm_cost)


def plan(
    pilot: Pilot,
    term: Any = None,
    width: float | None = None,
    effect: float | None = None,
    power: float = 0.8,
    budget: float | None = None,
    label_cost: float | None = None,
    llm_cost: float | None = None,
) -> Plan:
    _check_goal(width, effect, power, budget, label_cost, llm_cost)
    name, forecast = _forecast(pilot, term, pilot.study.spec.alpha)
    if effect is not None:
        width = 2 * forecast.z * abs(effect) / (forecast.z + ndtri(power))

    fewest = max(_FEWEST_LABELS, 8 * pilot.study.x.shape[1], pilot.study.design.size)
    fewest = int(min(fewest, pilot.corpus_size))
    sizes = np.unique(np.geomspace(fewest, _MOST_LABELS, 100_000).round())
    labels = sizes[sizes <= pilot.corpus_size]
    texts = np.full(len(labels), float(pilot.corpus_size))
    costs = labels
    if label_cost is not None and llm_cost is not None:
        if llm_cost > 0:
            with np.errstate(divide="ignore"):
                if budget is not None:
                    wanted = np.floor((budget - label_cost * labels) / llm_cost)
                else:
                    room = (width / forecast.multiplier(labels)) ** 2 - forecast.per_label / labels
                    room += forecast.within_levels * forecast.alone / forecast.target_size
                    wanted = np.ceil(max(forecast.per_text, 1e-300) / np.maximum(room, 0))
            texts = np.clip(wanted, labels, min(pilot.corpus_size, 1e15))
        # Each size is also tried with no LLM at all.
        labels, texts = np.tile(labels, 2), np.concatenate([texts, np.zeros(len(texts))])
        costs = label_cost * labels + (llm_cost * texts if llm_cost > 0 else 0)
    widths = forecast.width(labels, texts)

    if budget is not None:
        feasible, objective = costs <= budget * (1 + 1e-12), widths
        problem = f"The budget does not cover the first {fewest:,} labels, pilot included."
    else:
        feasible, objective = widths <= np.float64(width) * (1 + 1e-12), costs
        problem = (
            f"Even with every text labeled, the interval would be {widths.min():.3g} wide. Aim "
            "for less precision, or collect more texts and pass their number as "
            f"{option('corpus_size')}."
        )
    if not feasible.any():
        raise InputError(problem)
    best = np.where(feasible, objective, np.inf).argmin()
    as_good = forecast.width(sizes, np.zeros(len(sizes))) <= widths[best] * (1 + 1e-12)
    return Plan(
        term=name,
        labels=int(labels[best]),
        texts=None if np.isinf(texts[best]) else int(texts[best]),
        width=float(widths[best]),
        labels_without_llm=int(sizes[as_good].min(initial=_MOST_LABELS)),
        cost=None if label_cost is None else float(costs[best]),
    )


def _forecast(pilot: Pilot, term: Any, alpha: float) -> tuple[str, _Forecast]:
    names, contrast = pilot.focus(term)
    if len(names) != 1:
        raise InputError(
            f"A plan is for one coefficient. Choose among {listing(names)} with {option('term')}."
        )
    if pilot.has_partly_labeled_clusters:
        raise InputError(
            "A plan with clusters needs a pilot of whole clusters: from partly labeled ones it "
            "would promise too narrow an interval. Label every row of the pilot's clusters."
        )
    alone = pilot.squared_influence(contrast, [])
    labels, z = pilot.study.design.size, ndtri(1 - alpha / 2)
    classical = pilot.classical.combined(contrast)
    assert classical.mistakes is not None
    # From one side of the labels to the other.
    mistakes = np.full(2, classical.mistakes.sizes.sum())
    corrected = pilot.squared_influence(contrast, [*pilot.qs.values()])
    least = min(_MISTAKES_ASSUMED * np.mean(mistakes**2), alone.sum() or np.inf)
    corrected += max(least - corrected.sum(), 0) / len(corrected)
    alone += max(least - alone.sum(), 0) / len(alone)
    per_label, per_text = pilot.variance_parts(alone, corrected)
    fits = pilot.from_labeling(contrast, [*pilot.qs.values()], 0)
    delivered = np.ravel([delivered_variances(one, alpha) for one in fits])
    variances = np.fmax([corrected.sum(), alone.sum()], [one.cov[0, 0] for one in fits])
    excess = np.fmax(np.sqrt(delivered / variances) - 1, 0)
    if pilot.corpus_is_target and np.isinf(pilot.corpus_size):
        raise InputError(
            f"With {option('target', 'corpus')}, give its number of texts as "
            f"{option('corpus_size')}."
        )
    return names[0], _Forecast(
        per_label.sum(),
        max(per_text.sum(), 0),
        labels * alone.sum(),
        z,
        excess * np.sqrt(labels),
        least_reach=-np.log(alpha) * labels * mistakes,
        target_size=pilot.corpus_size if pilot.corpus_is_target else np.inf,
        within_levels=pilot.within_levels,
    )


def _check_goal(
    width: float | None,
    effect: float | None,
    power: float,
    budget: float | None,
    label_cost: float | None,
    llm_cost: float | None,
) -> None:
    if [width, effect, budget].count(None) != 2:
        raise InputError(
            f"Give exactly one goal: {option('width')}, {option('effect')} or {option('budget')}."
        )
    if (label_cost is None) != (llm_cost is None) or (budget is not None and label_cost is None):
        raise InputError(
            f"Give both prices: {option('label_cost')} for one label, and {option('llm_cost')} "
            "for one text."
        )
    positive = {
        "width": width,
        "effect": effect and abs(effect),
        "budget": budget,
        "label_cost": label_cost,
    }
    for name, value in positive.items():
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"{name} must be a number above zero; got {value!r}.")
    if llm_cost is not None and not 0 <= llm_cost < np.inf:
        raise InputError(f"llm_cost must be zero or more; got {llm_cost!r}.")
    if not 0.5 <= power < 1:
        raise InputError(f"power is a probability from 0.5 to below 1, such as 0.8; got {power!r}.")
