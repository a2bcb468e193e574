"""Time and memory of learning from texts, as the texts and the labels grow in number."""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.special import expit

import dippi_llm as dl
from benchmarks.measuring import in_fresh_process, peak_gigabytes

CHARACTERS, VOCABULARY, TELLING = 300, 30_000, 40
SIZES = [(100_000, 1000), (300_000, 1000), (1_000_000, 1000), (100_000, 5000), (100_000, 20_000)]


def corpus(size: int, labels: int) -> tuple[pd.DataFrame, dl.Distributions]:
    """Made-up words with Zipf's frequencies. Each text opens with one that bears on the label."""
    rng = np.random.default_rng(0)
    letters = np.array([*"abcdefghijklmnopqrstuvwxyz"])
    words = np.array(
        ["".join(rng.choice(letters, rng.integers(3, 10))) for _ in range(VOCABULARY)], object
    )
    first, parts = rng.integers(TELLING, size=size), []
    for start in range(0, size, 10_000):
        openers = VOCABULARY - 1 - first[start : start + 10_000]
        others = ((VOCABULARY - TELLING) ** rng.random((len(openers), 70))).astype(int)
        rows = words[np.column_stack([openers, others])].tolist()
        parts.append(pd.Series([" ".join(row)[:CHARACTERS] for row in rows]))
    seen, told = rng.normal(size=size), 1.5 * rng.normal(size=TELLING)[first]
    y = rng.random(size) < expit(1.5 * seen + told)
    data = pd.DataFrame({"text": pd.concat(parts, ignore_index=True)})
    data["y"] = np.where(data.index < labels, y, np.nan)
    p = expit(2 * seen + told / 2)
    return data, dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])


def measure(size: int, labels: int) -> str:
    data, q = corpus(size, labels)
    alone = dl.infer("y ~ 1", data, q).effective_n.iloc[0]
    start = time.process_time()
    helped = dl.infer("y ~ 1", data, q, text="text").effective_n.iloc[0]
    seconds = time.process_time() - start
    memory = peak_gigabytes()
    return (
        f"{size:,} texts, {labels:,} labels: {seconds:.1f} CPU seconds, {memory:.2f} GB with the "
        f"data; effective n {alone:,.0f} from Q, {helped:,.0f} with the text"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, metavar=("TEXTS", "LABELS"))
    chosen = parser.parse_args().size
    for size, labels in [chosen] if chosen else SIZES:
        print(in_fresh_process(measure, size, labels), flush=True)


if __name__ == "__main__":
    main()
