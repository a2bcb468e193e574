"""What a formula or condition may hold when it comes from a file (docs/files-from-strangers.md)."""

import ast
import builtins
import keyword
import math
import re
from collections import defaultdict
from contextlib import suppress
from functools import reduce
from typing import Any

import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from dippi_llm.errors import InputError
from dippi_llm.study.expressions import KEYWORD_MARK, Expression
from dippi_llm.study.formula import Formula, for_formulaic, normalised, split_outside

_MOST_CHARACTERS, _MOST_TERMS, _HIGHEST_POWER = 5000, 2000, 50
_MATHS = "abs sqrt exp expm1 log log1p log2 log10 sin cos tanh floor ceil round"
_STATISTICS = "mean median std var min max sum count nunique rank"
_NUMPY = f"{_MATHS} square sign where minimum maximum clip isnan isin mean median std min max sum"
_CODINGS = "Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff"
_BASES = {"poly", "bs", "cr", "cs", "cc"}
_FUNCTIONS = {
    *f"{_MATHS} {_CODINGS} contr.poly C I offset center scale standardize mean majority".split(),
    *(f"np.{name}" for name in _NUMPY.split()),
    *_BASES,
}
_TAKEN = {*TRANSFORMS, *_FUNCTIONS, *dir(builtins)}
_METHODS = {
    *f"{_STATISTICS} quantile cumsum abs round clip fillna astype map groupby transform".split(),
    *("isin", "between", "isna", "notna", "isnull", "notnull", "eq", "ne", "lt", "le", "gt", "ge"),
}
_TEXT_METHODS = {"contains", "match", "startswith", "endswith", "len", "lower", "upper", "strip"}
_DATE_PARTS = {"year", "quarter", "month", "day", "dayofweek", "weekday", "dayofyear", "hour"}
_TYPES = {"int", "float", "bool", "str", "category"}
_SYNTAX = (
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.UnaryOp),
    *(ast.BitAnd, ast.BitOr, ast.BitXor, ast.BoolOp, ast.Compare, ast.Constant, ast.Load),
    *(ast.unaryop, ast.boolop, ast.cmpop),
)
_COLLECTIONS = (ast.List, ast.Tuple, ast.Set, ast.Dict)


class _NotAllowedError(Exception):
    """Its text names the part that is not."""


def check_restricted(text: str, kind: str) -> None:
    """Refuse a "formula", "subset", "contrast" or "transform" that a file may not hold."""
    check = {
        "formula": _check_formula,
        "subset": _check_subset,
        "contrast": _check_arithmetic_on_terms,
        "transform": _check_arithmetic_on_terms,
    }[kind]
    if not isinstance(text, str) or len(text) > _MOST_CHARACTERS:
        raise InputError(f"Write the {kind} as text of at most {_MOST_CHARACTERS:,} characters.")
    try:
        check(text)
    except InputError:
        raise
    except _NotAllowedError as part:
        raise InputError(
            f"The {kind} {text!r} has {part}, which is not allowed in a file. Keep to what "
            "docs/files-from-strangers.md lists, and put odd names in backticks. Work out anything "
            "else as a column of the data, or in Python."
        ) from None
    except (FormulaicError, SyntaxError, ValueError, ArithmeticError, RecursionError) as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"Cannot read the {kind} {text!r}: {reason}. Check its brackets and quotation marks, "
            "and put odd names in backticks: `Q1 (open)`."
        ) from None


def _check_formula(text: str) -> None:
    """The data decide which columns are joined and whether the left is one name, so try all."""
    typed = Formula(text)
    joined = (
        reduce(Formula.with_column_for, typed.joins(with_codes=one), typed) for one in (False, True)
    )
    for reading in dict.fromkeys([text, *(one.text for one in joined)]):
        for left in ("", split_outside(reading, "~")[0].strip()):
            readable, _ = for_formulaic(reading, {*keyword.kwlist, left} - {""})
            if _count_terms(DefaultFormulaParser().get_ast(readable)) > _MOST_TERMS:
                raise _NotAllowedError(f"more than {_MOST_TERMS:,} terms when multiplied out")


def _count_terms(node: Any) -> float:
    """At most how many terms formulaic goes through. The Python in each is checked on the way."""
    if isinstance(node, Token):
        if node.kind is not Token.Kind.PYTHON:
            return 1
        # formulaic and `Expression` each have their own way with backticks.
        _check(ast.parse(sanitize_variable_names(node.token, {}, {}), mode="eval").body)
        calls = [one for one in ast.walk(_checked(node.token)) if isinstance(one, ast.Call)]
        return math.prod(max([3, *_sizes(one)]) for one in calls if ast.unparse(one.func) in _BASES)
    counts = [_count_terms(one) for one in node.args]
    if node.operator.symbol in ("+", "-", "~"):
        return sum(counts)
    if node.operator.symbol in ("**", "^"):
        return max(counts[0], 2) ** min(float(str(node.args[1])), _HIGHEST_POWER)
    return sum(counts) + math.prod(counts)


def _check_subset(text: str) -> None:
    _checked(normalised(f"I({text})", keyword.kwlist)[2:-1].replace(KEYWORD_MARK, ""))


def _check_arithmetic_on_terms(text: str) -> None:
    """Terms may have any name, so only the fitted model can parse these. It does only sums."""
    plain = re.sub(r"`[^`]*`|(?<=[\w)])\[[^\]]*\]", "_", text)
    for called in re.findall(r"([\w.]+)\(", plain):
        is_method = "." in called and called.rpartition(".")[2] in _METHODS | _TEXT_METHODS
        if called not in {*_FUNCTIONS, "expit", "logit"} and not is_method:
            raise _NotAllowedError(f"the function {called!r}")
    if hidden := re.search(r"\.__\w+", plain):
        raise _NotAllowedError(repr(hidden[0]))
    with suppress(SyntaxError):
        _check_arithmetic(ast.parse(plain.strip(), mode="eval"))


def _checked(text: str) -> ast.expr:
    tree = Expression(text, defaultdict(int), set()).tree.body
    _check(tree)
    _check_arithmetic(tree)
    return tree


def _check(node: ast.AST) -> None:
    parts: list[Any] = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(function, arguments, keywords):
            parts = [*_called_on(function), *arguments, *(one.value for one in keywords)]
            if not _has_plain_arguments(node):
                raise _NotAllowedError(f"these arguments of {ast.unparse(function)!r}")
        case ast.Attribute(ast.Attribute(column, "dt"), part) if part in _DATE_PARTS:
            parts = [column]
        case ast.Subscript(ast.Attribute(column, "str"), ast.Constant() | ast.Slice() as place):
            parts = [column, *ast.iter_child_nodes(place)]
        case ast.Attribute() if _is_constant_or_column(ast.unparse(node)):
            parts = []
        case ast.Name(name) if not name.startswith("__"):
            pass
        case _ if isinstance(node, _COLLECTIONS):
            if any(isinstance(one, _COLLECTIONS) for part in parts for one in ast.walk(part)):
                raise _NotAllowedError("a list inside a list")
        case _ if not isinstance(node, _SYNTAX):
            raise _NotAllowedError(repr(ast.unparse(node) or type(node).__name__))
    for one in parts:
        _check(one)


def _called_on(function: ast.expr) -> list[ast.expr]:
    """The column whose method this is, or nothing for a function."""
    match function:
        case _ if ast.unparse(function) in _FUNCTIONS:
            return []
        case ast.Attribute(ast.Attribute(column, "str"), name) if name in _TEXT_METHODS:
            return [column]
        case ast.Attribute(column, name) if name in _METHODS and ast.unparse(column) != "np":
            return [column]
    raise _NotAllowedError(f"the function {ast.unparse(function)!r}")


def _is_constant_or_column(dotted: str) -> bool:
    """ "Input.age" is a column or an error, whereas "age.values" would lead into the program."""
    if dotted in {"np.pi", "np.e", "np.nan", "np.inf", "contr.poly", *_CODINGS.split()}:
        return True
    root, first, *_ = dotted.split(".")
    is_taken = root in _TAKEN or first in dir(pd.Series(["a"]))
    is_accessor = first in ("dt", "cat", "str", "sparse", "list", "struct")
    return bool(re.fullmatch(r"\w+(\.[^\W_]\w*)+", dotted)) and not (is_taken or is_accessor)


def _has_plain_arguments(call: ast.Call) -> bool:
    """Some arguments name a method or a type for pandas to look up, or set the amount of work."""
    name = ast.unparse(call.func).rpartition(".")[2]
    keywords = {one.arg or "_": ast.unparse(one.value) for one in call.keywords}
    if any(one.startswith("_") for one in keywords):
        return False
    match name, call.args:
        case "astype" | "transform", [only] if not keywords:
            known = _TYPES if name == "astype" else _STATISTICS.split()
            return ast.unparse(only).strip("'") in known
        case "groupby", _:
            # pandas would call a function, and a name that is no column may be one of Python's.
            given = (one for part in (*call.args, *call.keywords) for one in ast.walk(part))
            return not any(isinstance(one, ast.Name) and one.id in _TAKEN for one in given)
        case "map", [ast.Dict()]:
            return True
        case "contains" | "match", [ast.Constant(str(pattern))]:
            return keywords.get("regex") == "False" or _is_quick(pattern, keywords)
        case "astype" | "transform" | "map" | "contains" | "match", _:
            return False
    return name not in {*_BASES, "round"} or all(size <= _HIGHEST_POWER for size in _sizes(call))


def _is_quick(pattern: str, keywords: dict[str, str]) -> bool:
    """Repeats that can match one text in many ways take a time that has no useful bound."""
    repeats, choices = len(re.findall("[*+{]", pattern)), len(re.findall(r"\?|\((?!\?)", pattern))
    repeats_a_group = re.search(r"\)[^()]*[*+{]", pattern)
    return repeats <= 1 and choices <= 3 and not repeats_a_group and "pat" not in keywords


def _sizes(call: ast.Call) -> list[float]:
    """The degrees, or the digits, that a call asks for."""
    is_method = ast.unparse(call.func) not in _FUNCTIONS
    named = [one.value for one in call.keywords if one.arg in ("df", "degree", "ndigits")]
    return [_magnitude(one) for one in (*call.args[0 if is_method else 1 :], *named)]


def _magnitude(node: ast.AST) -> float:
    """Of a number or a fraction that is written out. Anything else could be of any size."""
    match node:
        case ast.Constant(int(number) | float(number)):
            return number
        case ast.UnaryOp(ast.USub(), operand):
            return _magnitude(operand)
        case ast.BinOp(ast.Constant(int(above)), ast.Div(), ast.Constant(int(below))) if below:
            return above / below
    return math.inf


def _check_arithmetic(node: ast.AST, power: float = 1) -> None:
    """Python's whole numbers, texts and lists grow without limit. `power` is that of the whole."""
    if isinstance(node, ast.BinOp):
        for side in (node.left, node.right):
            if isinstance(node.op, ast.Mult | ast.Mod) and _is_text_or_list(side):
                raise _NotAllowedError(f"arithmetic on {ast.unparse(side)}")
        if isinstance(node.op, ast.Pow) and not _is_power_by_row(node):
            power *= max(_magnitude(node.right), 1)
            if power > _HIGHEST_POWER:
                raise _NotAllowedError(f"a power that could be above {_HIGHEST_POWER}")
    for part in ast.iter_child_nodes(node):
        _check_arithmetic(part, power)


def _is_text_or_list(node: ast.AST) -> bool:
    """As written. Whether a column holds text shows only when `Expression` works it out."""
    if isinstance(node, ast.BinOp | ast.BoolOp):
        return any(map(_is_text_or_list, ast.iter_child_nodes(node)))
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return is_text or isinstance(node, _COLLECTIONS)


def _is_power_by_row(node: ast.BinOp) -> bool:
    """As in 2 ** (age / 10), which numpy works out in numbers of a fixed size."""
    plain = (ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.operator, ast.UnaryOp, ast.USub)
    has_column = any(isinstance(one, ast.Name) for one in ast.walk(node.right))
    return has_column and all(isinstance(one, plain) for one in ast.walk(node))
