"""What statsmodels, scikit-learn and pandas make of a fully labeled study from studies.py.

Weights are whole numbers, so each row is simply repeated that often.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn import metrics
from statsmodels.genmod.families import Binomial, Gaussian, Poisson
from statsmodels.miscmodels.ordinal_model import OrderedModel

from tests.support.studies import TOPICS, label_in_formula

SHOPS = ["east", "north", "south"]
GLMS = {"linear": Gaussian, "logistic": Binomial, "poisson": Poisson}


def population(study):
    """The rows that the estimates are about, with the `label` and the `llm`'s answer."""
    rows = study.table.assign(label=study.true_labels(), llm=_llm_answers(study))
    return rows[study.in_subset() & study.is_complete() & ~study.unreadable]


def expected_estimates(study):
    """By the name of a result, a Series of its terms."""
    features, rows = study.features, population(study)
    if features.weights:
        rows = rows.loc[rows.index.repeat(rows.weight)].reset_index(drop=True)
    groups = {"": rows}
    if features.subgroups:
        groups = {f" | sex={sex}": own for sex, own in rows.groupby("sex")}
    by_group = {suffix: _estimates(features, own) for suffix, own in groups.items()}
    expected = {
        name: pd.concat([own[name].add_suffix(suffix) for suffix, own in by_group.items()])
        for name in next(iter(by_group.values()))
    }
    estimates = expected["estimate"]
    if features.subgroups:
        men, women = (own["estimate"] for own in by_group.values())
        expected["differences"] = (women - men).add_suffix(" | sex=woman - sex=man")
    elif features.family == "shares":
        pairs = combinations(TOPICS, 2)
        expected["differences"] = pd.Series(
            {f"{b} - {a}": estimates[b] - estimates[a] for a, b in pairs}
        )
    return expected | {
        "labeled only": estimates,
        "transform": np.exp(estimates),
        "validation": _validation(features, rows),
    }


def expected_standard_errors(study):
    """Of a GLM's coefficients, by the textbook's linearisation with Stata's small-sample factor."""
    features, table, rows = study.features, study.table, population(study)
    x = _matrix(features, rows)
    if features.subgroups:
        parts = [
            x.mul(rows.sex == sex, axis=0).add_suffix(f" | sex={sex}") for sex in set(rows.sex)
        ]
        x = pd.concat(parts, axis=1)
    y = rows.income if features.kind == "covariate" else rows.label
    weights = rows.weight if features.weights else None
    model = sm.GLM(y, x, GLMS[features.family](), var_weights=weights)
    theta = model.fit(tol=1e-12).params.to_numpy()
    influence = model.score_obs(theta, scale=1) @ np.linalg.inv(model.hessian(theta, scale=1))
    # Rows outside the population were sampled too, and add nothing to their unit's total.
    influence = pd.DataFrame(influence, x.index, x.columns).reindex(table.index, fill_value=0)
    units = [table.region * features.strata, table.school if features.clusters else table.index]
    by_stratum = influence.groupby(units).sum().groupby(level=0)
    variances = by_stratum.var().mul(by_stratum.size(), axis=0).sum()
    if not features.clusters:
        # HC1 on the population's rows, as if the table had no others.
        variances *= len(x) / (len(x) - 1) * (len(table) - 1) / len(table)
    return np.sqrt(variances * (len(x) - 1) / (len(x) - x.shape[1]))


def _llm_answers(study):
    if isinstance(study.q, dict):
        applies = np.column_stack([study.q[code].mean() > 0.5 for code in TOPICS])
        return ["; ".join(np.array(TOPICS)[row]) for row in applies]
    return study.q.mean() if _is_quantity(study.features) else study.q.mode()


def _is_quantity(features):
    return features.kind in ("amount", "count") or label_in_formula(features).startswith("mean")


def _estimates(features, rows):
    params, predict = _fit(features, rows)
    found = {"estimate": params, "LLM only": _fit(features, rows.assign(label=rows.llm))[0]}
    if not features.covariates:
        return found

    def average(name, **values):
        means = pd.DataFrame(predict(rows.assign(**values))).mean()
        return means.set_axis([f"{one}:{name}" if len(means) > 1 else name for one in means.index])

    slope = (average("age", age=rows.age + 1e-3) - average("age", age=rows.age - 1e-3)) / 2e-3
    effects, ratios = [slope], [average("age", age=rows.age + 1) / average("age")]
    for shop in SHOPS[1:] if "shop" in features.covariates else ():
        there, east = (average(f"shop: {shop} vs east", shop=one) for one in (shop, "east"))
        effects.append(there - east)
        ratios.append(there / east)
    return found | {
        "predictions": pd.concat([average(f"age={age}", age=age) for age in (30, 60)]),
        "marginal effects": pd.concat(effects),
        "risk ratios": pd.concat(ratios),
    }


def _matrix(features, rows):
    x = pd.DataFrame(index=rows.index)
    if features.family != "ordinal":
        x["Intercept"] = 1.0
    if features.kind == "covariate":
        x[label_in_formula(features)] = rows.label
    if "age" in features.covariates:
        x["age"] = rows.age
    for shop in SHOPS[1:] if "shop" in features.covariates else ():
        x[f"shop[T.{shop}]"] = rows.shop == shop
    if features.fixed_effects:
        x = x.join(pd.get_dummies(rows.wave, prefix="wave", drop_first=True))
    return x.astype(float)


def _fit(features, rows):
    """The coefficients, and a function from rows to their predictions."""
    family, x = features.family, _matrix(features, rows)
    y = rows.income if features.kind == "covariate" else rows.label
    if family == "shares":
        return y.str.get_dummies("; ")[TOPICS].mean(), None
    if family == "ordinal":
        return _ordinal(features, x, y)
    if family == "multinomial":
        classes = ["price", "delay", "staff"]
        fit = sm.MNLogit(y.map(classes.index), x).fit(disp=0)
        params = pd.concat([fit.params[k].add_prefix(f"{classes[k + 1]}:") for k in (0, 1)])
        return params, lambda new: fit.predict(_matrix(features, new)).set_axis(classes, axis=1)
    if family == "quantile":
        fit = sm.QuantReg(y, x).fit(0.6, p_tol=1e-4)
    else:
        fit = sm.GLM(y, x, GLMS[family]()).fit(tol=1e-12)
    params = fit.params.filter(regex="age|shop") if features.fixed_effects else fit.params
    return params, lambda new: fit.predict(_matrix(features, new))


def _ordinal(features, x, y):
    cuts = [f"{k}/{k + 1}:Intercept" for k in range(1, 5)]
    if x.columns.empty:
        below = y.value_counts(normalize=True).sort_index().cumsum().to_numpy()[:-1]
        return pd.Series(np.log(below / (1 - below)), cuts), None
    model = OrderedModel(y.to_numpy(), x.to_numpy(), distr="logit")
    theta = model.fit(method="newton", disp=0, skip_hessian=True).params
    params = [*theta[: x.shape[1]], *model.transform_threshold_params(theta)[1:-1]]

    def predict(new):
        chances = model.predict(theta, _matrix(features, new).to_numpy())
        return pd.DataFrame(chances, columns=range(1, 6))

    return pd.Series(params, [*x.columns, *cuts]), predict


def _validation(features, rows):
    true, said = rows.label, rows.llm
    if _is_quantity(features):
        return pd.Series(
            {
                "mean error": (said - true).mean(),
                "mean absolute error": metrics.mean_absolute_error(true, said),
                "root mean squared error": metrics.root_mean_squared_error(true, said),
                "correlation": true.corr(said),
            }
        )
    if features.kind == "several topics":
        true, said = (one.str.get_dummies("; ")[TOPICS].to_numpy() for one in (true, said))
        names = TOPICS
        kappa = np.mean([*map(metrics.cohen_kappa_score, true.T, said.T)])
    else:
        true, said = (
            np.asarray(one, str if features.kind == "topic" else int) for one in (true, said)
        )
        names, kappa = np.unique(true), metrics.cohen_kappa_score(true, said)
    found = {"overall | accuracy": metrics.accuracy_score(true, said), "overall | kappa": kappa}
    by_class = metrics.precision_recall_fscore_support(true, said)[:3]
    for measure, values in zip(["precision", "recall", "F1"], by_class, strict=True):
        found |= {f"{name} | {measure}": one for name, one in zip(names, values, strict=True)}
        found[f"overall | {measure}"] = values.mean()
    return pd.Series(found)
