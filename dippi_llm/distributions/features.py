"""Φ(Q): the numbers that stand for a distribution when a learner predicts the label."""

import numpy as np

from dippi_llm.distributions.forms import Array, Form, Probabilities
from dippi_llm.errors import InputError, option, suggestion

KINDS = ("auto", "probabilities", "summary", "mean", "mode", "fpca")

_SUMMARY_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
# Below this a log-probability reflects a server's cut-off more than the model.
_PROBABILITY_FLOOR = 1e-6
_GRID_LEVELS = (np.arange(40) + 0.5) / 40
_MOST_COMPONENTS, _EXPLAINED = 10, 0.999
_ROWS_AT_ONCE = 10_000


def features_of(form: Form, kind: str) -> Array:
    if kind not in KINDS:
        raise InputError(f"There are no features called {kind!r}. {suggestion(kind, KINDS)}")
    if kind == "mean":
        return form.mean()[:, None]
    if kind == "mode":
        return _mode(form)
    if kind == "fpca":
        return _principal_components(form)
    if kind == "summary" or (kind == "auto" and not isinstance(form, Probabilities)):
        return np.column_stack([form.mean(), form.sd(), form.quantile(_SUMMARY_LEVELS)])
    if not isinstance(form, Probabilities):
        raise InputError(
            "A continuous distribution has no class probabilities. Use "
            f"{option('features', 'summary')}."
        )
    if kind == "probabilities":
        return form.probabilities[:, :-1].copy()
    mean = [form.mean()] if form.is_numeric else []
    return np.column_stack([*mean, form.probabilities, centred_logs(form.probabilities)])


def centred_logs(probabilities: Array) -> Array:
    """Log-probabilities less their row's average: where a near one-hot Q keeps its signal."""
    logs = np.log(np.maximum(probabilities, _PROBABILITY_FLOOR))
    width = logs.shape[1]
    logs -= (logs @ np.full(width, 1 / width))[:, None]
    return logs


def _mode(form: Form) -> Array:
    if isinstance(form, Probabilities) and not form.is_numeric:
        indicators = np.eye(len(form.support))[form.probabilities.argmax(axis=1), :-1]
        return np.where(form.failed()[:, None], np.nan, indicators)
    return form.mode()[:, None]


def _principal_components(form: Form) -> Array:
    """Scores on the main ways in which the batch's CDFs differ; for words, its probabilities.

    The CDFs are read at the quantiles of all distributions pooled, so that neither the units nor
    a long tail matter.
    """
    usable = np.flatnonzero(~form.failed())
    if not len(usable):
        return np.full((len(form), 1), np.nan)
    sample = form.take(usable[:: len(usable) // _ROWS_AT_ONCE + 1])
    grid = None
    if not isinstance(form, Probabilities):
        grid = np.quantile(sample.quantile(_GRID_LEVELS), _GRID_LEVELS, method="lower")

    def curves(part: Form) -> Array:
        if not isinstance(part, Probabilities):
            assert grid is not None
            return np.column_stack([part.cdf(np.full(len(part), point)) for point in grid])
        if not part.is_numeric:
            return part.probabilities
        return np.cumsum(part.probabilities[:, np.argsort(part.support)], axis=1)

    seen = curves(sample)
    mean = seen.mean(axis=0)
    _, sizes, directions = np.linalg.svd(seen - mean, full_matrices=False)
    explained = np.cumsum(sizes**2)
    count = min(int(np.searchsorted(explained, _EXPLAINED * explained[-1])) + 1, _MOST_COMPONENTS)
    directions = directions[:count].T
    # A lower CDF is a higher label, so that the first score usually rises with the mean.
    directions = directions * -np.sign(directions[np.abs(directions).argmax(axis=0), range(count)])
    scores = np.full((len(form), count), np.nan)
    for start in range(0, len(usable), _ROWS_AT_ONCE):
        rows = usable[start : start + _ROWS_AT_ONCE]
        scores[rows] = (curves(form.take(rows)) - mean) @ directions
    return scores
