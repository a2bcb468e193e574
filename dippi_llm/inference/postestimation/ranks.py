"""Differences of pairs, and the sets of ranks that follow from them (Mogstad et al. 2024)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError, option
from dippi_llm.inference.fitted import Fitted
from dippi_llm.inference.postestimation.contrasts import pairs_within


def differences(fitted: Fitted) -> Fitted:
    if not (contests := fitted.comparable_subgroups() or fitted.comparable_terms()):
        raise InputError(
            f"differences() compares subgroups. Pass {option('by')} to infer, or use contrast()."
        )
    pairs = fitted.combined(pairs_within(contests, fitted.terms))
    shown_at = np.argsort(fitted.display_order)[[contest[0] for contest in contests]]
    each = np.repeat(shown_at, len(pairs.terms) // len(contests))
    return replace(pairs, display_order=np.argsort(each, kind="stable"))


def rank_table(fitted: Fitted, alpha: float, ascending: bool) -> pd.DataFrame:
    """A term's best rank counts those surely ahead of it, and its worst those surely behind."""
    contests = fitted.comparable_terms() or fitted.comparable_subgroups()
    if not contests:
        raise InputError(
            "ranks() needs estimates of one kind, such as the means from 'score ~ 1' with "
            f"{option('by', 'system')}, shares, or strengths. After a regression, rank the levels "
            "of a variable with predict('system').ranks()."
        )
    pairs = fitted.combined(pairs_within(contests, fitted.terms)).adjusted("max-t")
    low, high = pairs.interval(alpha, "two-sided")
    first, second = (high < 0, low > 0) if not ascending else (low > 0, high < 0)
    estimates, tables, done = fitted.estimate.reported, [], 0
    for contest in contests:
        count = len(contest)
        earlier, later = np.triu_indices(count, 1)
        own, done = slice(done, done + len(later)), done + len(later)
        is_ahead = np.zeros((count, count), dtype=bool)
        is_ahead[earlier, later], is_ahead[later, earlier] = first[own], second[own]
        table = pd.DataFrame({"estimate": estimates[contest]}, [fitted.terms[k] for k in contest])
        table["rank"] = table["estimate"].rank(method="min", ascending=ascending).astype("Int64")
        table["best_rank"] = 1 + is_ahead.sum(axis=0)
        table["worst_rank"] = count - is_ahead.sum(axis=1)
        tables.append(table.sort_values("rank", kind="stable"))
    return pd.concat(tables).rename_axis("term")
