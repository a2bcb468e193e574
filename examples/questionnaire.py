"""Weighted toplines and a treatment effect, from personas and 300 people's own answers.

The people are made up here, so that the truth is known.

    python examples/questionnaire.py [MODEL]
"""

import sys

import numpy as np
import pandas as pd

import dippi_llm as dl

model = sys.argv[1] if len(sys.argv) > 1 else "local"
rng, size = np.random.default_rng(0), 2000
people = pd.DataFrame({"age": rng.choice([25, 70], size), "weight": rng.uniform(1, 3, size)})
is_asked = rng.permutation(size) < 300


def question(wording: str) -> dl.Prompt:
    return dl.Prompt(
        wording + "\n{options}\nAnswer with a letter.",
        {"No": 0, "Yes": 1},
        system="You are {age} years old.",
        prefill="Answer:",
        orders=2,
    )


# 1. Toplines. The true shares are 0.5 and 0.6.
questions = {"retired": question("Are you retired?"), "votes": question("Do you vote?")}
print(dl.estimate_cost(people, questions, model))
answers = {"retired": people.age > 65, "votes": rng.random(size) < 0.6}
toplines = {}
for name, q in dl.elicit_distributions(people, questions, model).items():
    people[name] = np.where(is_asked, answers[name], np.nan)
    toplines[name] = dl.infer(f"{name} ~ 1", people, q, weights="weight")
print(dl.results_table(toplines))

# 2. Each persona is asked under both arms, and each person under one. The true effect is 0.2.
people["arm"] = np.where(is_asked, rng.integers(2, size=size), -1)
arms = pd.DataFrame({"treated": [0, 1], "cost": ["paid for by a new tax", "at no cost to you"]})
both = people.reset_index(names="person").merge(arms, how="cross")
supports = rng.random(len(both)) < 0.4 + 0.2 * both.treated
both["support"] = supports.astype(float).where(both.arm == both.treated)
q = dl.elicit_distributions(both, question("Do you support a new park, {cost}?"), model)
effect = dl.infer("support ~ treated", both, q, weights="weight", clusters="person")
print(effect.summary())
