"""`compare`: which prompt or model is worth most, in human labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.inputs import named_qs
from dippi_llm.inference.intake import through_intake
from dippi_llm.inference.learning.readings import is_words
from dippi_llm.inference.planning.pilot import Pilot, read_pilot
from dippi_llm.inference.result import check_level
from dippi_llm.inference.study.formula import level_name
from dippi_llm.inference.study.table import is_categorical

_RESAMPLES = 1000
_LONGEST_SCALE = 101


@through_intake
def compare(
    formula: str,
    data: Any,
    q: Mapping[str, Distributions] | Distributions,
    *,
    term: Any = None,
    corpus_size: float | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> pd.DataFrame:
    """Rank several Qs by their out-of-fold effective number of labels, best first.

    Only labeled rows are read, so each Q may cover just those: choose before paying for the corpus.

    Args:
        term: The coefficient or contrast to rank by. By default, the slopes' geometric mean.
        corpus_size: The texts in the full study. By default the rows of `data`, or very many if
            all of those are labeled.
        alpha: The error rate of the bootstrap interval for `effective_n`.
        options: `infer`'s family, learner, features, folds, seed, design arguments, by,
            reference, annotated, auxiliary, text, subset and drop_incomplete.

    Returns:
        A row for each name, with `effective_n`, `effective_n_low`, `effective_n_high`;
        `effective_n_mean` and `effective_n_mode`, from that one summary of Q; `agreement`,
        `correlation`, `label_mass`, `failed` and `tokens_per_row`.
    """
    check_level(alpha)
    qs = named_qs(q)
    pilot = read_pilot(formula, data, qs, corpus_size, **options)
    _, contrasts = pilot.focus(term)
    alone = pilot.squared_pulls(contrasts, [])
    units = len(alone)
    rng = np.random.default_rng(pilot.options.seed)
    resamples = rng.multinomial(units, np.full(units, 1 / units), size=_RESAMPLES)

    def worth(helped: Array, counts: Array) -> Array:
        per_label, per_text = pilot.variance_parts(alone, helped)
        labels = pilot.study.design.size
        variance = counts @ (per_label / labels + per_text / pilot.corpus_size)
        with np.errstate(divide="ignore", invalid="ignore"):
            return labels * np.exp(np.log(counts @ alone / variance).mean(axis=-1))

    rows = {}
    for name, one in pilot.qs.items():
        helped, once = pilot.squared_pulls(contrasts, [one]), np.ones(units)
        low, high = np.nanquantile(worth(helped, resamples), [alpha / 2, 1 - alpha / 2])
        from_mean = np.nan
        if not is_words(one):
            from_mean = float(worth(pilot.squared_pulls(contrasts, [one], "mean"), once))
        rows[name] = {
            "effective_n": float(worth(helped, once)),
            "effective_n_low": low,
            "effective_n_high": high,
            "effective_n_mean": from_mean,
            "effective_n_mode": float(worth(pilot.squared_pulls(contrasts, [one], "mode"), once)),
            **_match_with_labels(pilot, one),
            "label_mass": pd.Series(one.label_mass).mean(),
            "failed": int(one.failed.sum()),
            "tokens_per_row": _tokens_per_row(qs[name]),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")
    return table.sort_values("effective_n", ascending=False, kind="stable")


def _match_with_labels(pilot: Pilot, q: Distributions) -> dict[str, float]:
    """How often Q's mode is the label (NaN on different scales), and how its mean correlates."""
    labels, q = pilot.study.known_labels[~q.failed], q[~q.failed]
    agreement = correlation = np.nan
    if is_words(q) or is_categorical(labels):
        said = [level_name(label).casefold() for label in q.mode().tolist()]
        given = [level_name(label).casefold() for label in labels.tolist()]
        if set(said) & set(given):
            agreement = np.mean(np.array(said) == np.array(given))
    elif len(q):
        numbers, means = labels.to_numpy(dtype=float), q.mean()
        scale = np.unique(q.mode() if q.support is None else q.support).astype(float)
        if 1 < len(scale) <= _LONGEST_SCALE:
            # A mean of several raters agrees with the value nearest to it.
            nearest = np.abs(numbers[:, None] - scale).min(axis=1)
            if np.mean(nearest <= np.diff(scale).min() / 2) > 0.9:
                agreement = np.mean(np.abs(numbers - q.mode()) <= nearest)
        if np.ptp(numbers) > 0 and np.ptp(means) > 0:
            correlation = np.corrcoef(numbers, means)[0, 1]
    return {"agreement": float(agreement), "correlation": float(correlation)}


def _tokens_per_row(q: Distributions) -> float:
    """Cached replies count too, since the rest of the corpus will not be cached."""
    usage = q.usage
    if "total_input_tokens" not in usage:
        return np.nan
    rows = q.provenance.get("rows", len(q))
    return (usage["total_input_tokens"] + usage["total_output_tokens"]) / rows
