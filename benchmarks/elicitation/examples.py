"""What eight examples gain a real model, when they are paid for out of 100 labels.

The estimand is the mean label of the texts. Each set of examples is drawn by `analyze` and asked
about once; the other 92 labels are then drawn again and again.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from dippi_llm.elicit import demo_corpus

LABELS, EXAMPLES = 100, 8
_DEMO = dl.Prompt.load("film_verdict")
FRESH = dl.Prompt(_DEMO.template, {"negative": 0, "positive": 1}, prefill=_DEMO.prefill)


def task(file: Path | None) -> tuple[pd.DataFrame, dl.Prompt]:
    if file:
        table, prompt = pd.read_csv(file), dl.Prompt.load("wine_points")
    else:
        table, prompt = pd.read_csv(demo_corpus()).query("category != 'plot'"), FRESH
        table["y"] = 1.0 * (table["category"] == "fresh")
    table = table.drop_duplicates("text").sample(frac=1, random_state=0)
    return table[["text", "y"]].reset_index(drop=True), prompt


def main() -> None:
    parser = common.arguments(__doc__, draws=1000)
    parser.add_argument("--wine", type=Path, help="wine_us.csv; by default the film reviews")
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--model", default="local")
    parser.add_argument("--base-url")
    options, lines = parser.parse_args(), {}
    table, prompt = task(options.wine)
    table, rng = table[: options.rows], np.random.default_rng(options.seed)
    alone = table["y"].var() * (1 / LABELS - 1 / len(table))
    for seed, (name, examples) in enumerate(
        {"none": 0, "set 1": EXAMPLES, "set 2": EXAMPLES}.items()
    ):
        first = np.random.default_rng([options.seed, seed]).permutation(len(table)) < LABELS
        asking = {
            "base_url": options.base_url,
            "timeout": 1800,
            "examples": examples,
            "seed": seed,
        }
        q = dl.analyze("y ~ 1", common.keep_labels(table, first), prompt, options.model, **asking).q
        runs = []
        for _ in range(options.draws):
            kept = np.where(q.in_prompt, -1, rng.random(len(table))).argsort().argsort() < LABELS
            result = dl.infer("y ~ 1", common.keep_labels(table, kept), q, target="corpus")
            runs.append(common.limits(result, "Intercept"))
        score, unseen = common.scores(runs, table["y"].mean()), ~q.in_prompt
        lines[name] = {
            "correlation": np.corrcoef(q.mean()[unseen], table["y"][unseen])[0, 1],
            "worth": alone / score["mse"],
            "delivered worth": alone / (score["width"] / 3.92) ** 2,
            "width": score["width"],
            "coverage": score["coverage"],
        }
        common.show(pd.DataFrame(lines).T, f"{len(table)} texts, by their examples")


if __name__ == "__main__":
    main()
