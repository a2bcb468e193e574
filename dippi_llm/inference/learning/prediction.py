"""The out-of-fold prediction of a study's target, by the default learner or the user's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.inference.learning.folds import make_folds
from dippi_llm.inference.learning.learner import Learner, Stage, ridge_folds
from dippi_llm.inference.learning.readings import Features
from dippi_llm.inference.learning.sklearn import learner_inputs, predict_with_estimator
from dippi_llm.inference.learning.targets import Target, target_for
from dippi_llm.study.auxiliary import Side
from dippi_llm.study.study import Study

_ESTIMATOR_FOLDS = 10


@dataclass(frozen=True)
class Prediction:
    """`values` is (all rows, outputs), and no row's has seen a label from its own fold."""

    target: Target
    values: Array
    # The share by which the labels' part of the variance exceeds their sum of squares.
    overlap: float
    # The labeled rows' values as each of the LLM, the columns and the text joins those before it.
    # Empty when the LLM is all there is.
    stages: dict[str, Stage]


def predict_target(
    study: Study,
    qs: Sequence[Distributions],
    pilot: Array,
    learner: Any = None,
    features: Features = "auto",
    folds: Any = None,
    seed: int = 0,
) -> Prediction:
    """Studies that share a `side` share its preparation, whichever rows they have labeled."""
    target, side, labeled = target_for(study, pilot), study.side, study.design.labeled
    added = ["columns"] * bool(side.named) + ["text"] * (side.text is not None)
    if learner is None:
        fitted = Learner(target, qs, features, ridge_folds(folds, target, seed))
        values = fitted.predictions()
        # The design's own columns are nobody's addition.
        names = ["LLM", *added] if added else []
        stages = {name: fitted.on_labeled(added[done:]) for done, name in enumerate(names)}
        if not side:
            return Prediction(target, values, 0, stages)
        last = stages[added[-1]] if added else fitted.on_labeled()
        return Prediction(target, values, last.overlap, stages)

    split = make_folds(folds, study.design, seed, default=_ESTIMATOR_FOLDS)

    def with_estimator(target: Target) -> tuple[Array, Stage]:
        without_q = Learner(target, [], "auto", split)
        inputs = learner_inputs(target, qs, features)
        values = predict_with_estimator(
            learner, target, inputs, split, without_q.predictions(), seed
        )
        # The ridge regressions read the same columns and text, so their overlap stands in.
        return values, Stage(values[labeled], without_q.on_labeled().overlap)

    values, last = with_estimator(target)
    stages = {}
    if added:
        # Each stage costs the user's learner a whole refit, so columns and text share one.
        alone = target_for(replace(study, side=Side(offered=side.offered)), pilot)
        stages = {"LLM": with_estimator(alone)[1], " and ".join(added): last}
    return Prediction(target, values, last.overlap, stages)
