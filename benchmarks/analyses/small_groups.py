"""`shrink=True` on many small subgroups: what it is worth, and what its intervals cover.

Each table is a fixed corpus. A draw labels some of its rows at random.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import dippi_llm as dl
from benchmarks.common import arguments, keep_labels, limits, show
from benchmarks.tasks import read_q

GROUPS, ROWS = 90, 100
# The table, the share that is labeled, and whether to fit without shrinking too.
CASES = {
    "lmarena-10%": ("lmarena", 0.1, False),
    "lmarena-3%": ("lmarena", 0.03, False),
    "near-0-and-1": ("near 0 and 1", 0.05, True),
    "rare": ("rare", 0.1, True),
    "rare-good-llm": ("rare, good LLM", 0.07, True),
    "shares-far-apart": ("shares far apart", 0.2, True),
    "means-far-apart": ("means far apart", 0.1, True),
    "one-far-off": ("one far off", 0.1, True),
}


def corpus(name: str, folder: Path, rng: Any) -> tuple[pd.DataFrame, dl.Distributions]:
    if name == "lmarena":
        table = pd.read_csv(folder / "field" / "lmarena_groups.csv")
        return table[["y", "group"]], read_q(table)
    group = np.repeat(np.arange(GROUPS), ROWS)
    signal = rng.normal(size=len(group))
    if name in ("means far apart", "one far off"):
        # The LLM sees nothing of the groups' differences.
        effects = rng.normal(size=GROUPS) * (5 if name == "means far apart" else 0.1)
        effects[0] += 2
        y = effects[group] + signal + rng.normal(size=len(group))
        return pd.DataFrame({"y": y, "group": group}), dl.Distributions.from_points(signal)
    shape = {"near 0 and 1": (0.3, 0.3), "shares far apart": (1, 1)}.get(name, (0.5, 10))
    y = 1.0 * (rng.random(len(group)) < rng.beta(*shape, GROUPS)[group])
    # The LLM has a bias of its own in each group.
    p = expit(logit(0.3 + 0.4 * y) + signal + 0.7 * rng.normal(size=GROUPS)[group])
    if name == "rare, good LLM":
        p = np.where(rng.random(len(y)) < 0.01, 1 - y, y)
    q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])
    return pd.DataFrame({"y": y, "group": group}), q


def run(case: str, folder: Path, draws: int, seed: int) -> dict[str, Any]:
    name, share, compares = CASES[case]
    rng = np.random.default_rng(seed)
    table, q = corpus(name, folder, rng)
    truth = table.groupby("group").y.mean().to_numpy()
    ours, plain, own = [], [], []
    for _ in range(draws):
        data = keep_labels(table, rng.permutation(len(table)) < share * len(table))
        result = dl.infer("y ~ 1", data, q, by="group", target="corpus", shrink=True)
        ours.append(limits(result))
        own.append(data.groupby("group").y.mean())
        if compares:
            plain.append(limits(dl.infer("y ~ 1", data, q, by="group", target="corpus")))
    estimate, low, high = np.moveaxis(ours, -1, 0)
    covers = ((low - 1e-12 <= truth) & (truth <= high + 1e-12)).mean(axis=0)

    def ratio(values: Any, others: Any) -> float:
        """Over the groups that have both."""
        return values[np.isfinite(others)].sum() / np.nansum(others)

    errors = (estimate - truth) ** 2
    record = {
        "worth": 1 / ratio(errors, (np.array(own) - truth) ** 2),
        "coverage": covers.mean(),
        "groups under 0.8": np.mean(covers < 0.8),
        "worst group": covers.min(),
    }
    if compares:
        unshrunk, lowest, highest = np.moveaxis(plain, -1, 0)
        record["MSE / unshrunk"] = ratio(errors, (unshrunk - truth) ** 2)
        record["width / unshrunk"] = ratio(high - low, highest - lowest)
    return record


if __name__ == "__main__":
    parser = arguments(__doc__, draws=100, needs_data=True)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    records = {one: run(one, options.data, options.draws, options.seed) for one in options.cases}
    show(pd.DataFrame(records).T, "Many small groups")
