"""Whole studies made up at random: the estimand, how labels are drawn, and how the LLM errs."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri, softmax

import dippi_llm as dl

POPULATION = 120_000
DESIGNS = (
    "uniform",
    "quotas in strata",
    "quotas by the LLM's class",
    "oversampling",
    "selection",
    "whole clusters",
    "partial clusters",
    "rounds",
)
ROUND_SHARES = (0.3, 0.2, 0.25, 0.25)
LLMS = ("useless", "biased", "good", "nearly exact", "sure and wrong")
REGION_SHARES = np.array([0.45, 0.3, 0.17, 0.08])


@dataclass(frozen=True)
class Estimand:
    """`label` turns a standard normal trait into the human label."""

    formula: str
    label: Callable[[np.ndarray], np.ndarray]
    options: dict[str, Any]
    has_few_values: bool = True
    # A further annotated column. If the table has a "guess" of it, that is its Q.
    second_label: str | None = None
    # What is reported, from the fit.
    derive: Callable[[dl.Result], dl.Result] = lambda fit: fit


def cut(*shares: float, values: Any = None) -> Callable[[np.ndarray], np.ndarray]:
    edges = ndtri(np.cumsum(shares))
    names = np.arange(len(shares) + 1.0) if values is None else np.array(values)
    return lambda trait: names[np.digitize(trait, edges)]


def in_rounds(labeling: dl.Labeling, truth: Any, labels: int, skipped: Any = ()) -> dl.Result:
    for share in ROUND_SHARES:
        rows = labeling.draw(round(share * labels))
        if (is_skipped := rows.isin(skipped)).any():
            labeling.skip(rows[is_skipped], "another language")
        labeling.record(truth.loc[rows[~is_skipped]])
    return labeling.result()


def expectile(theta: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    residual = y - x @ theta
    return x * (residual * (0.3 + 0.4 * expit(4 * residual)))[:, None]


STARS = cut(0.15, 0.1, 0.1, 0.2, values=[1.0, 2, 3, 4, 5])
PREFERENCE = cut(0.4, 0.2, values=[0, 0.5, 1])
LOGISTIC = {"family": "logistic"}
ESTIMANDS = {
    "mean": Estimand("y ~ 1", lambda trait: trait, {}, False),
    "amount": Estimand("y ~ 1", lambda trait: np.exp(0.6 * trait), {}, False),
    "rating": Estimand("y ~ 1", STARS, {}),
    "rating at the ceiling": Estimand(
        "y ~ 1", cut(0.04, 0.03, 0.03, 0.05, values=[1.0, 2, 3, 4, 5]), {"by": "half"}
    ),
    "share": Estimand("y ~ 1", cut(0.65), {}),
    "rare share": Estimand("y ~ 1", cut(0.92), {}),
    "shares": Estimand("y ~ 1", cut(0.4, 0.25, 0.2, 0.1), {"family": "shares"}),
    "class of 2%": Estimand("y ~ 1", cut(0.98), {}),
    "shares with one of 2%": Estimand("y ~ 1", cut(0.5, 0.3, 0.18), {"family": "shares"}),
    "nearly constant subgroup": Estimand("y ~ 1", cut(0.8), {"by": "low"}),
    "linear": Estimand("y ~ x + half", STARS, {}),
    "logistic": Estimand("y ~ x", cut(0.6), LOGISTIC),
    "multinomial": Estimand("y ~ x", cut(0.35, 0.35), {"family": "multinomial"}),
    "Poisson": Estimand(
        "y ~ x", lambda trait: np.floor(np.exp(0.7 + 0.6 * trait)), {"family": "poisson"}, False
    ),
    "median": Estimand("y ~ 1", lambda trait: trait, {"family": dl.Quantile(0.5)}, False),
    "upper quantile": Estimand("y ~ 1", np.exp, {"family": dl.Quantile(0.9)}, False),
    "quantile regression": Estimand(
        "y ~ x", lambda trait: trait, {"family": dl.Quantile(0.25)}, False
    ),
    "own equation": Estimand(
        "y ~ x", lambda trait: trait, {"family": dl.EstimatingEquation(expectile)}, False
    ),
    "annotated covariate": Estimand("income ~ y + x", cut(0.6), {}),
    "two annotated variables": Estimand("income ~ y + x", cut(0.6), {}, second_label="income"),
    "fixed effects": Estimand("y ~ x | region + state", lambda trait: trait, {}, False),
    "ordinal": Estimand("y ~ x", cut(0.3, 0.3, 0.2), {"family": "ordinal"}),
    "Poisson with an offset": Estimand(
        "y ~ x + offset(half)",
        lambda trait: np.floor(np.exp(0.7 + 0.6 * trait)),
        {"family": "poisson"},
        False,
    ),
    "Bradley-Terry": Estimand("y ~ first + second", PREFERENCE, {"family": "bradley-terry"}),
    "win rate": Estimand("y ~ first + second", PREFERENCE, {"family": "win-rate"}),
    "odds ratio": Estimand("y ~ x", cut(0.6), LOGISTIC, derive=lambda fit: fit.transform("exp")),
    "prediction": Estimand(
        "y ~ x + half", cut(0.6), LOGISTIC, derive=lambda fit: fit.predict({"x": 1})
    ),
    "marginal effect": Estimand(
        "y ~ x + half", cut(0.6), LOGISTIC, derive=dl.Result.marginal_effects
    ),
    "difference": Estimand("y ~ 1", STARS, {"by": "half"}, derive=dl.Result.differences),
    "ratio": Estimand(
        "y ~ 1",
        cut(0.6),
        {"by": "half"},
        derive=lambda fit: fit.transform(lambda p: p.iloc[0] / p.iloc[1]),
    ),
    "validation of numbers": Estimand(
        "y ~ 1", lambda trait: trait, {}, False, derive=dl.Result.validation
    ),
    "several codes": Estimand("y + code ~ 1", cut(0.7), {"family": "shares"}, second_label="code"),
    "coders' mean": Estimand("mean(y, again) ~ x", STARS, {}, second_label="again"),
    "validation table": Estimand(
        "y ~ 1", cut(0.45, 0.35), {"family": "shares"}, derive=dl.Result.validation
    ),
}


@dataclass(frozen=True)
class Recipe:
    estimand: str
    design: str
    llm: str
    labels: int
    weighted: bool
    target: str
    skips: bool

    @classmethod
    def drawn(cls, rng: np.random.Generator, designs: Sequence[str]) -> "Recipe":
        return cls(
            str(rng.choice(list(ESTIMANDS))),
            str(rng.choice(designs)),
            str(rng.choice(LLMS)),
            int(np.exp(rng.uniform(np.log(50), np.log(500)))),
            bool(rng.random() < 0.5),
            str(rng.choice(["population", "corpus"])),
            bool(rng.random() < 0.25),
        )


class RandomStudy:
    """A population with every label known, from which samples and their labels are drawn."""

    def __init__(self, recipe: Recipe, rng: np.random.Generator) -> None:
        self.recipe, self.estimand, self._rng = recipe, ESTIMANDS[recipe.estimand], rng
        self.size = max(1000, 4 * recipe.labels)
        self._table, self._q = self._population()
        self._members = self._table.groupby("cluster").indices
        self._corpus = self._sample() if recipe.target == "corpus" else None
        rows = np.arange(POPULATION) if self._corpus is None else self._corpus
        rows = rows[~self._table["foreign"].to_numpy()[rows]]
        weights = "weight" if self._corpus is not None and recipe.weighted else None
        options = {"method": "classical", "weights": weights, **self.estimand.options}
        with warnings.catch_warnings(action="ignore"):
            fit = dl.infer(self.estimand.formula, self._table.iloc[rows], self._q[rows], **options)
            truth = self.estimand.derive(fit).params.dropna()
        self.term = str(rng.choice(truth.index))
        self.truth = truth[self.term]

    def analysed(self) -> dl.Result:
        rows = self._sample() if self._corpus is None else self._corpus
        data, q = self._table.iloc[rows].reset_index(drop=True), self._q[rows]
        given = self.estimand.options | {
            "target": self.recipe.target,
            "weights": "weight" if self.recipe.weighted else None,
        }
        names, qs = ["y"], q
        if second := self.estimand.second_label:
            names.append(second)
            if (guess := f"{second} guess") in data:
                qs = {"y": q, second: dl.Distributions.from_points(data[guess])}
        if self.recipe.design == "rounds":
            return self.estimand.derive(self._in_rounds(data, names, qs, given))
        is_labeled, design = self._labeling(data, q)
        data[names] = data[names].where(is_labeled & ~data["foreign"], axis=0)
        data["dippi_skipped"] = np.where(is_labeled & data["foreign"], "another language", "")
        return self.estimand.derive(dl.infer(self.estimand.formula, data, qs, **given, **design))

    def _in_rounds(self, data: pd.DataFrame, names: list[str], q: Any, given: dict) -> dl.Result:
        seed = int(self._rng.integers(2**31))
        labeling = dl.Labeling(
            self.estimand.formula, data.drop(columns=names), q, seed=seed, annotated=names, **given
        )
        return in_rounds(labeling, data[names], self.recipe.labels, data.index[data["foreign"]])

    def _population(self) -> tuple[pd.DataFrame, dl.Distributions]:
        rng, recipe = self._rng, self.recipe
        cluster = np.arange(POPULATION)
        if "clusters" in recipe.design:
            # From 15 unequal clusters in a sample to many even ones; 15 or more are labeled whole.
            typical = self.size / rng.choice([15, 30, 100])
            if recipe.design == "whole clusters":
                typical = max(recipe.labels / rng.choice([15, 30]), 2)
            spread = rng.choice([0.2, 0.9])
            sizes = np.ceil(typical * rng.lognormal(-(spread**2) / 2, spread, POPULATION)).astype(
                int
            )
            sizes = sizes[: np.searchsorted(np.cumsum(sizes), POPULATION) + 1]
            cluster = np.repeat(np.arange(len(sizes)), sizes)[:POPULATION]
        shared = rng.normal(size=(3, POPULATION))[:, cluster]
        region = rng.choice(4, POPULATION, p=REGION_SHARES)
        x = 0.5 * shared[0] + 0.85 * rng.normal(size=POPULATION)
        trait = 0.4 * x + 0.3 * region + 0.4 * shared[1] + 0.8 * rng.normal(size=POPULATION)
        first, second = rng.integers(4, size=(2, POPULATION))
        state = rng.integers(20, size=POPULATION)
        trait += 0.15 * (first - second) + 0.3 * rng.normal(size=20)[state]
        trait = (trait - trait.mean()) / trait.std()
        y = self.estimand.label(trait)
        table = pd.DataFrame({"y": y, "x": x, "region": region, "cluster": cluster})
        table = table.assign(first=first, second=second, state=state)
        table["half"] = rng.integers(2, size=POPULATION)
        table["income"] = trait + 0.5 * x + rng.normal(size=POPULATION)
        table["income guess"] = 1 + table["income"] + rng.normal(size=POPULATION)
        table["weight"] = np.exp(-0.5 * np.clip(0.6 * shared[1] + 0.8 * shared[2], -2, 2))
        # A fifth of the rows, in which a high label is very rare.
        table["low"] = trait + 0.7 * rng.normal(size=POPULATION) < -1
        # Coders skip about 3% of the rows, and these have higher labels than the rest.
        table["foreign"] = recipe.skips & (trait + 2 * rng.normal(size=POPULATION) > 4.2)
        q = self._answers(trait, table)
        table["code"] = 1.0 * (table["income"] > 1.5)
        table["code guess"] = expit(2 * table["income guess"] - 5)
        table["again"] = self.estimand.label(0.9 * trait + 0.44 * rng.normal(size=POPULATION))
        return table, q

    def _answers(self, trait: np.ndarray, table: pd.DataFrame) -> dl.Distributions:
        rng, noise = self._rng, self._rng.normal(size=POPULATION)
        if self.recipe.llm == "nearly exact":
            # As with sarcasm or a misread number: rare, large, and mostly in one direction.
            side = rng.choice([-1, 1])
            is_wrong = (side * trait > 0.5) & (rng.random(POPULATION) < rng.uniform(0.03, 0.1))
            seen = np.where(is_wrong, -side * (1 + np.abs(noise) / 2), trait)
            return dl.Distributions.from_points(self.estimand.label(seen))
        seen = {
            "useless": noise,
            "biased": 0.5 + 0.6 * trait + 0.6 * noise - 0.3 * table["x"].to_numpy(),
            "good": 0.92 * trait + 0.38 * noise,
            "sure and wrong": np.where(
                rng.random(POPULATION) < 0.1, -2.5 * np.sign(trait), 0.92 * trait + 0.38 * noise
            ),
        }[self.recipe.llm]
        if not self.estimand.has_few_values:
            return dl.Distributions.from_points(self.estimand.label(seen))
        nodes = np.linspace(-3, 3, 25)
        support, codes = np.unique(self.estimand.label(nodes), return_inverse=True)
        chances = softmax(-8 * (seen[:, None] - nodes) ** 2, axis=1) @ np.eye(len(support))[codes]
        return dl.Distributions.from_probabilities(chances, support)

    def _sample(self) -> np.ndarray:
        """Clusters, which may be single rows, with chances that go against their weights."""
        table, rng = self._table, self._rng
        if not hasattr(self, "_frames"):
            firsts = table.drop_duplicates("cluster")
            is_stratified = self.recipe.design == "quotas in strata"
            self._frames = []
            for _, part in firsts.groupby(firsts["region"] * is_stratified):
                sizes = 1 / part["weight"].to_numpy() ** self.recipe.weighted
                count = round(self.size * sizes.sum() / sizes.mean() / len(table))
                self._frames.append((part["cluster"].to_numpy(), np.cumsum(sizes), count))
        drawn = np.concatenate(
            [
                clusters[np.searchsorted(ends, ends[-1] * rng.random(count))]
                for clusters, ends, count in self._frames
            ]
        )
        if "clusters" not in self.recipe.design:
            return drawn
        return np.concatenate([self._members[cluster] for cluster in np.unique(drawn)])

    def _labeling(self, data: pd.DataFrame, q: dl.Distributions) -> tuple[Any, dict[str, Any]]:
        """A mask of the rows to label, and what a user would then tell `infer`."""
        rng, design, size = self._rng, self.recipe.design, len(data)
        labels = min(self.recipe.labels, size // 2)
        is_high = pd.Series(q.mean()).rank(method="first").to_numpy() > 0.8 * size
        if design in ("quotas in strata", "quotas by the LLM's class"):
            data["group"] = data["region"] if "strata" in design else is_high
            places = data["group"].iloc[rng.permutation(size)].groupby(data["group"]).cumcount()
            argument = "strata" if "strata" in design else "label_strata"
            return places.sort_index() < labels / data["group"].nunique(), {argument: "group"}
        if design == "oversampling":
            data["chance"] = np.minimum((1 + 4 * is_high) * labels / (1.8 * size), 1)
            return rng.random(size) < data["chance"], {"label_probability": "chance"}
        if design == "selection":
            chosen = dl.select_for_labeling(q, labels, seed=int(rng.integers(2**31)))
            data["chance"] = chosen["label_probability"]
            return chosen["selected"], {"label_probability": "chance"}
        if design == "whole clusters":
            clusters = data["cluster"].unique()
            chosen = rng.choice(clusters, round(len(clusters) * labels / size), replace=False)
            return data["cluster"].isin(chosen), {"clusters": "cluster"}
        is_clustered = design == "partial clusters" and self._corpus is None
        return rng.permutation(size) < labels, {"clusters": "cluster"} if is_clustered else {}


def assess(
    number: int, draws: int, seed: int = 0, designs: Sequence[str] = DESIGNS, again: bool = False
) -> dict[str, Any]:
    """How the study of this number fares; with `again`, on draws that it has not had before."""
    rng = np.random.default_rng([seed, number])
    study = RandomStudy(Recipe.drawn(rng, designs), rng)
    if again:
        rng.bit_generator.advance(2**64)
    runs, said = [], Counter()
    with warnings.catch_warnings(action="ignore", category=dl.DippiWarning):
        for _ in range(draws):
            try:
                result = study.analysed()
            except dl.InputError as error:
                said[f"refused: {str(error)[:40]}"] += 1
                continue
            low, high = result.conf_int().reindex([study.term]).iloc[0]
            if np.isnan(low):
                said["the term has no interval"] += 1
                continue
            alone = np.ptp(result.classical.conf_int().loc[study.term])
            runs.append([low <= study.truth <= high, bool(result.warnings), high - low, alone])
            said.update(warning[:40] for warning in result.warnings)
    covered, warned = np.mean(runs, axis=0)[:2]
    width, alone = np.median(runs, axis=0)[2:]
    return {
        "study": number,
        **vars(study.recipe),
        "term": study.term,
        "coverage": covered,
        "warned": warned,
        "no result": 1 - len(runs) / draws,
        "width": width / alone,
        "said most": said.most_common(1)[0][0] if said else "",
    }
