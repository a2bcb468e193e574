"""Leaderboards from an LLM judge and a few human ratings: first scores, then preferences.

The systems and the judge are made up, so the true order is known. It is alphabetical, but the judge
overrates the system called wordy.

    python examples/rank_systems.py
"""

import numpy as np
import pandas as pd
from scipy.special import softmax

import dippi_llm as dl

rng = np.random.default_rng(0)
QUALITY = pd.Series({"atlas": 0.8, "birch": 0.7, "cedar": 0.3, "delta": 0.0, "wordy": -0.4})
FAVOUR = pd.Series({"wordy": 1.4}).reindex(QUALITY.index, fill_value=0)


def judged(seen: np.ndarray, centres: list[float], answers: list) -> dl.Distributions:
    """With real texts: dl.elicit_distributions(data, "judge_rubric" or "pairwise", model)."""
    noisy = seen + rng.normal(0, 0.4, len(seen))
    p = softmax(-2 * (noisy[:, None] - centres) ** 2, axis=1)
    return dl.Distributions.from_probabilities(p, answers)


# Every system answers the same 600 items, and people rate 300 of the 3,000 answers.
scores = pd.MultiIndex.from_product([range(600), QUALITY.index], names=["item", "system"])
scores = scores.to_frame(index=False)
merit = 3 + QUALITY[scores.system].to_numpy() + rng.normal(0, 0.6, 600)[scores.item]
merit += rng.normal(0, 0.6, len(scores))
scores["rating"] = np.where(rng.permutation(len(scores)) < 300, merit.round().clip(1, 5), np.nan)
q = judged(merit + FAVOUR[scores.system].to_numpy(), [1, 2, 3, 4, 5], [1, 2, 3, 4, 5])

means = dl.infer("rating ~ 1", scores, q, by="system", clusters="item")
print(dl.results_table(means, ranks=True))
print("The judge alone:", means.llm_only.round(2), "", sep="\n")
print(means.differences().adjust().summary(), end="\n\n")

# Pairs of systems meet 4,000 times, and people decide 400 of the meetings.
met = np.array([rng.choice(QUALITY.index, 2, replace=False) for _ in range(4000)])
pairs = pd.DataFrame(met, columns=["model_a", "model_b"])
lead = QUALITY[met[:, 0]].to_numpy() - QUALITY[met[:, 1]].to_numpy() + rng.logistic(0, 0.7, 4000)
winner = np.array(["b", "tie", "a"])[np.digitize(lead, [-0.3, 0.3])]
pairs["winner"] = pd.Series(winner).where(rng.permutation(4000) < 400)
slant = FAVOUR[met[:, 0]].to_numpy() - FAVOUR[met[:, 1]].to_numpy()
q = judged(lead + slant, [0.6, 0, -0.6], ["first", "tie", "second"])

boards = {
    family: dl.infer("winner ~ model_a + model_b", pairs, q, family=family)
    for family in ("bradley-terry", "win-rate")
}
print(dl.results_table(boards, ranks=True))
print(dl.results_table(boards["bradley-terry"].validation()))
