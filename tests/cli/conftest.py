import json
import shlex
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dippi_llm.cli import main

TONES = ["awful and cheap", "a bit dull", "so-so", "great", "perfect, I love it"]


class Run:
    def __init__(self, outcome):
        self.status, self.out, self.err = outcome.exit_code, outcome.stdout, outcome.stderr

    @cached_property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def matches(self, *results):
        expected = pd.concat([result.tidy() for result in results], ignore_index=True)
        found = pd.DataFrame(self.json).astype({"effective_n": float})
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
        return True

    def refused(self, *phrases):
        assert (self.status != 0, self.out) == (True, "")
        assert self.err.count("Error:") == 1
        assert [phrase for phrase in phrases if phrase not in self.err] == [], self.err
        return True


@pytest.fixture
def dippi(tmp_path, monkeypatch):
    """Run a command line in the test's folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    return lambda line: Run(CliRunner().invoke(main, shlex.split(line), catch_exceptions=False))


@pytest.fixture
def truth():
    """Made-up reviews with every row's stars, and probabilities that lean toward them."""
    rng, size = np.random.default_rng(0), 160
    stars = rng.integers(1, 6, size)
    seen = np.clip(stars + rng.integers(-1, 2, size), 1, 5)
    table = pd.DataFrame(
        {
            "review": [f"{'=' * (n % 9 == 0)}{TONES[s - 1]} ({n})" for n, s in enumerate(seen)],
            "stars": stars.astype(float),
            "age": rng.integers(18, 80, size),
            "shop": rng.choice(["north", "south"], size),
            "weight": rng.uniform(0.5, 2, size).round(2),
        }
    )
    p = np.exp(-((np.arange(1, 6) - seen[:, None] - rng.normal(0, 0.3, (size, 1))) ** 2))
    table[[f"p_{k}" for k in range(1, 6)]] = (p / p.sum(axis=1, keepdims=True)).round(6)
    return table


@pytest.fixture
def reviews(truth, tmp_path):
    """The reviews with the stars of 80 rows, also saved as reviews.csv."""
    table = truth.assign(stars=truth.stars.where(truth.index % 2 == 0))
    table.to_csv(tmp_path / "reviews.csv", index=False)
    return table
