"""A user's scikit-learn estimator as the learner."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dippi_llm.arrays import (
    Array,
    Matrix,
    chunks,
    dense,
    largest,
    side_by_side,
)
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError
from dippi_llm.inference.learning.basis import Features, checked_features, mean_imputed
from dippi_llm.inference.learning.cross_fitting import Folds, Target, moved_toward
from dippi_llm.study.features import SparseFeatures
from dippi_llm.study.identification import MOST_CLASSES

_MOST_VALUES = 50
_MOST_AUXILIARY_INPUTS = 50
# How far toward the user's learner to move from the model without Q.
_STEPS = np.array([0, 0.25, 0.5, 0.75, 1])


def learner_inputs(
    target: Target,
    qs: Sequence[Distributions],
    features: Features,
    auxiliary: Mapping[str, SparseFeatures],
) -> Array:
    """The covariates that vary, each Q's features and failed rows, and the columns and text."""
    covariates = target.covariates
    columns = [covariates[:, largest(covariates) > -largest(-covariates)]]
    for q in qs:
        columns.append(mean_imputed(checked_features(q, features), q.failed))
        if q.failed.any():
            columns.append(1.0 * q.failed[:, None])
    columns += [_reduced(source, target.design.size) for source in auxiliary.values()]
    return side_by_side(columns)


def _reduced(source: SparseFeatures, size: int) -> Array:
    """A source's features if they are few, and otherwise their leading singular directions."""
    directions = np.eye(min(len(source.variances), _MOST_AUXILIARY_INPUTS))
    if len(source.variances) > _MOST_AUXILIARY_INPUTS:
        from sklearn.utils.extmath import randomized_svd

        reference = source.features(source.reference)
        _, _, right = randomized_svd(reference, _MOST_AUXILIARY_INPUTS, n_iter=2, random_state=0)
        directions = right.T
    return np.vstack([source.times(rows, directions) for rows in chunks(size)])


def fit_estimator(
    learner: Any, inputs: Array, values: Array, weights: Array, seed: int
) -> Callable[[Array], Array]:
    """Fit copies of `learner`, and return the function that predicts `values` from inputs."""
    from sklearn.base import clone, is_classifier
    from sklearn.utils.validation import has_fit_parameter

    inputs = dense(inputs)

    def fitted(labels: Array) -> Any:
        model = clone(learner)
        for name, value in model.get_params().items():
            if name.endswith("random_state") and value is None:
                model.set_params(**{name: seed})
        # Unweighted fitting costs some precision at most.
        if np.ptp(weights) > 1e-12 * weights.max() and has_fit_parameter(model, "sample_weight"):
            return model.fit(inputs, labels, sample_weight=weights / weights.mean())
        return model.fit(inputs, labels)

    distinct, codes = np.unique(values, axis=0, return_inverse=True)
    if len(distinct) == 1 or not inputs.shape[1]:
        return lambda new: np.tile(values.mean(axis=0), (new.shape[0], 1))
    if not is_classifier(learner):
        models = [fitted(column) for column in values.T]
        return _in_chunks(lambda new: np.column_stack([model.predict(new) for model in models]))
    most = MOST_CLASSES if values.shape[1] > 1 else _MOST_VALUES
    if len(distinct) > most or not hasattr(learner, "predict_proba"):
        raise InputError(
            "A classifier can be the learner only if it has predict_proba and the label has few "
            "classes. Pass a regressor."
        )
    model = fitted(codes.ravel())
    return _in_chunks(lambda new: model.predict_proba(new) @ distinct)


def _in_chunks(predict: Callable[[Array], Array]) -> Callable[[Matrix], Array]:
    """Not every estimator takes sparse inputs."""
    return lambda new: np.vstack([predict(dense(new[rows])) for rows in chunks(new.shape[0])])


def predict_with_estimator(
    learner: Any, target: Target, inputs: Array, folds: Folds, without_q: Array, seed: int
) -> Array:
    """Cross-fitted predictions, shrunk toward `without_q` as far as their errors call for."""
    design = target.design
    fold_of_row = folds.of_rows(design)
    free = fold_of_row == folds.count
    fold_of_row[free] = np.random.default_rng(seed).integers(folds.count, size=free.sum())
    predictions = np.empty_like(without_q)
    for fold in range(folds.count):
        train = (folds.of_labeled != fold) & design.is_drawn
        known = inputs[design.labeled[train]], target.values[train], design.label_weights[train]
        rows = fold_of_row == fold
        predictions[rows] = fit_estimator(learner, *known, seed)(inputs[rows])
    if not np.isfinite(predictions).all():
        raise InputError("The learner predicted infinite or missing values. Use another.")

    change = target.clipped(predictions) - without_q
    return moved_toward(without_q, change, _STEPS, design.labeled, fold_of_row, folds, target)
