"""Four analyses of the kind that people publish, on real labels and real LLM answers.

Each file stands for a population. A draw resamples its independent units, and labels a few rows.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks.common import arguments, draw, in_parallel, keep_labels, limits, show
from benchmarks.tasks import read_q


def labeled(data: pd.DataFrame, count: int, rng: Any) -> pd.DataFrame:
    return keep_labels(data, rng.permutation(len(data)) < count)


def record(name: str, results: list[dl.Result], truth: pd.Series) -> dict[str, Any]:
    """Over the terms that have an interval."""
    places = [result.params.index.get_indexer(truth.index) for result in results]
    runs = np.array(
        [
            np.where((own >= 0)[:, None], [limits(one)[own], limits(one.classical)[own]], np.nan)
            for one, own in zip(results, places, strict=True)
        ]
    )
    estimate, low, high = np.moveaxis(runs, -1, 0)
    has_interval = np.isfinite(low[:, 0])
    covered = (low[:, 0] <= truth.to_numpy()) & (truth.to_numpy() <= high[:, 0])
    errors = np.where(has_interval[:, None], (estimate - truth.to_numpy()) ** 2, 0).sum(axis=0)
    return {
        "analysis": name,
        "coverage": covered.sum() / has_interval.sum(),
        "lowest": np.nanmin(covered.sum(axis=0) / has_interval.sum(axis=0)),
        "worth": errors[1].sum() / errors[0].sum(),
        "width": np.nanmean((high - low)[:, 0] / (high - low)[:, 1]),
        "no interval": 1 - has_interval.mean(),
        "warned": np.mean([bool(result.warnings) for result in results]),
    }


def rank_record(results: list[dl.Result], truth: pd.Series) -> dict[str, float]:
    best, worst = (truth.round(9).rank(method=end, ascending=False) for end in ("min", "max"))
    runs = []
    for result in results:
        ours, alone = (one.ranks().reindex(truth.index) for one in (result, result.classical))
        holds = ((ours["best_rank"] <= best) & (worst <= ours["worst_rank"])).all()
        sizes = [(one["worst_rank"] - one["best_rank"] + 1).mean() for one in (ours, alone)]
        runs.append([holds, *sizes])
    names = ["rank sets hold", "ranks in a set", "labels alone"]
    return dict(zip(names, np.mean(runs, axis=0), strict=True))


def summeval(folder: Path, draws: int, rng: Any, aspect: str) -> dict[str, Any]:
    table = pd.read_csv(folder / "summeval_gpt4omini.csv").query("aspect == @aspect")
    table = table.sort_values(["doc", "system"]).reset_index(drop=True)
    q, articles = read_q(table), np.arange(len(table)).reshape(table["doc"].nunique(), -1)
    results = []
    for _ in range(draws):
        rows = articles[rng.integers(len(articles), size=len(articles))].ravel()
        data = table.iloc[rows].reset_index(drop=True).assign(doc=table["doc"])
        results.append(
            dl.infer("y ~ 1", labeled(data, 400, rng), q[rows], by="system", clusters="doc")
        )
    truth = table.groupby("system")["y"].mean().set_axis(results[0].params.index)
    return record(f"SummEval, {aspect}", results, truth) | rank_record(results, truth)


def resampled(
    table: pd.DataFrame, q: Any, labels: int, draws: int, rng: Any, **model: Any
) -> tuple[list[dl.Result], pd.Series]:
    truth = dl.infer(data=table, q=None, method="classical", **model).params
    samples = (draw(table, len(table), rng) for _ in range(draws))
    fits = [dl.infer(data=labeled(data, labels, rng), q=q[rows], **model) for data, rows in samples]
    return fits, truth


def vote(folder: Path, draws: int, rng: Any) -> dict[str, Any]:
    table = pd.read_csv(folder / "anes2012_gpt3.csv")
    model = {"formula": "y ~ age + C(gender) + ideology | state", "drop_incomplete": True}
    return record("2012 vote", *resampled(table, read_q(table), 200, draws, rng, **model))


def arena(folder: Path, draws: int, rng: Any, family: str) -> dict[str, Any]:
    table = pd.read_csv(folder / "field" / "arena_pairs.csv")
    model = {"formula": "y ~ model_a + model_b", "family": family}
    found = resampled(table, read_q(table), 1000, draws, rng, **model)
    return record(f"Arena, {family}", *found) | rank_record(*found)


def topics(folder: Path, draws: int, rng: Any) -> dict[str, Any]:
    table = pd.read_csv(folder / "field" / "cap_uk_acts.csv")
    table["decade"] = table["year"] // 10 * 10
    model = {"formula": "y ~ 1", "family": "shares", "by": "decade", "drop_incomplete": True}
    return record("Topics by decade", *resampled(table, read_q(table), 300, draws, rng, **model))


ANALYSES = {
    "vote": (vote, [()]),
    "summeval": (summeval, [("coherence",), ("consistency",), ("fluency",), ("relevance",)]),
    "arena": (arena, [("bradley-terry",), ("win-rate",)]),
    "topics": (topics, [()]),
}


def run(name: str, variant: tuple, folder: Path, draws: int, seed: int) -> list[dict]:
    return [ANALYSES[name][0](folder, draws, np.random.default_rng(seed), *variant)]


if __name__ == "__main__":
    parser = arguments(__doc__, draws=200, needs_data=True)
    parser.add_argument("--analyses", nargs="+", choices=ANALYSES, default=list(ANALYSES))
    options = parser.parse_args()
    jobs = [
        (name, variant, options.data, options.draws, options.seed)
        for name in options.analyses
        for variant in ANALYSES[name][1]
    ]
    show(in_parallel(run, jobs).set_index("analysis"), "Published analyses")
