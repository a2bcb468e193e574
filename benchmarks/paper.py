"""The paper's simulations: relative RMSE, width and coverage for the slopes, with figures."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

import dippi_llm as dl
from benchmarks import common

UNLABELED = 10_000
RATIOS = [0.05, 0.1, 0.15, 0.2, 0.25, 0.3]
# The paper gives neither β nor θ. Only |β| matters, and it is taken to be one.
FIVE = np.ones(5) / np.sqrt(5)
TWO = np.array([1, -1]) / np.sqrt(2)


def informative_variance(size: int, kappa: float, rng: np.random.Generator) -> tuple:
    x, guess = rng.normal(size=(size, 5)), rng.normal(size=(size, 5)) @ FIVE
    variance = rng.uniform(1, 4, size)
    y = x @ FIVE + guess + kappa * (variance - 2.5) + rng.normal(size=size)
    return x, y, dl.Distributions.from_scipy(stats.norm(guess, np.sqrt(variance)))


def varying_reliability(size: int, tau: float, rng: np.random.Generator) -> tuple:
    x = rng.normal(size=(size, 2))
    y = x @ TWO + rng.normal(size=size)
    sd = np.exp(tau * rng.choice([-1, 1], size)) / np.sqrt(np.cosh(2 * tau))
    return x, y, dl.Distributions.from_scipy(stats.norm(y + rng.normal(-2, sd), sd))


def informative_skewness(size: int, kappa: float, rng: np.random.Generator) -> tuple:
    x, guess = rng.normal(size=(size, 5)), rng.normal(size=(size, 5)) @ FIVE
    sign = rng.choice([-1, 1], size)
    y = x @ FIVE + guess + kappa * sign + rng.normal(size=size)
    # (Gamma(4) − 4) / 2 and its mirror image, each as 21 evenly spaced quantiles.
    shape = (stats.gamma(4).ppf((np.arange(21) + 0.5) / 21) - 4) / 2
    shape = (shape - shape.mean()) / shape.std()
    return x, y, dl.Distributions.from_samples(guess[:, None] + sign[:, None] * shape)


# The figure's name: its axis, its world, and each point's (axis value, labels, strength).
EXPERIMENTS = {
    "experiment-1": ("κ", informative_variance, [(k, 1000, k) for k in np.arange(0, 3.1, 0.5)]),
    "experiment-2": ("τ", varying_reliability, [(t, 3000, t) for t in np.arange(0, 1.1, 0.25)]),
    "labeled-ratio": (
        "n / N",
        informative_variance,
        [(r, round(r * UNLABELED), 1.5) for r in RATIOS],
    ),
    "skewness-ratio": (
        "n / N",
        informative_skewness,
        [(r, round(r * UNLABELED), 1) for r in RATIOS],
    ),
    "skewness": ("κ", informative_skewness, [(k, 1000, k) for k in np.arange(0, 1.1, 0.25)]),
}


def run(name: str, point: int, draws: int, seed: int) -> list[dict]:
    _, world, points = EXPERIMENTS[name]
    value, labels, strength = points[point]
    rng = np.random.default_rng([seed, list(EXPERIMENTS).index(name), point])
    learner = LinearRegression()
    if world is varying_reliability:
        # Smaller than scikit-learn's default, which takes five times as long.
        learner = HistGradientBoostingRegressor(max_iter=40, max_leaf_nodes=12, learning_rate=0.15)
    methods = {
        "ppi++": {},
        "reppi": {"learner": learner},
        "dippi-3fold": {"learner": learner, "features": "summary"},
        "dippi": {},
    }
    runs = defaultdict(list)
    for _ in range(draws):
        x, y, q = world(labels + UNLABELED, strength, rng)
        data = pd.DataFrame(x).add_prefix("x")
        slopes, formula = slice(1, None), "y ~ " + " + ".join(data)
        data = common.keep_labels(data.assign(y=y), labels)
        for method, options in methods.items():
            result = dl.infer(formula, data, q, method=method, **options)
            runs[method].append(common.limits(result, slopes))
        runs["classical"].append(common.limits(result.classical, slopes))
    truth = TWO if world is varying_reliability else FIVE
    scores = {method: common.scores(limits, truth) for method, limits in runs.items()}
    return [
        {
            "experiment": name,
            "value": value,
            "method": method,
            "relative RMSE": np.sqrt(score["mse"].sum() / scores["classical"]["mse"].sum()),
            "width": score["width"].mean(),
            "coverage": score["coverage"].mean(),
        }
        for method, score in scores.items()
    ]


def draw_figure(table: pd.DataFrame, axis: str, path: Path) -> None:
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = figure.subplots(1, 3)
    for panel, measure in zip(panels, ["relative RMSE", "width", "coverage"], strict=True):
        for (method, rows), marker in zip(table.groupby("method"), "sox^v", strict=True):
            panel.plot(rows["value"], rows[measure], marker=marker, markersize=4, label=method)
        panel.set(xlabel=axis, title=measure)
        panel.spines[["top", "right"]].set_visible(False)
    panels[2].axhline(0.95, color="grey", linestyle=":")
    panels[2].set_ylim(0.88, 1)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = common.arguments(__doc__, draws=200)
    parser.add_argument("--figures", type=Path, help="a folder to write the figures to")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--last", action="store_true", help="only each experiment's last point")
    options = parser.parse_args()
    for name in options.only:
        axis, _, points = EXPERIMENTS[name]
        jobs = [(name, point, options.draws, options.seed) for point in range(len(points))]
        table = common.in_parallel(run, jobs[-1:] if options.last else jobs)
        wide = table.pivot(index="value", columns="method", values=["relative RMSE", "coverage"])
        common.show(wide.rename_axis(axis), name)
        if options.figures:
            options.figures.mkdir(parents=True, exist_ok=True)
            draw_figure(table, axis, options.figures / f"{name}.png")


if __name__ == "__main__":
    main()
