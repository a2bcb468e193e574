"""Whether as many uniform labels as `effective_n` claims give the width that the rounds gave."""

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from benchmarks.labeling.rounds import on_corpus
from benchmarks.random_studies import in_rounds
from benchmarks.tasks import FieldTask, read_field_tasks

LABELS = 100


def assess(task: FieldTask, draws: int, rng: np.random.Generator) -> dict[str, float]:
    def median_width(results: list[dl.Result]) -> float:
        return np.median([np.ptp(one.conf_int().loc[task.term]) for one in results])

    ours = [in_rounds(on_corpus(task, rng), task.table["y"], LABELS) for _ in range(draws)]
    claimed = np.nanmedian([one.effective_n[task.term] for one in ours])
    tables = (common.keep_labels(task.table, task.draw(round(claimed), rng)) for _ in range(draws))
    alone = [dl.infer(task.formula, t, None, method="classical", target="corpus") for t in tables]
    # Over the short way that is left, a squared width goes with 1/labels − 1/rows.
    ratio, floor = (median_width(ours) / median_width(alone)) ** 2, 1 / len(task.table)
    implied = 1 / (floor + ratio * (1 / round(claimed) - floor))
    return {"claimed": claimed, "implied": implied, "ratio": claimed / implied}


def main() -> None:
    options = common.arguments(__doc__, draws=20, needs_data=True).parse_args()
    rng, tasks = np.random.default_rng(options.seed), read_field_tasks(options.data)
    table = pd.DataFrame({task.name: assess(task, options.draws, rng) for task in tasks}).T
    common.show(table, "The median effective number of labels, and what the median width implies")


if __name__ == "__main__":
    main()
