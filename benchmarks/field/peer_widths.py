"""The worth that ppi_py's intervals deliver, by the measure of `benchmarks.labeling.rounds`."""

import numpy as np
import pandas as pd
from formulaic import model_matrix

from benchmarks import common
from benchmarks.field.corpora import peer_limits
from benchmarks.field.ratings import PEER, UNLABELED, peers
from benchmarks.labeling.rounds import YARDSTICK_DRAWS, labels_alone
from benchmarks.tasks import FieldTask, Task, read_field_tasks, read_tasks


def scored(name: str, limits: list, truth: float, mse_alone: float) -> dict:
    _, low, high = np.transpose(limits)
    return {
        "task": name,
        "delivered": mse_alone / (np.median(high - low) / 3.92) ** 2,
        "coverage": common.scores(limits, truth)["coverage"],
        "draws": len(limits),
    }


def is_identified(x: np.ndarray) -> np.ndarray:
    return np.linalg.matrix_rank(x.mT @ x) == x.shape[-1]


def on_corpus(task: FieldTask, n: int, draws: int, rng: np.random.Generator) -> dict:
    masks = (task.draw(n, rng) for _ in range(draws))
    limits = [peer_limits(task, labeled) for labeled in masks if is_identified(task.x[labeled])]
    return scored(task.name, limits, task.truth, labels_alone(task, n))


def on_population(task: Task, n: int, draws: int, rng: np.random.Generator) -> dict:
    matrix = model_matrix(task.formula, task.table).rhs
    x, term = matrix.to_numpy(), matrix.columns.get_loc(task.term)
    y, guess = task.table["y"].to_numpy(), task.q.mean()
    samples = rng.integers(len(y), size=(draws, n + UNLABELED))
    samples = samples[is_identified(x[samples[:, :n]])]
    limits = [peers(task, x[rows], y[rows[:n]], guess[rows], term)[PEER] for rows in samples]

    alone = rng.integers(len(y), size=(YARDSTICK_DRAWS // 4, n))
    alone = alone[is_identified(x[alone])]
    estimates = np.array([np.linalg.lstsq(x[rows], y[rows])[0][term] for rows in alone])
    return scored(task.name, limits, task.truth, np.mean((estimates - task.truth) ** 2))


def main() -> None:
    parser = common.arguments(__doc__, draws=500, needs_data=True)
    parser.add_argument("--labels", type=int, default=100)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    for run, read in [(on_corpus, read_field_tasks), (on_population, read_tasks)]:
        tasks = read(options.data)
        table = pd.DataFrame(run(task, options.labels, options.draws, rng) for task in tasks)
        common.show(table, run.__name__)
        print(f"delivered worth {common.geometric_mean(table['delivered']):.2f}")
        print(f"coverage {table['coverage'].mean():.3f} ({table['coverage'].min():.3f})")


if __name__ == "__main__":
    main()
