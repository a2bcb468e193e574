"""Labeling in rounds on the politeness slopes of Gligorić et al. (NAACL 2025), by their measure.

That is the rows times the full-data variance, over the variance that the method reports, for each
of 500 labels.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import dippi_llm as dl
from benchmarks import common
from benchmarks.random_studies import in_rounds
from benchmarks.tasks import read_q

LABELS = 500
PUBLISHED = {"hedge": 1.30, "first_person_plural": 4.19}


def run(folder: Path, term: str, learns_from: str, draws: int, seed: int) -> list[dict]:
    table = pd.read_csv(folder / "field" / "cdi_politeness.csv")
    q, formula = read_q(table), f"y ~ {term}"
    whole = smf.logit(formula, table).fit(cov_type="HC0", disp=False)
    columns = table.filter(regex="^feature_|^llm_label$|^hedge$|^first_person").columns.drop(term)
    side = {"auxiliary": [*columns], "text": "text"} if learns_from == "everything" else {}
    variances, hits = [], []
    for draw in np.random.default_rng(seed).integers(2**32, size=draws).tolist():
        rounds = dl.Labeling(
            formula, table.drop(columns="y"), q, seed=draw, family="logistic", **side
        )
        result = in_rounds(rounds, table["y"], LABELS)
        low, high = result.conf_int().loc[term]
        variances.append(result.bse[term] ** 2)
        hits.append(low <= whole.params[term] <= high)
    worth = len(table) * whole.bse[term] ** 2 / np.mean(variances) / LABELS
    known = {"term": term, "learns_from": learns_from, "published": PUBLISHED[term]}
    return [known | {"ours": worth, "coverage": np.mean(hits)}]


def main() -> None:
    options = common.arguments(__doc__, draws=100, needs_data=True).parse_args()
    jobs = [
        (options.data, term, learns_from, options.draws, options.seed)
        for term in PUBLISHED
        for learns_from in ("Q alone", "everything")
    ]
    common.show(common.in_parallel(run, jobs), "Effective sample for each label")


if __name__ == "__main__":
    main()
