"""Coverage of the default method for every family, with a good, a biased and a useless Q."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit, softmax

import dippi_llm as dl
from benchmarks import common

POPULATION = 400_000
UNLABELED = 2000
FIVE = "x1 + x2 + x3 + x4 + x5"


def expectile_score(theta: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    residuals = y - x @ theta
    return x * (np.where(residuals > 0, 0.75, 0.25) * residuals)[:, None]


@dataclass(frozen=True)
class Case:
    formula: str
    family: Any = "linear"
    labels: int = 200
    annotated: str | None = None


CASES = {
    "mean": Case("amount ~ 1"),
    "linear": Case("amount ~ x1"),
    "logistic": Case("yes ~ x1", "logistic"),
    "multinomial": Case("kind ~ x1", "multinomial"),
    "poisson": Case("count ~ x1", "poisson"),
    "shares": Case("letter ~ 1", "shares"),
    "median": Case("amount ~ 1", dl.Quantile(0.5)),
    "quantile regression": Case("amount ~ x1", dl.Quantile(0.75)),
    "own equation": Case("amount ~ x1", dl.EstimatingEquation(expectile_score)),
    "6 coefficients": Case(f"amount ~ {FIVE}", labels=100),
    "6 coefficients, logistic": Case(f"yes ~ {FIVE}", "logistic", labels=100),
    "5% prevalence": Case("rare ~ 1", labels=100),
    "5% prevalence, logistic": Case("rare ~ 1", "logistic", labels=100),
    "categorical covariate": Case("income ~ C(kind) + x1", annotated="kind"),
    "continuous covariate": Case("income ~ amount + x1", annotated="amount"),
}


@cache
def population() -> tuple[pd.DataFrame, dict[str, dl.Distributions]]:
    """Labels that depend on a covariate and on a trait of the text, which Q sees imperfectly."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(POPULATION, 5)), columns=FIVE.split(" + "))
    trait = 0.5 * table["x1"].to_numpy() + rng.normal(size=POPULATION)
    latent = trait + (0.4 + 0.2 * np.abs(table["x1"].to_numpy())) * rng.normal(size=POPULATION)
    table = table.assign(
        amount=latent,
        yes=(rng.random(POPULATION) < expit(2.5 * trait)).astype(float),
        kind=np.digitize(latent, [-0.6, 0.7]),
        count=rng.poisson(np.exp(0.5 + 0.5 * trait)),
        rare=(latent > np.quantile(latent, 0.95)).astype(float),
    )
    # As numbers, the classes would be taken for some of Q's, and the others would get shares too.
    table["letter"] = np.array(["a", "b", "c"])[table["kind"]]
    table["income"] = 0.5 * latent + table["kind"] + table["x1"] + rng.normal(size=POPULATION)
    seen = {
        "good": trait + 0.2 * rng.normal(size=POPULATION),
        "biased": 0.7 * trait
        + 1
        - 0.4 * table["x1"].to_numpy()
        + 0.4 * rng.normal(size=POPULATION),
        "noise": rng.normal(size=POPULATION),
    }
    return table, {
        name: dl.Distributions.from_probabilities(
            softmax(-3 * (values[:, None] - np.arange(-2, 3)) ** 2, axis=1), range(-2, 3)
        )
        for name, values in seen.items()
    }


@cache
def truth(name: str) -> np.ndarray:
    """The population's coefficients, computed without dippi_llm."""
    table, case = population()[0], CASES[name]
    if case.family == "shares":
        return table["letter"].value_counts(normalize=True).sort_index().to_numpy()
    if isinstance(case.family, dl.Quantile):
        return smf.quantreg(case.formula, table).fit(case.family.level).params.to_numpy()
    if isinstance(case.family, dl.EstimatingEquation):
        fit = smf.ols(case.formula, table).fit()
        for _ in range(10):
            fit = smf.wls(case.formula, table, weights=np.where(fit.resid > 0, 0.75, 0.25)).fit()
        return fit.params.to_numpy()
    if case.family == "linear":
        return smf.ols(case.formula, table).fit().params.to_numpy()
    model = {"logistic": smf.logit, "multinomial": smf.mnlogit, "poisson": smf.poisson}[case.family]
    return model(case.formula, table).fit(disp=False).params.to_numpy().T.ravel()


def results(name: str, quality: str, draws: int, seed: list[int]) -> list[dl.Result]:
    """One result a draw, less the draws that are refused (constant labels, separation)."""
    (table, qs), case, rng = population(), CASES[name], np.random.default_rng(seed)
    found = []
    for _ in range(draws):
        data, rows = common.draw(table, case.labels + UNLABELED, rng)
        data = common.keep_labels(data, case.labels, case.annotated or case.formula.split()[0])
        try:
            found.append(dl.infer(case.formula, data, qs[quality][rows], family=case.family))
        except dl.InputError:
            continue
    return found


def run(name: str, quality: str, draws: int, seed: list[int]) -> list[dict]:
    found = results(name, quality, draws, seed)
    ours = common.scores([common.limits(result) for result in found], truth(name))
    alone = common.scores([common.limits(result.classical) for result in found], truth(name))
    record = {
        "case": name,
        "q": quality,
        "coverage": ours["coverage"].mean(),
        "lowest": ours["coverage"].min(),
        "highest": ours["coverage"].max(),
        "width": common.geometric_mean(ours["width"] / alone["width"]),
        "efficiency": common.geometric_mean(alone["mse"] / ours["mse"]),
        "labeled_only_coverage": alone["coverage"].mean(),
        "refused_draws": draws - len(found),
    }
    return [record]


def naive_bias() -> pd.DataFrame:
    """What the biased Q's mode gives when it is used as the covariate itself."""
    table, qs = population()
    mode = qs["biased"].mode()
    guessed = table.assign(amount=mode, kind=np.digitize(mode, [-0.6, 0.7]))
    parts = {}
    for name, case in CASES.items():
        if case.annotated:
            naive = smf.ols(case.formula, guessed).fit().params
            parts[name] = pd.DataFrame({"truth": truth(name), "LLM's labels": naive})
    return pd.concat(parts)


def main() -> None:
    options = common.arguments(__doc__, draws=1000).parse_args()
    pairs = [(name, quality) for name in CASES for quality in population()[1]]
    jobs = [(*pair, options.draws, [options.seed, number]) for number, pair in enumerate(pairs)]
    table = common.in_parallel(run, jobs).set_index(["case", "q"])
    common.show(table, "Mean, lowest and highest coverage over terms; width against labeled only")
    common.show(naive_bias(), "An annotated covariate, taken from the biased Q at face value")


if __name__ == "__main__":
    main()
