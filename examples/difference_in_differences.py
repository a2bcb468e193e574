"""Did a reform make legislators' speeches more hostile? Two-way fixed effects from 400 labels.

The speeches and the LLM's answers are made up, so the truth is known: the reform adds 0.10 to the
chance of hostility. This LLM takes the reform's new vocabulary for hostility, and so finds more.

    python examples/difference_in_differences.py
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import dippi_llm as dl

rng, size = np.random.default_rng(0), 20_000
state, year = rng.integers(50, size=size), rng.integers(2010, 2022, size=size)
reform = (state < 25) & (year >= 2016)
urban = rng.random(50)[state]
chance = 0.15 + 0.2 * urban + (year - 2010) / 100 + 0.10 * reform
hostile = rng.random(size) < chance
speeches = pd.DataFrame(
    {
        "state": state,
        "year": year,
        "urban": urban,
        "reform": reform.astype(int),
        "age": pd.Series(rng.integers(30, 80, size)).mask(rng.random(size) < 0.02),
        "hostile": pd.Series(hostile, dtype=float).where(rng.permutation(size) < 400),
    }
)
# With real texts: q = dl.elicit_distributions(speeches, prompt, model)
p = expit(7 * (hostile - 0.5) + 2.5 * reform + rng.normal(0, 1.5, size))
q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])

design = {"clusters": "state", "drop_incomplete": True}
models = {
    "Pooled": dl.infer("hostile ~ reform", speeches, q, **design),
    "Fixed effects": dl.infer("hostile ~ reform | state + year", speeches, q, **design),
    "With age": dl.infer("hostile ~ reform + age | state + year", speeches, q, **design),
}
print(dl.results_table(models, "models.tex", format="markdown", stars=True))
print(f"Trusting the LLM would give {models['Fixed effects'].llm_only.loc['reform', 'q']:.3f}.\n")

logit = dl.infer("hostile ~ reform + urban + year", speeches, q, family="logistic", **design)
effects = {
    "Odds ratio": logit.contrast(["reform", "urban", "year"]).transform("exp"),
    "Marginal effect": logit.marginal_effects(),
}
for name, effect in effects.items():
    print(dl.results_table({name: effect}))
print(dl.results_table(logit.validation()))
