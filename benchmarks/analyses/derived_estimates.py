"""Coverage and precision of what is derived from a fit, with 200 labels among 1,000 rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import dippi_llm as dl
from benchmarks.common import arguments, in_parallel, keep_labels, limits, scores, show

LLMS = ("good", "biased", "useless")
ROWS, LABELS, POPULATION = 1000, 200, 400_000
SYSTEMS = np.array([0, 0, 0.1, 0.3, 0.6])
CLASS_EDGES = [-0.2, 0.6, 1.3]


def seen_by(llm: str, trait: np.ndarray, slant: np.ndarray, rng: Any) -> np.ndarray:
    noise = rng.normal(size=len(trait))
    return {
        "good": 0.92 * trait + 0.38 * noise,
        "biased": 0.5 + 0.6 * trait + 0.6 * noise - 0.3 * slant,
        "useless": noise,
    }[llm]


def regression(llm: str, size: int, labels: int, rng: Any) -> dict[str, dl.Result]:
    """The treatment's effect varies with x, so averages over rows have variance of their own."""
    x, treated = rng.normal(size=size), rng.integers(2, size=size)
    trait = 0.6 * x + treated * (0.6 + 0.4 * x) + rng.logistic(0, 0.6, size) - 0.3
    data = pd.DataFrame({"y": 1.0 * (trait > 0), "x": x, "treated": treated})
    q = dl.Distributions.from_points(expit(4 * seen_by(llm, trait, x, rng)))
    fit = dl.infer("y ~ x + treated", keep_labels(data, labels), q, family="logistic")
    return {
        "odds ratio": fit.transform("exp(treated)"),
        "ratio of two slopes": fit.transform("treated / x"),
        "prediction at a point": fit.predict({"x": 1, "treated": 1}),
        "average prediction": fit.predict({"treated": 1}),
        "marginal effect of a quantity": fit.marginal_effects("x"),
        "marginal effect of a category": fit.marginal_effects("treated"),
        "risk ratio": fit.marginal_effects("treated", ratio=True),
    }


def validation(llm: str, size: int, labels: int, rng: Any, oversampled: bool) -> dl.Result:
    """Four classes, of 42, 31, 18 and 10%. The last may be oversampled where it is predicted."""
    trait = rng.normal(size=size)
    centres = np.array([-0.6, 0.2, 1.0, 1.6])
    p = softmax(-3 * (seen_by(llm, trait, 0 * trait, rng)[:, None] - centres) ** 2, axis=1)
    chance = 1 + 3.0 * oversampled * (p.argmax(axis=1) == 3)
    chance = chance * labels / chance.sum() if labels < size else np.ones(size)
    data = pd.DataFrame({"y": np.digitize(trait, CLASS_EDGES), "chance": chance})
    data = keep_labels(data, rng.random(size) < chance if oversampled else labels)
    q = dl.Distributions.from_probabilities(p, range(4))
    design = {"label_probability": "chance"} if oversampled else {}
    return dl.infer("y ~ 1", data, q, method="classical", **design).validation()


def systems(llm: str, rng: Any) -> dl.Result:
    item, system = np.divmod(np.arange(ROWS), len(SYSTEMS))
    trait = SYSTEMS[system] + 0.7 * rng.normal(size=ROWS)[item] + 0.7 * rng.normal(size=ROWS)
    data = pd.DataFrame({"y": trait, "item": item, "system": system})
    q = dl.Distributions.from_points(seen_by(llm, trait, system / 2, rng))
    data = keep_labels(data, rng.permutation(ROWS) < LABELS)
    return dl.infer("y ~ 1", data, q, by="system", clusters="item")


def of_regressions(llm: str, draws: int, rng: Any) -> list[dict]:
    truths = regression(llm, POPULATION, POPULATION, rng)
    runs: dict[str, list] = {name: [] for name in truths}
    for _ in range(draws):
        for name, result in regression(llm, ROWS, LABELS, rng).items():
            runs[name].append([limits(result)[0], limits(result.classical)[0]])
    records = []
    for name, truth in truths.items():
        found = scores(runs[name], truth.params.iloc[0])
        worth = found["mse"][1] / found["mse"][0]
        records.append({"estimate": name, "coverage": found["coverage"][0], "worth": worth})
    return records


def of_systems(llm: str, draws: int, rng: Any) -> list[dict]:
    earlier, later = np.triu_indices(len(SYSTEMS), 1)
    gaps, runs = SYSTEMS[later] - SYSTEMS[earlier], []
    # Systems that are tied could have either rank, and both must be covered.
    best, worst = (pd.Series(SYSTEMS).rank(method=m, ascending=False) for m in ("min", "max"))
    together, ranked = [], []
    for _ in range(draws):
        fit = systems(llm, rng)
        pairs, ranks = fit.differences(), fit.ranks().sort_index()
        runs.append([limits(pairs), limits(pairs.classical)])
        _, low, high = limits(pairs.adjust()).T
        together.append(((low <= gaps) & (gaps <= high)).all())
        ranked.append(
            (ranks["best_rank"].to_numpy() <= best).all()
            and (worst <= ranks["worst_rank"].to_numpy()).all()
        )
    found = scores(runs, gaps)
    worth = found["mse"][1].sum() / found["mse"][0].sum()
    return [
        {"estimate": "paired difference", "coverage": found["coverage"][0].mean(), "worth": worth},
        {"estimate": "ten differences together", "coverage": np.mean(together)},
        {"estimate": "five rank sets together", "coverage": np.mean(ranked)},
    ]


def of_validations(llm: str, draws: int, rng: Any) -> list[dict]:
    truth, records = validation(llm, POPULATION // 4, POPULATION // 4, rng, False).params, []
    for oversampled in (False, True):
        runs = [limits(validation(llm, ROWS, LABELS, rng, oversampled)) for _ in range(draws)]
        covered = scores(runs, truth.to_numpy())["coverage"]
        for term, coverage in zip(truth.index, covered, strict=True):
            name = f"{term}{', oversampled' if oversampled else ''}"
            records.append({"estimate": name, "coverage": coverage})
    return records


PARTS = {"regression": of_regressions, "systems": of_systems, "validation": of_validations}


def run(part: str, llm: str, draws: int, seed: int) -> list[dict]:
    rng = np.random.default_rng([seed, list(PARTS).index(part), LLMS.index(llm)])
    return [{"part": part, "llm": llm, **record} for record in PARTS[part](llm, draws, rng)]


if __name__ == "__main__":
    parser = arguments(__doc__, draws=1000)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    jobs = [(part, llm, options.draws, options.seed) for part in options.parts for llm in LLMS]
    for part, table in in_parallel(run, jobs).groupby("part", sort=False):
        values = [name for name in ("coverage", "worth") if name in table]
        show(table.pivot_table(values, "estimate", "llm", sort=False), part)
