"""Coverage and precision of fixed effects, ordinal and pairwise models, and several labels."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dippi_llm as dl
from benchmarks import common

ROWS, LABELS, POPULATION = 2000, 200, 200_000
# The formula, the options, and for each annotated column the trait that its Q sees.
MODELS = {
    "fixed effects, 400 units": ("panel ~ x | unit + year", {"clusters": "unit"}, ["panel"]),
    "difference in differences": (
        "panel ~ treated | state + year",
        {"clusters": "state"},
        ["panel"],
    ),
    "ordinal": ("stars ~ x", {"family": "ordinal"}, ["stars"]),
    "Poisson with an offset": ("count ~ x + offset(exposure)", {"family": "poisson"}, ["count"]),
    "Bradley-Terry": ("won ~ first + second", {"family": "bradley-terry"}, ["won"]),
    "win rates": ("won ~ first + second", {"family": "win-rate"}, ["won"]),
    "several codes": ("high + low ~ 1", {"family": "shares", "weights": "weight"}, ["high", "low"]),
    "coders' mean": ("mean(y, again) ~ x", {}, ["y", "again"]),
    "outcome and covariate": ("other ~ high + x", {}, ["high", "other"]),
    "difference, own rows": ("y - other ~ x", {"annotated": ["y", "other"]}, ["y", "other"]),
}


def simulate(size: int, rng: np.random.Generator) -> pd.DataFrame:
    unit, year = np.divmod(np.arange(size), 5)
    state, effects = unit // 10, rng.normal(size=(2, size))
    x = rng.normal(size=size) + 0.5 * effects[0][unit]
    treated = (state % 2 == 0) & (year > 1)
    first, second = rng.integers(5, size=(2, size))
    trait, second_trait, noise, more = rng.normal(size=(4, size))
    y = 0.5 * x + trait + 0.5 * noise
    exposure = rng.uniform(0, 1, size)
    data = pd.DataFrame({"unit": unit, "year": year, "state": state, "x": x, "y": y})
    return data.assign(
        treated=treated * 1.0,
        first=first,
        second=second,
        exposure=exposure,
        weight=np.exp(0.3 * more),
        trait=trait + 0.5 * x,
        second_trait=second_trait + 0.5 * trait,
        panel=y + 0.4 * treated + 0.5 * effects[0][unit] + effects[1][state] + 0.3 * year,
        stars=np.digitize(y, [-1, 0, 1]) * 1.0,
        count=rng.poisson(np.exp(exposure + 0.5 * y)) * 1.0,
        won=np.digitize(y + 0.3 * (first - second), [-0.3, 0.3]) / 2,
        high=(y > 0.5) * 1.0,
        low=(y < -1) * 1.0,
        again=y + 0.5 * more,
        other=second_trait + 0.5 * y + 0.4 * more,
    )


def answers(trait: pd.Series, kind: str, rng: np.random.Generator) -> dl.Distributions:
    noise = rng.normal(size=len(trait))
    seen = {"good": trait + 0.3 * noise, "biased": 4 * expit(trait + 1 + noise), "useless": noise}
    return dl.Distributions.from_points(np.asarray(seen[kind]))


def run(name: str, kind: str, draws: int, seed: int) -> list[dict]:
    (formula, options, labels), rng = (
        MODELS[name],
        np.random.default_rng([seed, len(name), len(kind)]),
    )
    truth = dl.infer(formula, simulate(POPULATION, rng), None, method="classical", **options).params
    if name.startswith(("fixed", "difference in")):
        truth[:] = 0.5 if name.startswith("fixed") else 0.4
    ours, alone = [], []
    for _ in range(draws):
        data, is_labeled = simulate(ROWS, rng), rng.permutation(ROWS) < LABELS
        q = {"first": answers(data["trait"], kind, rng)}
        if "other" in labels:
            q["second"] = answers(data["second_trait"], kind, rng)
        for label in labels:
            data = common.keep_labels(data, is_labeled, label)
            is_labeled = rng.permutation(is_labeled) if "own rows" in name else is_labeled
        result = dl.infer(formula, data, q, **options)
        ours.append(common.limits(result))
        alone.append(common.limits(result.classical))
    helped, unhelped = (common.scores(runs, truth.to_numpy()) for runs in (ours, alone))
    return [
        {
            "model": name,
            "q": kind,
            "coverage": helped["coverage"].mean(),
            "lowest": helped["coverage"].min(),
            "highest": helped["coverage"].max(),
            "labeled only": unhelped["coverage"].mean(),
            "efficiency": common.geometric_mean(unhelped["mse"] / helped["mse"]),
        }
    ]


def main() -> None:
    parser = common.arguments(__doc__, draws=1000)
    parser.add_argument("--models", nargs="+", default=list(MODELS))
    options = parser.parse_args()
    kinds = ("good", "biased", "useless")
    jobs = [(name, kind, options.draws, options.seed) for name in options.models for kind in kinds]
    common.show(common.in_parallel(run, jobs).set_index(["model", "q"]), f"{LABELS} labels")


if __name__ == "__main__":
    main()
