"""Reading a user's function of the coefficients, given as code or as text."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError, listing, suggestion
from dippi_llm.inference.fitted import Fitted, TermLayout
from dippi_llm.inference.postestimation.contrasts import with_stand_ins
from dippi_llm.inference.postestimation.delta_method import Function

_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "expit": expit, "logit": logit}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_STRUCTURE = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Call, ast.Name, ast.Load, ast.Constant)


def transformed(fitted: Fitted, spec: Any, null: Any) -> Fitted:
    names, function = _read_function(spec, fitted.terms, fitted.estimate.reported)
    try:
        nulls = function(fitted.nulls) if null is None else np.broadcast_to(null, len(names)) * 1.0
    except (ArithmeticError, TypeError, ValueError) as error:
        if null is not None:
            raise InputError("null= takes a number, or one for each value.") from error
        nulls = np.full(len(names), np.nan)
    nulls = np.where(np.isfinite(nulls), nulls, np.nan)
    is_termwise = names == fitted.terms
    layout = replace(fitted.layout, nulls=nulls) if is_termwise else TermLayout.plain(names, nulls)
    result = fitted.through(function, layout)
    if np.isnan(result.estimate.params).all():
        raise InputError(
            "The function is undefined at the estimates, as the logarithm of a negative number is."
        )
    name = spec if isinstance(spec, str) else getattr(spec, "__name__", "")
    note = "Functions of the estimates."
    if is_termwise and name.isidentifier():
        note = f"Each term is {name}() of its estimate."
    if len(tested := np.unique(nulls[np.isfinite(nulls)])) == 1:
        note += f" P-values test against {tested[0]:g}."
    elif len(tested):
        note += f" P-values test against {listing(nulls.round(6), most=10)}, in this order."
    return result.noting(note)


def _read_function(spec: Any, terms: Sequence[str], at: Array) -> tuple[list[str], Function]:
    """The names of the function's values, and the function of a plain array."""
    named = _as_code(spec, terms)
    index = pd.Index(terms)

    def returned(values: Array) -> Any:
        with np.errstate(all="ignore"):
            return named(pd.Series(values, index))

    def function(values: Array) -> Array:
        given = returned(values)
        return np.ravel(np.array([*given.values()] if isinstance(given, Mapping) else given, float))

    try:
        first, count = returned(at), len(function(at))
    except KeyError as error:
        missing = error.args[0]
        raise InputError(f"There is no term {missing!r}. {suggestion(missing, terms)}") from error
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot compute the function: {error}. It gets the estimates as a Series by term, and "
            "returns a number, a Series, or a mapping from names to numbers."
        ) from error
    if isinstance(first, Mapping | pd.Series):
        names = [str(name) for name in first.keys()]  # noqa: SIM118 (a Series yields its values)
    else:
        names = ["value"] if count == 1 else [f"value {place + 1}" for place in range(count)]
    if not count or len(names) != count:
        raise InputError("The function must return one number for each name, and at least one.")
    return names, function


def _as_code(spec: Any, terms: Sequence[str]) -> Callable[[pd.Series], Any]:
    if callable(spec):
        return spec
    if isinstance(spec, str) and spec in _FUNCTIONS and spec not in terms:
        return _FUNCTIONS[spec]
    if isinstance(spec, str):
        spec = [spec]
    if isinstance(spec, list | tuple) and all(isinstance(text, str) for text in spec):
        spec = {text: text for text in spec}
    if not isinstance(spec, Mapping):
        raise InputError(
            "transform takes a function of the estimates, text such as 'exp' or 'a / b', a list "
            f"of texts, or a mapping from names to those; not a {type(spec).__name__}."
        )
    parts = {name: one if callable(one) else _read(str(one), terms) for name, one in spec.items()}
    return lambda values: {name: part(values) for name, part in parts.items()}


def _read(text: str, terms: Sequence[str]) -> Callable[[pd.Series], Any]:
    plain, stand_ins = with_stand_ins(text, terms)
    problem = InputError(
        f"Cannot read {text!r}. Write arithmetic such as 'a / b' or 'exp(10 * a)', with ** for a "
        f"power, over the terms {listing(terms, most=10)}."
    )
    try:
        tree = ast.parse(plain.strip(), mode="eval")
    except (SyntaxError, ValueError) as error:
        raise problem from error
    if not all(isinstance(node, _ARITHMETIC + _STRUCTURE) for node in ast.walk(tree)):
        raise problem
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant):
            if not isinstance(node.value, int | float):
                raise problem
            # Whole numbers would grow without limit.
            node.value = float(node.value)
    code = compile(tree, "<transform>", "eval")
    for name in code.co_names:
        if name not in stand_ins and name not in _FUNCTIONS:
            choices = suggestion(name, [*terms, *_FUNCTIONS])
            raise InputError(f"There is no term or function {name!r}. {choices}")
    known = {"__builtins__": {}, **_FUNCTIONS}
    return lambda values: eval(code, known, dict(zip(stand_ins, values.to_numpy(), strict=True)))
