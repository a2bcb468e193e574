"""How near the goal an interval ends when a forecast is followed, for a class of 3%."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dippi_llm as dl
from benchmarks import common

ROWS, SHARE, GOAL = 5000, 0.03, 0.025


def followed(rng: np.random.Generator) -> dict[str, float]:
    """After 100 labels, all that the forecast asks for are drawn in one round."""
    y = pd.Series(1.0 * (rng.random(ROWS) < SHARE))
    said = expit(4 * y - 4.5 + 1.5 * rng.normal(size=ROWS))
    q = dl.Distributions.from_probabilities(np.column_stack([1 - said, said]), [0, 1])
    rows, seed = pd.DataFrame(index=y.index), int(rng.integers(2**32))
    labeling = dl.Labeling("y ~ 1", rows, q, seed=seed, target="corpus")
    for count in (50, 50):
        labeling.record(y[labeling.draw(count)])
    if more := labeling.forecast(GOAL).more:
        labeling.record(y[labeling.draw(more)])
    return {"more labels": more, "width over goal": labeling.forecast().width / GOAL}


def main() -> None:
    options = common.arguments(__doc__, draws=100).parse_args()
    rng = np.random.default_rng(options.seed)
    table = pd.DataFrame([followed(rng) for _ in range(options.draws)])
    common.show(table.quantile([0, 0.05, 0.5, 0.95, 1]), "Quantiles over the draws")


if __name__ == "__main__":
    main()
