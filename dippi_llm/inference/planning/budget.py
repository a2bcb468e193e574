"""`plan_labels`: how many labels and LLM calls a study needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.inputs import named_qs
from dippi_llm.inference.intake import through_intake
from dippi_llm.inference.planning.pilot import Pilot, read_pilot
from dippi_llm.inference.result import check_level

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
    # What the small-sample corrections add to the width, times the root of the label count.
    excess: float
    # How far unseen mistakes make the interval reach down and up, times the label count.
    least_reach: Array
    # Infinite, unless the corpus is the target: its variance ends when every row is labeled.
    target_size: float

    def multiplier(self, labels: Array) -> Array:
        return 2 * self.z * (1 + self.excess / np.sqrt(labels))

    def width(self, labels: Array, texts: Array) -> Array:
        helped = self.per_label / labels + self.per_text / np.maximum(texts, 1)
        variance = np.where(texts > 0, helped, self.alone / labels) - self.alone / self.target_size
        reach = self.multiplier(labels) * np.sqrt(np.maximum(variance, 0)) / 2
        least = self.least_reach[:, None] * (1 / labels - 1 / self.target_size)
        return np.maximum(reach, least).sum(axis=0)


@through_intake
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
    **options: Any,
) -> Plan:
    """Size a study from a pilot, assuming that further labels are drawn as the pilot's were.

    Give one goal: the interval's full `width`; an `effect` to detect with `power` in a two-sided
    test; or a `budget` to spend. With `label_cost` (a label) and `llm_cost` (a text), which a
    budget needs, the plan is the best split between the two.

    `q` may cover the labeled rows only. `term`, `corpus_size` and `options` are as in `compare`.
    """
    check_level(alpha)
    _check_goal(width, effect, power, budget, label_cost, llm_cost)
    pilot = read_pilot(formula, data, named_qs(q), corpus_size, **options)
    name, forecast = _forecast(pilot, term, alpha)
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
                    room += forecast.alone / forecast.target_size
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
            f"Even with every text labeled, the interval would be {widths.min():.3g} wide. Aim for "
            "less precision, or collect more texts and pass their number as corpus_size=."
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
            f"A plan is for one coefficient. Choose among {listing(names)} with term=."
        )
    if pilot.has_partly_labeled_clusters:
        raise InputError(
            "A plan with clusters needs a pilot of whole clusters: from partly labeled ones it "
            "would promise too narrow an interval. Label every row of the pilot's clusters."
        )
    alone = pilot.squared_pulls(contrast, [])
    labels, z = pilot.study.design.size, ndtri(1 - alpha / 2)
    classical = pilot.classical.combined(contrast)
    assert classical.mistakes is not None
    mistakes = classical.mistakes.sizes[:, 0]
    helped = pilot.squared_pulls(contrast, [*pilot.qs.values()])
    least = min(_MISTAKES_ASSUMED * np.mean(mistakes**2), alone.sum() or np.inf)
    helped += max(least - helped.sum(), 0) / len(helped)
    alone += max(least - alone.sum(), 0) / len(alone)
    per_label, per_text = pilot.variance_parts(alone, helped)
    plain = replace(classical, mistakes=None)
    excess = max(np.ptp(plain.interval(alpha)) / (2 * z * np.sqrt(alone.sum())) - 1, 0)
    if pilot.corpus_is_target and np.isinf(pilot.corpus_size):
        raise InputError("With target='corpus', give its number of texts as corpus_size=.")
    return names[0], _Forecast(
        per_label.sum(),
        max(per_text.sum(), 0),
        labels * alone.sum(),
        z,
        excess * np.sqrt(labels),
        least_reach=-np.log(alpha) * labels * mistakes,
        target_size=pilot.corpus_size if pilot.corpus_is_target else np.inf,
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
        raise InputError("Give exactly one goal: width=, effect= or budget=.")
    if (label_cost is None) != (llm_cost is None) or (budget is not None and label_cost is None):
        raise InputError("Give both prices: label_cost= for one label, and llm_cost= for one text.")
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
