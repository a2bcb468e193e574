"""Coverage with eight examples, over HTTP, from a server that repeats their labels.

The 400 rows share 60 texts, so that the examples' texts recur on about an eighth of the rows.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from dippi_llm.asking import Asking
from dippi_llm.labeling_job import LabelingJob
from tests.support import ChatServer
from tests.support.parrot import PROMPT, corpus, parrot

ROWS, TEXTS, LABELS = 400, 60, 80


def study(design: str, data: pd.DataFrame, seed: int, rng: np.random.Generator, url: str):
    asking = {"base_url": url, "cache": False, "examples": 8}
    keywords = {"target": "corpus", "seed": seed, "learn_from_text": False}
    if design == "rounds":
        asked = Asking(PROMPT, "m", **asking)
        job = LabelingJob(data[["text"]], asked, PROMPT, None, formula="y ~ 1", **keywords)
        with tempfile.TemporaryDirectory() as folder:
            labeling = job.open(Path(folder) / "labels.db")
            labeling.record(data["y"][labeling.pending()])
            job.advance()
            for _ in range(2):
                labeling.record(data["y"][labeling.draw((LABELS - 8) // 2)])
            return labeling.result()
    kept = rng.permutation(ROWS) < LABELS
    if design == "unequal chances":
        data = data.assign(chance=LABELS * data["chance"] / data["chance"].sum())
        kept, keywords["label_probability"] = rng.random(ROWS) < data["chance"], "chance"
    return dl.analyze("y ~ 1", common.keep_labels(data, kept), PROMPT, "m", **asking, **keywords)


def main() -> None:
    options, table = common.arguments(__doc__, draws=500).parse_args(), {}
    with ChatServer(intercept=parrot) as server:
        for design in ("uniform", "unequal chances", "rounds"):
            rng, errors = np.random.default_rng(options.seed), []
            for seed in range(options.draws):
                data = corpus(ROWS, TEXTS, rng)
                result = study(design, data, seed, rng, server.url)
                errors.append(common.limits(result, "Intercept") - data["y"].mean())
                server.requests.clear()
            table[design] = common.scores(errors, 0) | {"bias": np.mean(errors, axis=0)[0]}
    common.show(pd.DataFrame(table).T.drop(columns="mse"), f"{options.draws} draws")


if __name__ == "__main__":
    main()
