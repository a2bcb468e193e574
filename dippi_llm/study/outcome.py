"""Coding the outcome as its family needs it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.spelling import match_classes
from dippi_llm.errors import InputError, listing, option, recorded_warnings, suggestion
from dippi_llm.study.formula import level_name
from dippi_llm.study.identification import MOST_CLASSES
from dippi_llm.study.spec import Spec
from dippi_llm.study.table import is_categorical
from dippi_llm.study.variables import Variable

# More numbers than this, nearly all different, are measurements, and more words are free text.
_MOST_NUMBERS, _MOST_WORDS = 50, 200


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
    # The lowest and highest possible mean, also where labels would hardly reach them.
    scale: tuple[float, ...] = ()


def code_outcome(values: pd.Series, variable: Variable, spec: Spec) -> Outcome:
    family = spec.traits
    if spec.takes_codes:
        check_family(variable, spec)
    if spec.takes_codes and variable.holds_codes(values):
        return Outcome(*variable.code_indicators(values), are_codes=True)
    if spec.takes_codes and len(classes := variable.with_unseen(classes_of(values))) > 1:
        return Outcome(indicators(values, classes), classes)
    is_mean = spec.is_linear and _holds_numbers(values)
    if values.nunique() == 1 and not (is_mean and variable.ends(_numbers(values))):
        raise InputError(
            f"The labels are constant: every {values.name!r} is {listing(values.iloc[:1])}, so "
            "their spread cannot be estimated. Label more rows, until another value turns up. For "
            'a bound on the other values\' share, use "I(label != value) ~ 1" and no family.'
        )
    if family.outcome == "preference":
        return Outcome(_numbers(values)[:, None], ends=(0.0, 1.0))
    if family.outcome == "ordered classes":
        classes = _ordered_classes(values, variable)
        return Outcome(indicators(values, classes), classes)
    if family.has_reference:
        return _code_classes(
            values, family.outcome == "binary", variable.spelled(spec.reference, values)
        )
    numbers = _numbers(values)
    family.check_outcome(numbers, str(values.name))
    return Outcome(numbers[:, None], ends=variable.ends(numbers), scale=variable.scale(numbers))


def check_family(variable: Variable, spec: Spec) -> None:
    """Refuse a family that could not take the labels, before there are any."""
    if spec.formula.bare_outcome != variable.name:
        return
    if spec.takes_codes and not spec.formula.is_a_mean:
        raise InputError(
            f"{variable.name!r} holds classes, typed as text or named by codes. Their shares take "
            f"a formula such as 'y ~ 1'. Use {option('by')} for shares in subgroups, or "
            f"{option('family', 'multinomial')} for a regression; if they are points on a scale, "
            "'ordinal' or 'linear'."
        )
    if not variable.codes and all(one.is_codebook for one in variable.formats):
        check_choices(variable.codebook, variable, spec)


def check_choices(choices: Sequence[Any], variable: Variable, spec: Spec) -> None:
    """Refuse choices for coders that the family cannot use, as words are for a mean."""
    takes_any = (
        spec.takes_codes or spec.traits.outcome == "preference" or spec.reference is not None
    )
    if spec.formula.bare_outcome == variable.name and len(choices) > 1 and not takes_any:
        with recorded_warnings(hold_back=True):
            labels = variable.pooled(variable.read_batch(pd.Series(choices)).dropna(), None)
        code_outcome(labels.rename(variable.name), variable, spec)


def classes_of(values: pd.Series) -> list[Any]:
    """The distinct labels, in order."""
    classes = values.astype("category").cat.remove_unused_categories().cat.categories.tolist()
    most = _MOST_NUMBERS if _holds_numbers(values) else _MOST_WORDS
    if len(classes) > min(MOST_CLASSES, max(most, len(values) * 0.9)):
        raise InputError(
            f"{values.name!r} has {len(classes)} different values, too many to be classes. Merge "
            "them, or treat it as a number."
        )
    return classes


def indicators(values: Any, classes: list[Any]) -> Array:
    codes, distinct = pd.factorize(np.asarray(values, dtype=object), use_na_sentinel=False)
    return np.column_stack([distinct == label for label in classes]).astype(float)[codes]


def _code_classes(values: pd.Series, is_binary: bool, reference: Any) -> Outcome:
    if is_binary and reference is None:
        # A share of raters between 0 and 1 is a label too.
        if _holds_numbers(values) and values.astype(float).between(0, 1).all():
            return Outcome(_numbers(values)[:, None])
        raise InputError(
            f"The logistic family needs labels of 0 and 1, but {values.name!r} holds "
            f"{listing(values.unique())}. With two classes, name the one that counts as 0 with "
            f"{option('reference')}; with more, use {option('family', 'multinomial')}."
        )
    classes = classes_of(values)
    if is_binary and len(classes) != 2:
        raise InputError(
            f"The logistic family needs two classes, but {values.name!r} holds "
            f"{listing(classes)}. Use {option('family', 'multinomial')}."
        )
    names = [level_name(label) for label in classes]
    if reference is not None and is_categorical(values):
        # A command gives the class as it was typed.
        (place,) = match_classes([reference], classes)
        reference = reference if place is None else classes[place]
    if reference is not None and reference not in classes and reference not in names:
        raise InputError(
            f"No row has the class {option('reference', reference)}. {suggestion(reference, names)}"
        )
    position = (
        0 if reference is None else (classes if reference in classes else names).index(reference)
    )
    reference = classes.pop(position)
    return Outcome(indicators(values, classes), classes, reference)


def _ordered_classes(values: pd.Series, variable: Variable) -> list[Any]:
    classes = classes_of(values)
    if _holds_numbers(values) or values.cat.ordered:
        return classes
    if not variable.has_own_order(classes):
        raise InputError(
            f"The order of {listing(classes)} in {values.name!r} is not known. Code them as "
            "numbers, list them in order in the prompt, or make the column an ordered Categorical."
        )
    return [label for label in variable.offered(classes) if label in classes]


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
