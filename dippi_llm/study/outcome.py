"""Choosing the family, and coding the outcome as that family needs it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError, either, listing, option, suggestion
from dippi_llm.families.base import Family
from dippi_llm.families.custom import CustomFamily, EstimatingEquation
from dippi_llm.families.glm import Linear, Logistic, Multinomial, Poisson, PoissonWithOffset, Shares
from dippi_llm.families.ordinal import Ordinal
from dippi_llm.families.pairwise import BradleyTerry, WinRate
from dippi_llm.families.quantile import Quantile, SmoothedQuantile
from dippi_llm.study.formula import level_name
from dippi_llm.study.regressors import PAIRWISE, Regressors
from dippi_llm.study.table import is_categorical
from dippi_llm.study.variables import Scale, code_indicators, holds_codes

FamilyChoice = str | Quantile | EstimatingEquation

_NAMES = ("linear", "logistic", "multinomial", "ordinal", "poisson", "shares", *PAIRWISE)
_MOST_CLASSES = 200
# More numbers than this, nearly all different, are measurements.
_MOST_NUMBERS = 50


@dataclass(frozen=True)
class Outcome:
    """`values` has one column of numbers, or an indicator column for each of `classes`."""

    values: Array
    classes: list[Any] | None = None
    reference: Any = None
    # Of a number's scale, where that is known.
    ends: tuple[float, ...] = ()
    # Whether a row may have any number of the classes.
    are_codes: bool = False


def check_family(family: FamilyChoice, reference: Any) -> None:
    if not isinstance(family, Quantile | EstimatingEquation) and family not in _NAMES:
        others = either(
            "Quantile(level) and EstimatingEquation(score) are families too",
            "For a quantile, write quantile:0.9",
        )
        raise InputError(f"There is no family {family!r}. {suggestion(family, _NAMES)} {others}.")
    if reference is not None and family not in ("logistic", "multinomial"):
        raise InputError(
            f"{option('reference')} applies to the logistic and multinomial families. Remove it."
        )


def code_outcome(values: pd.Series, family: FamilyChoice, reference: Any, scale: Scale) -> Outcome:
    check_family(family, reference)
    if family == "shares" and holds_codes(values, scale.qs):
        return Outcome(*code_indicators(values, scale.qs), are_codes=True)
    if family == "shares":
        classes = scale.with_unseen(classes_of(values))
        if len(classes) > 1:
            return Outcome(indicators(values, classes), classes)
    is_boundable = family == "linear" and _holds_numbers(values) and scale.ends(_numbers(values))
    if values.nunique() == 1 and not is_boundable:
        raise InputError(
            f"The labels are constant: every {values.name!r} is {listing(values.iloc[:1])}, so "
            "their spread cannot be estimated. Label more rows, until another value turns up. For "
            'a bound on the other values\' share, use "I(label != value) ~ 1" and no family.'
        )
    if family in PAIRWISE:
        return Outcome(_numbers(values)[:, None], ends=(0.0, 1.0))
    if family == "ordinal":
        classes = _ordered_classes(values, scale)
        return Outcome(indicators(values, classes), classes)
    if family in ("logistic", "multinomial"):
        return _code_classes(values, family, reference)
    numbers = _numbers(values)
    if family == "poisson" and numbers.min() < 0:
        raise InputError(
            f"The Poisson family needs counts, but {values.name!r} holds {numbers.min():g}. Make "
            f"codes for 'missing' NaN, or use {option('family', 'linear')}."
        )
    return Outcome(numbers[:, None], ends=scale.ends(numbers))


def make_family(
    choice: FamilyChoice,
    outcome: Outcome,
    regressors: Regressors,
    x: Array,
    y: Array,
    weights: Array,
) -> Family:
    """The family for labeled rows `x` and `y`."""
    has_slopes = regressors.base_columns != ["Intercept"]
    if regressors.has_offset and choice != "poisson":
        raise InputError(
            f"offset() is for {option('family', 'poisson')}. In a linear regression, subtract it "
            "on the left: 'I(y - z) ~ x'."
        )
    if isinstance(choice, Quantile):
        return SmoothedQuantile(choice.level, x, y, weights, has_slopes)
    if isinstance(choice, EstimatingEquation):
        custom = CustomFamily(choice, regressors.base_columns, regressors.groups)
        custom.examine(x, y, weights)
        return custom
    classes = [level_name(level) for level in outcome.classes or []]
    if choice == "multinomial":
        return Multinomial(classes)
    if choice == "shares":
        if has_slopes:
            raise InputError(
                f"{option('family', 'shares')} takes a formula such as 'y ~ 1'. Use "
                f"{option('by')} for shares in subgroups, or {option('family', 'multinomial')} "
                "for a regression."
            )
        return Shares(classes)
    if choice == "ordinal":
        if regressors.base_columns[0] != "Intercept":
            raise InputError(
                "The ordinal family's cut points need the intercept. Remove the '0 +'."
            )
        is_intercept = np.array(regressors.base_columns * len(regressors.groups)) == "Intercept"
        return Ordinal(classes, is_intercept)
    if choice == "bradley-terry":
        return BradleyTerry(len(regressors.base_columns), len(regressors.groups))
    if regressors.has_offset:
        return PoissonWithOffset()
    if choice == "win-rate":
        return WinRate()
    if choice == "logistic":
        return Logistic()
    return Poisson() if choice == "poisson" else Linear()


def classes_of(values: pd.Series) -> list[Any]:
    """The distinct labels, in order."""
    classes = values.astype("category").cat.remove_unused_categories().cat.categories.tolist()
    is_measured = _holds_numbers(values) and len(classes) > max(_MOST_NUMBERS, len(values) * 0.9)
    if len(classes) > _MOST_CLASSES or is_measured:
        raise InputError(
            f"{values.name!r} has {len(classes)} different values, too many to be classes. Merge "
            "them, or treat it as a number."
        )
    return classes


def indicators(values: Any, classes: list[Any]) -> Array:
    codes, distinct = pd.factorize(np.asarray(values, dtype=object), use_na_sentinel=False)
    return np.column_stack([distinct == label for label in classes]).astype(float)[codes]


def _code_classes(values: pd.Series, family: FamilyChoice, reference: Any) -> Outcome:
    if family == "logistic" and reference is None:
        # A share of raters between 0 and 1 is a label too.
        if _holds_numbers(values) and values.astype(float).between(0, 1).all():
            return Outcome(_numbers(values)[:, None])
        raise InputError(
            f"The logistic family needs labels of 0 and 1, but {values.name!r} holds "
            f"{listing(values.unique())}. With two classes, name the one that counts as 0 with "
            f"{option('reference')}; with more, use {option('family', 'multinomial')}."
        )
    classes = classes_of(values)
    if family == "logistic" and len(classes) != 2:
        raise InputError(
            f"The logistic family needs two classes, but {values.name!r} holds "
            f"{listing(classes)}. Use {option('family', 'multinomial')}."
        )
    names = [level_name(label) for label in classes]
    if reference is not None and reference not in classes and reference not in names:
        raise InputError(
            f"No row has the class {option('reference', reference)}. {suggestion(reference, names)}"
        )
    position = (
        0 if reference is None else (classes if reference in classes else names).index(reference)
    )
    reference = classes.pop(position)
    return Outcome(indicators(values, classes), classes, reference)


def _ordered_classes(values: pd.Series, scale: Scale) -> list[Any]:
    classes = classes_of(values)
    if _holds_numbers(values) or values.cat.ordered:
        return classes
    if not scale.has_own_order(classes):
        raise InputError(
            f"The order of {listing(classes)} in {values.name!r} is not known. Code them as "
            "numbers, list them in order in the prompt, or make the column an ordered Categorical."
        )
    return [label for label in scale.offered(classes) if label in classes]


def _holds_numbers(values: pd.Series) -> bool:
    dtype = values.cat.categories.dtype if is_categorical(values) else values.dtype
    return pd.api.types.is_numeric_dtype(dtype)


def _numbers(values: pd.Series) -> Array:
    if _holds_numbers(values):
        return values.to_numpy(dtype=float)
    distinct = pd.Series(values.unique(), dtype=object)
    words = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    remedy = (
        "Convert the column with pandas.to_numeric, leaving unlabeled rows missing"
        if len(words) < len(distinct)
        else f"Map the words to numbers, or use {option('family', 'shares')} or 'multinomial'"
    )
    raise InputError(
        f"The labels in {values.name!r} are typed as text "
        f"({listing(words if len(words) else distinct)}), and this family needs numbers. {remedy}."
    )
