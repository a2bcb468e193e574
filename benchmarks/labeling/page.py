"""How long a coder waits for the next text in Chromium, while `dippi label` refits."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

# From a key's press to the frame that shows the next text.
WAIT_FOR_NEXT = """key => new Promise(done => {
    const texts = document.getElementById("texts"), row = texts.dataset.row;
    const began = performance.now();
    const look = () => texts.dataset.row === row ? requestAnimationFrame(look)
        : done(performance.now() - began);
    texts.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true}));
    look();
})"""


def write_corpus(path: Path, size: int) -> np.ndarray:
    """Made-up texts of about 100 characters, with an LLM's chance of a yes. Returns the labels."""
    rng = np.random.default_rng(0)
    words = np.array(["".join(rng.choice(list("abcdefghijklmnop"), 6)) for _ in range(5000)])
    phrases = pd.Series([" ".join(rng.choice(words, 5)) for _ in range(20_000)])
    parts = [phrases.sample(size, replace=True, random_state=n).to_numpy() for n in range(3)]
    chance = rng.beta(0.4, 0.4, size)
    table = {"text": parts[0] + " " + parts[1] + " " + parts[2], "p_0": 1 - chance, "p_1": chance}
    pd.DataFrame(table).to_parquet(path)
    return (rng.random(size) < chance).astype(int)


def waits(link: str, truth: np.ndarray, labels: int, pace: float) -> tuple[list[float], int]:
    """In milliseconds, and how often the width was measured meanwhile."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(link)
        page.wait_for_selector("#texts")
        found = []
        for _ in range(labels):
            time.sleep(1 / pace)
            row = int(page.get_attribute("#texts", "data-row"))
            found.append(page.evaluate(WAIT_FOR_NEXT, str(truth[row])))
        return found, page.locator("#chart circle").count()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--labels", type=int, default=120)
    parser.add_argument("--pace", type=float, default=1.0, help="labels a second")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        truth = write_corpus(file := Path(folder) / "corpus.parquet", options.rows)
        study = [file, "--formula", "y ~ 1", "--probabilities", "p_", "--width", "0.01"]
        command, began = [sys.executable, "-m", "dippi_llm", "label", "--no-browser"], time.time()
        with subprocess.Popen([*command, *study], stdout=subprocess.PIPE, text=True) as server:
            try:
                link = server.stdout.readline().split()[-1]
                print(f"The page was up after {time.time() - began:.0f} s.")
                found, measured = waits(link, truth, options.labels, options.pace)
            finally:
                server.kill()
    median, high, worst = np.quantile(found, [0.5, 0.95, 1])
    print(f"Waits in ms: median {median:.0f}, 95% under {high:.0f}, longest {worst:.0f}.")
    print(f"Over 100 ms: {np.sum(np.array(found) > 100)}. Widths measured meanwhile: {measured}.")


if __name__ == "__main__":
    main()
