"""Φ(Q): the numbers that stand for a distribution when a learner predicts the label."""

import numpy as np

from dippi_llm.distributions.forms import Array, Form, Probabilities
from dippi_llm.errors import InputError, suggestion

KINDS = ("auto", "probabilities", "summary", "mean", "mode")

_SUMMARY_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
# Below this a log-probability reflects a server's cut-off more than the model.
_PROBABILITY_FLOOR = 1e-6


def features_of(form: Form, kind: str) -> Array:
    if kind not in KINDS:
        raise InputError(f"There are no features called {kind!r}. {suggestion(kind, KINDS)}")
    if kind == "mean":
        return form.mean()[:, None]
    if kind == "mode":
        return _mode(form)
    if kind == "summary" or (kind == "auto" and not isinstance(form, Probabilities)):
        return np.column_stack([form.mean(), form.sd(), form.quantile(_SUMMARY_LEVELS)])
    if not isinstance(form, Probabilities):
        raise InputError(
            "A continuous distribution has no class probabilities. Use features='summary'."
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
