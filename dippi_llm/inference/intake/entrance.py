"""The steps of the intake, in order, around a public function."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from dippi_llm.errors import recorded_warnings
from dippi_llm.inference.intake import drawn_rows, joined_labels, no_text, raters, roles
from dippi_llm.inference.intake.case import Case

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
        drawn_rows.adopt_chances(case)
        joined_labels.join_labels(case)
    roles.read_columns(case, with_label=not is_drawing)
    drawn_rows.leave_out_undrawn_labels(case)
    texts = no_text.text_columns(case)
    lacking = no_text.leave_out_rows_with_no_text(case, texts)
    drawn_rows.leave_out_rows_with_no_chance(case)
    drawn_rows.mention_blanks(case, lacking)
    raters.settle_repeats(case, texts, lacking)
    if not is_drawing:
        no_text.drop_if_harmless(case)
    return case
