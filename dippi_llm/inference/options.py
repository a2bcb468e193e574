"""The choices that shape an estimator, checked before any work is done."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from dippi_llm.distributions.features import KINDS
from dippi_llm.errors import InputError, option, suggestion
from dippi_llm.inference.learning.basis import Features
from dippi_llm.inference.learning.cross_fitting import make_folds
from dippi_llm.inference.learning.sklearn import check_learner
from dippi_llm.study.spec import Question
from dippi_llm.study.study import Study

METHODS = ("dippi", "dippi-3fold", "reppi", "ppi++", "ppi", "classical")
_POINT_METHODS = ("reppi", "ppi++", "ppi")


@dataclass(frozen=True)
class Options:
    method: str = "dippi"
    learner: Any = None
    features: Features = "auto"
    folds: Any = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(
                f"There is no method {self.method!r}. {suggestion(self.method, METHODS)}"
            )
        if not callable(self.features) and self.features not in KINDS:
            raise InputError(
                f"There are no features called {self.features!r}. "
                + suggestion(self.features, KINDS)
            )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number from zero up; got {self.seed!r}.")
        if self.learner is not None:
            check_learner(self.learner)
        if self.method in _POINT_METHODS and self.features not in ("auto", "mean", "mode"):
            raise InputError(
                f"{option('method', self.method)} uses a point prediction: features is 'mean' or "
                "'mode'."
            )
        if self.method in ("ppi", "ppi++") and not (self.learner is None and self.folds is None):
            raise InputError(
                f"{option('method', self.method)} has no learner and no folds. Remove them."
            )

    def check_against(self, question: Question, study: Study, q_count: int) -> None:
        """Refuse what the method would otherwise have to ignore."""
        if self.folds is not None:
            folds = make_folds(self.folds, study.design, self.seed, default=2)
            if self.method in ("dippi-3fold", "reppi") and folds.count != 3:
                raise InputError(
                    f"{option('method', self.method)} uses exactly three folds, not {folds.count}."
                )
        if self.method in ("dippi", "classical"):
            return
        if design := question.design.given():
            raise InputError(
                f"{option('method', self.method)} assumes simple random samples, and cannot "
                f"honour {', '.join(map(option, design))}. Use "
                f"{option('method', 'dippi')} or 'classical'."
            )
        if self.method in ("ppi", "ppi++") and (study.side.named or study.side.text is not None):
            raise InputError(
                f"{option('method', self.method)} has no learner, so it cannot use "
                f"{option('auxiliary')} or {option('text')}. Remove them, or use "
                f"{option('method', 'dippi')}."
            )
        if self.method in ("ppi", "ppi++") and (q_count > 1 or study.annotates_covariate):
            raise InputError(
                f"{option('method', self.method)} takes one q, for the outcome. Use "
                f"{option('method', 'dippi')} for several, or for an annotated covariate."
            )
