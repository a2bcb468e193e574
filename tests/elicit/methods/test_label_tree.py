"""The quick reading of a reply against the full one."""

import math
import random

import pytest

from dippi_llm import Prompt
from dippi_llm.elicit.chat import Source
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.methods import Logprobs, Task

TOKENS = ["1", "2", " 2", "3", "5", "10", "12", "30", "100", "4.", "-", "**", " ", "\n", "", "The"]
TOKENS += ["no", " No", "not", "yes", "YES", " yes", "y", "Ġyes", '"no', "un", " unsure", "1,"]


@pytest.mark.parametrize("prefill", [None, "It is"])
@pytest.mark.parametrize(
    "labels", [range(1, 6), range(1, 13), range(-2, 3), ["no", "yes", "unsure"]]
)
def test_the_first_token_reading_agrees_with_the_full_reading(labels, prefill):
    rng, read = random.Random(0), 0
    task = Task(Source("server", "model"), Prompt("{text}", labels, prefill=prefill), 1, {})
    for dialect in (Dialect(), Dialect(joins_digits=True), Dialect(prefill="trailing")):
        method = Logprobs(task, dialect)
        for _ in range(600):
            tokens = rng.sample(TOKENS, rng.randint(1, 8))
            weights = [rng.random() ** 6 for _ in tokens]
            total = sum(weights) * rng.choice([0.995, 1, 1.3, 30])
            logprobs = [math.log(weight / total) for weight in weights]
            logprobs[-1] = rng.choice([*[logprobs[-1]] * 10, None, -9999, 0.5])
            positions = [[tokens[0], logprobs[0], tokens, logprobs]]
            positions += rng.choice([[], [], [["", -0.1, ["", "0"], [-0.1, -2.5]]]])
            choice = {"text": tokens[0], "finish": rng.choice(["stop", "length"])}
            choice["tokens"] = positions
            if not (quick := method.read_in_bulk([{"choices": [choice]}])) or not quick.places:
                continue
            read += 1
            with pytest.raises(StopIteration) as end:
                next(method._read("", choice))
            full = end.value.value
            assert quick.values[0] == pytest.approx(full.values, rel=1e-9), choice
            assert (quick.label_mass[0], quick.unresolved[0]) == pytest.approx(
                full[1:3], rel=1e-9
            ), choice
    assert read > 30
