"""Des Raj's estimator, which is exactly unbiased, as a rival to the chances that `Labeling` pools.

Each round estimates the corpus's value by itself: the labels so far, the earlier rounds' prediction
for the other rows, and its own errors over its own chances. It shares the learner, the priority and
the draw with `Labeling`. Compare its worth with the "field" table of rounds.py.
"""

import numpy as np

from benchmarks import common
from benchmarks.labeling.rounds import labels_alone, on_corpus
from benchmarks.random_studies import ROUND_SHARES
from benchmarks.tasks import FieldTask, read_field_tasks
from dippi_llm import InputError
from dippi_llm.labeling.sampling import draw_round

# A round counts by its size, but the first has no fit yet, and its errors are the largest.
WEIGHTS_OF_FIRST = (1.0, 0.5, 0.25)


def round_estimates(task: FieldTask, n: int, rng: np.random.Generator) -> list[float]:
    rounds, readers = on_corpus(task, rng), np.linalg.pinv(task.x)[-1]
    priority, guess = rounds._initial, task.guess
    is_open, so_far, estimates = np.ones(len(guess), bool), np.zeros(len(guess)), []
    for share in ROUND_SHARES:
        if estimates:
            try:
                priority = rounds._frame.refit(task.table[["y"]][~is_open], so_far).priority(
                    task.term
                )
                guess = priority.predictions[:, 0]
            except InputError:
                pass
        # Each round stands alone here, so it must not make up for the earlier ones' chances.
        drawn = draw_round(priority, np.zeros(len(guess)), is_open, round(share * n), rng)
        errors = (readers * (task.y - guess) / drawn.probabilities)[drawn.rows]
        estimates.append(readers @ np.where(is_open, guess, task.y) + errors.sum())
        is_open[drawn.rows] = False
        so_far += (1 - so_far) * drawn.probabilities
    return estimates


def run(task: FieldTask, n: int, draws: int, seed: list[int]) -> list[dict]:
    rng, alone = np.random.default_rng(seed), labels_alone(task, n)
    errors = np.array([round_estimates(task, n, rng) for _ in range(draws)]) - task.truth
    record = {"task": task.name}
    for first in WEIGHTS_OF_FIRST:
        weights = np.multiply(ROUND_SHARES, [first, 1, 1, 1])
        record[f"first round times {first}"] = alone / np.mean(
            (errors @ weights / weights.sum()) ** 2
        )
    return [record]


def main() -> None:
    parser = common.arguments(__doc__, draws=1000, needs_data=True)
    parser.add_argument("--labels", type=int, default=100)
    options = parser.parse_args()
    tasks = enumerate(read_field_tasks(options.data))
    jobs = [(task, options.labels, options.draws, [options.seed, n]) for n, task in tasks]
    table = common.in_parallel(run, jobs).set_index("task")
    table.loc["geometric mean"] = table.agg(common.geometric_mean)
    common.show(table, "What a label is worth")


if __name__ == "__main__":
    main()
