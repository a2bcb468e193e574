"""Studies in which a few rows or clusters carry the variance: coverage, width and warnings."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common

ROWS, LABELS = 1000, 100
# A fit, and the true value of its last term.
Draw = tuple[dl.Result, float]


def amounts(spread: float, llm_error: float, rng: np.random.Generator) -> Draw:
    """Lognormal amounts, which the LLM misses by a lognormal factor."""
    y = rng.lognormal(0, spread, ROWS)
    q = dl.Distributions.from_points(y * rng.lognormal(0, llm_error * spread, ROWS))
    data = common.keep_labels(pd.DataFrame({"y": y}), LABELS)
    return dl.infer("y ~ 1", data, q), np.exp(spread**2 / 2)


def rare_large_errors(rng: np.random.Generator) -> Draw:
    """The LLM is far too low on one row in thirty."""
    said = rng.normal(size=ROWS)
    y = said + 0.2 * rng.normal(size=ROWS) + (rng.random(ROWS) < 1 / 30) * rng.exponential(3, ROWS)
    data, q = common.keep_labels(pd.DataFrame({"y": y}), LABELS), dl.Distributions.from_points(said)
    return dl.infer("y ~ 1", data, q, target="corpus"), y.mean()


def slope(rng: np.random.Generator) -> Draw:
    """The errors grow with a skewed covariate."""
    x, error = rng.lognormal(0, 0.6, ROWS), rng.normal(size=ROWS)
    q = dl.Distributions.from_points(x + x * (error + rng.normal(size=ROWS)))
    data = common.keep_labels(pd.DataFrame({"y": x + x * error, "x": x}), LABELS)
    return dl.infer("y ~ x", data, q), 1


def clusters(rng: np.random.Generator) -> Draw:
    """Twenty labeled clusters of ten, and an LLM that misses a class in a tenth of all clusters."""
    cluster = np.arange(ROWS) // 10
    said = rng.random(ROWS) < 0.2
    is_missed = (rng.random(ROWS // 10) < 0.1)[cluster] & (rng.random(ROWS) < 0.7)
    data = common.keep_labels(pd.DataFrame({"y": 1.0 * (said | is_missed), "g": cluster}), 200)
    q = dl.Distributions.from_points(np.where(rng.random(ROWS) < 0.05, 1.0 - said, said))
    return dl.infer("y ~ 1", data, q, clusters="g"), 0.2 + 0.8 * 0.07


def covariate(rng: np.random.Generator) -> Draw:
    """An annotated class of 20%, of which the LLM gets one row in twenty wrong."""
    y = 1.0 * (rng.random(ROWS) < 0.2)
    data = pd.DataFrame({"y": y, "income": y + rng.lognormal(0, 0.6, ROWS)})
    q = dl.Distributions.from_points(np.where(rng.random(ROWS) < 0.05, 1 - y, y))
    return dl.infer("income ~ y", common.keep_labels(data, LABELS), q), 1


def validation(reversed_share: float, term: str, rng: np.random.Generator) -> Draw:
    """The LLM is near most labels, and on the wrong side of the mean for some."""
    y = rng.normal(size=ROWS)
    said = np.where(rng.random(ROWS) < reversed_share, -y, y) + 0.4 * rng.normal(size=ROWS)
    data, q = common.keep_labels(pd.DataFrame({"y": y}), LABELS), dl.Distributions.from_points(said)
    table = dl.infer("y ~ 1", data, q, target="corpus", method="classical").validation()
    truths = {
        "correlation": np.corrcoef(y, said)[0, 1],
        "root mean squared error": np.sqrt(np.mean((said - y) ** 2)),
    }
    return table.contrast({term: 1}), truths[term]


STUDIES: dict[str, Callable[[np.random.Generator], Draw]] = {
    **{
        f"amounts, log sd {spread}, {llm} LLM": partial(amounts, spread, error)
        for spread in (0.6, 1, 1.5)
        for llm, error in (("good", 0.3), ("poor", 2))
    },
    "rare large errors": rare_large_errors,
    "a slope": slope,
    "clusters": clusters,
    "an annotated covariate": covariate,
    **{
        f"{term}, {share:.0%} reversed": partial(validation, share, term)
        for term in ("correlation", "root mean squared error")
        for share in (0, 0.02)
    },
}


def run(name: str, draws: int, seed: int) -> list[dict]:
    runs = []
    for number in range(draws):
        result, truth = STUDIES[name](np.random.default_rng([seed, number]))
        estimate, low, high = common.limits(result)[-1]
        runs.append([estimate - truth, low <= truth <= high, high - low, bool(result.warnings)])
    errors, covers, widths, warned = np.transpose(runs)
    return [
        {
            "study": name,
            "coverage": covers.mean(),
            "width over errors": np.median(widths) / (3.92 * errors.std()),
            "warned": warned.mean(),
        }
    ]


def main() -> None:
    options = common.arguments(__doc__, draws=400).parse_args()
    table = common.in_parallel(run, [(name, options.draws, options.seed) for name in STUDIES])
    common.show(table.set_index("study"), f"{options.draws} draws")


if __name__ == "__main__":
    main()
