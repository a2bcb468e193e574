"""The steps of the intake, in order, around a public function."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from dippi_llm.errors import recorded_warnings
from dippi_llm.study.case import Case
from dippi_llm.study.coders import join_labels
from dippi_llm.study.columns import read_columns
from dippi_llm.study.drawn_rows import (
    adopt_chances,
    leave_out_rows_with_no_chance,
    leave_out_undrawn_labels,
    mention_blanks,
)
from dippi_llm.study.texts import (
    drop_if_harmless,
    leave_out_rows_with_no_text,
    settle_repeats,
    text_columns,
)

P = ParamSpec("P")
T = TypeVar("T")


def through_intake(function: Callable[P, T]) -> Callable[P, T]:
    """Give `function` its `data` as plain columns, under the names that the caller typed.

    A function with a `labeled` argument draws rows, and reads no label column.
    """
    signature = inspect.signature(function)
    is_drawing = "labeled" in signature.parameters

    @wraps(function)
    def wrapper(*positional: P.args, **keywords: P.kwargs) -> T:
        arguments = signature.bind(*positional, **keywords).arguments
        for name, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                arguments |= arguments.pop(name, {})
        if arguments.get("data") is None:
            return function(**arguments)  # type: ignore[call-arg]
        with recorded_warnings() as cautions:
            case = _settled(arguments, is_drawing=is_drawing)
        result: Any = function(**case.arguments())  # type: ignore[call-arg]
        if not cautions or not isinstance(getattr(result, "warnings", None), tuple):
            return result
        said = tuple(dict.fromkeys([*cautions, *result.warnings]))
        return replace(result, warnings=said, left_out={**case.left_out, **result.left_out})

    return wrapper


def take_in(arguments: dict[str, Any], *, is_drawing: bool) -> dict[str, Any]:
    return _settled(arguments, is_drawing=is_drawing).arguments()


def _settled(arguments: dict[str, Any], *, is_drawing: bool) -> Case:
    case = Case(arguments)
    if not is_drawing:
        adopt_chances(case)
        join_labels(case)
    read_columns(case, with_label=not is_drawing)
    leave_out_undrawn_labels(case)
    texts = text_columns(case)
    lacking = leave_out_rows_with_no_text(case, texts)
    leave_out_rows_with_no_chance(case)
    mention_blanks(case, lacking)
    settle_repeats(case, texts, lacking)
    if not is_drawing:
        drop_if_harmless(case)
    return case
