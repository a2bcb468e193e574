"""`Spec`: what the user asked. Every function and command makes one, and it knows no data."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypedDict, TypeVar, get_args

import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.distributions.features import KINDS
from dippi_llm.errors import InputError, option, suggestion
from dippi_llm.families import Family, FamilyChoice, family_for
from dippi_llm.study.formula import Formula

Features = str | Callable[[Distributions], Any]
Function = TypeVar("Function", bound=Callable[..., Any])

METHODS = ("dippi", "dippi-3fold", "reppi", "ppi++", "ppi", "classical")
ALTERNATIVES = ("two-sided", "larger", "smaller")
_POINT_METHODS = ("reppi", "ppi++", "ppi")
_DESIGN = ("weights", "strata", "clusters", "label_probability", "target", "label_strata")


class StudyOptions(TypedDict, total=False):
    """The keywords that every function on a study takes as `infer` does."""

    family: FamilyChoice | None
    reference: Any
    annotated: str | Sequence[str] | None
    by: str | Sequence[str] | None
    subset: Any
    drop_incomplete: bool
    target: str
    weights: str | None
    strata: str | None
    clusters: str | None
    label_strata: str | None
    auxiliary: str | Sequence[str] | None
    learner: Any
    features: Features
    folds: Any


@dataclass(frozen=True, eq=False)
class Spec:
    """The fields are `infer`'s keywords. All that can be checked without data has been."""

    formula: Formula
    # None until `prepare` has seen what the outcome is.
    family: FamilyChoice | None = None
    reference: Any = None
    annotated: tuple[str, ...] | None = None
    by: tuple[str, ...] = ()
    shrink: bool = False
    # Which rows the estimate is about.
    subset: Any = None
    drop_incomplete: bool = False
    target: str = "population"
    # How rows and labels were sampled.
    weights: str | None = None
    strata: str | None = None
    clusters: str | None = None
    label_probability: str | None = None
    label_strata: str | None = None
    tuned_on: Any = None
    # The estimator, and what it learns from.
    method: str = "dippi"
    auxiliary: tuple[str, ...] = ()
    text: str | None = None
    learner: Any = None
    features: Features = "auto"
    folds: Any = None
    seed: int = 0
    alpha: float = 0.05
    alternative: str = "two-sided"

    @classmethod
    def of(
        cls,
        formula: str,
        *,
        annotated: Any = None,
        by: Any = None,
        auxiliary: Any = None,
        **keywords: Any,
    ) -> "Spec":
        """From keywords as users give them, where one column may stand for a list."""
        return cls(
            Formula(formula),
            annotated=None if annotated is None else _columns(annotated, "annotated"),
            by=_columns(by, "by"),
            auxiliary=_columns(auxiliary, "auxiliary"),
            **keywords,
        )

    def __post_init__(self) -> None:
        check_level(self.alpha, self.alternative)
        if not self.traits.has_reference and self.reference is not None:
            raise InputError(
                f"{option('reference')} applies to the logistic and multinomial families. "
                "Remove it."
            )
        if self.target not in ("population", "corpus"):
            raise InputError(f"target is 'population' or 'corpus', not {self.target!r}.")
        self._check_estimator()
        self._check_shrink()

    @property
    def traits(self) -> type[Family]:
        return family_for("linear" if self.family is None else self.family)

    @property
    def is_linear(self) -> bool:
        """Whether fixed effects can be absorbed, and the estimates of two outcomes add up."""
        return self.traits.is_least_squares and self.traits.outcome == "number"

    @property
    def takes_codes(self) -> bool:
        """Whether a row may have several classes at once, as it may where each is a share."""
        return self.traits.outcome == "classes" and self.traits.terms_are_shares

    @property
    def honours_design(self) -> bool:
        return self.method in ("dippi", "classical")

    @property
    def design_arguments(self) -> dict[str, str]:
        """Those that differ from a simple random sample's."""
        given = {name: getattr(self, name) for name in _DESIGN if getattr(self, name) is not None}
        if self.target == "population":
            del given["target"]
        return given

    def _check_estimator(self) -> None:
        method, learner = option("method", self.method), self.learner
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
        is_estimator = all(hasattr(learner, name) for name in ("fit", "predict", "get_params"))
        if learner is not None and (isinstance(learner, type) or not is_estimator):
            raise InputError(
                "learner must be a scikit-learn estimator, such as "
                f"HistGradientBoostingRegressor() with its brackets; got {learner!r}."
            )
        if self.method in _POINT_METHODS and self.features not in ("auto", "mean", "mode"):
            raise InputError(f"{method} uses a point prediction: features is 'mean' or 'mode'.")
        if self.method in ("ppi", "ppi++") and not (learner is None and self.folds is None):
            raise InputError(f"{method} has no learner and no folds. Remove them.")

    def _check_shrink(self) -> None:
        if self.shrink not in (True, False):
            raise InputError(f"shrink is True or False, not {self.shrink!r}.")
        if not self.shrink:
            return
        needs = {
            f"subgroups: name their column with {option('by')}": self.by,
            "a mean or shares: a formula such as 'y ~ 1', and the linear or shares family": (
                self.formula.is_a_mean and (self.is_linear or self.takes_codes)
            ),
            "one annotated variable: put the outcome in a column of its own": (
                self.takes_codes or len(self.annotated or ()) < 2
            ),
            f"{option('method', 'dippi')} or 'classical'": self.honours_design,
            f"independent rows, and cannot honour {option('clusters')}": self.clusters is None,
            f"the subgroups as its folds, and takes no {option('folds')}": self.folds is None,
        }
        shrink = option("shrink", True)
        for need, is_met in needs.items():
            if not is_met:
                raise InputError(f"{shrink} needs {need}. Without it, each subgroup stands alone.")


def check_level(alpha: float, alternative: str = "two-sided") -> None:
    if not isinstance(alpha, Real) or not 0 < alpha <= 0.5:
        raise InputError(
            "alpha is the error rate, above 0 and at most 0.5 (0.05 for 95% intervals); got "
            f"{alpha!r}."
        )
    if alternative not in ALTERNATIVES:
        raise InputError(f"alternative is 'two-sided', 'larger' or 'smaller', not {alternative!r}.")


def lists_keywords_of(*sources: Callable[..., Any]) -> Callable[[Function], Function]:
    """Have `help` list a function's `**options: Unpack[...]` by name, as `sources` declare them."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, gathered = signature.parameters.values()
        declared = {n: p for one in sources for n, p in inspect.signature(one).parameters.items()}
        named += [declared[name] for name in get_args(gathered.annotation)[0].__annotations__]
        function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
        return function

    return decorate


def _columns(given: Any, keyword: str) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    is_list = pd.api.types.is_list_like(given) and not isinstance(given, pd.DataFrame | Mapping)
    names = tuple(given) if is_list else (given,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{option(keyword)} takes the names of columns, as in {keyword}=['source', 'year']. "
            "Put the values in the data first."
        )
    return names
