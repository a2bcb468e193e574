"""Parsing the formula, and computing its outcome. It means what it says, or is refused."""

import ast
import keyword
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.variables import get_expression_variables

from dippi_llm.errors import InputError, listing
from dippi_llm.inference.study import formula_text
from dippi_llm.inference.study.formula_text import KEYWORD_MARK
from dippi_llm.inference.study.table import Table, in_order

_FUNCTIONS = {"offset": lambda values: values * 1.0, "sqrt": np.sqrt}
_EXAMPLE = "as in 'stars ~ age + department', or 'stars ~ 1' for a mean"


@dataclass(frozen=True)
class ParsedFormula:
    """`absorbed` holds each fixed effect after a "|": one column, or several that it crosses."""

    outcome: Any
    terms: Any
    outcome_variables: list[str]
    covariates: list[str]
    absorbed: list[list[str]]

    @property
    def variables(self) -> list[str]:
        return [*self.outcome_variables, *self.covariates]

    @property
    def absorbed_variables(self) -> list[str]:
        return [name for names in self.absorbed for name in names]


def formula_variables(formula: str, columns: Collection[str] = ()) -> tuple[list[str], list[str]]:
    """The names on each side, leaving out the formula language's own unless they are `columns`."""
    left, *right = formula_text.split_outside(formula_text.normalised(formula, columns), "~")

    def variables(side: str) -> list[str]:
        names = []
        for name in formula_text.names_in(side):
            root = name.partition(".")[0]
            if name in columns or root in columns:
                names.append(name if name in columns else root)
            elif not keyword.iskeyword(name) and root not in TRANSFORMS:
                names.append(name)
        return list(dict.fromkeys(names))

    return variables(left), variables("+".join(right))


def parse(formula: Any, table: Table, *, with_outcome: bool = True) -> ParsedFormula:
    """Split "y ~ x | state" into its parts. A formula with no left side has no outcome."""
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(f"The formula must be text with a '~', {_EXAMPLE}; got {formula!r}.")
    mentioned = tuple(n for n in table.names if isinstance(n, str) and n in formula)
    outcome, terms, absorbed = _parts(formula, mentioned)
    outcome = outcome if with_outcome else []
    left, right = _variables(outcome, table), _variables(terms, table)
    if both := set(left) & set(right).union(*absorbed):
        raise InputError(f"{listing(both)} stands on both sides of the formula. Remove one.")
    return ParsedFormula(outcome, terms, left, right, [list(names) for names in absorbed])


@lru_cache(maxsize=64)
def _parts(formula: str, columns: tuple[str, ...]) -> tuple[Any, Any, list[list[str]]]:
    left, *rights = formula_text.split_outside(formula, "~")
    if left.strip() in columns:
        left = f"`{left.strip()}`"
    elif formula_text.is_arithmetic(left):
        left = f"I({left.strip()})"
    right, *fixed = formula_text.split_outside("~".join(rights), "|")
    text = formula_text.normalised(f"{left}~{right}", columns)
    try:
        _refuse_idle_operators(DefaultFormulaParser().get_ast(text))
        parsed = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f"Cannot read the formula {formula!r}: {_first_line(error)} Write it {_EXAMPLE}, with "
            "arithmetic inside I(), such as I(age / 10), and odd names in backticks: `Q1 (open)`."
        ) from error
    outcome, terms = getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed)
    is_nested = isinstance(outcome, tuple) or isinstance(terms, tuple)
    if is_nested or len(outcome) > 1 or not len(terms) or len(fixed) > 1:
        raise InputError(
            f"The formula {formula!r} must have one outcome and one list of terms, {_EXAMPLE}. "
            "For a sum as the outcome, write I(a + b)."
        )
    effects = [effect for side in fixed for effect in formula_text.split_outside(side, "+")]
    return outcome, terms, [_crossed_columns(effect, columns) for effect in effects]


def _crossed_columns(effect: str, columns: tuple[str, ...]) -> list[str]:
    """ "state^year", as in fixest, and "state:year" both give each pair an effect."""
    split = formula_text.split_outside
    names = [name.strip() for part in split(effect, "^") for name in split(part, ":")]
    return [
        name if name in columns else re.sub(r"^C\((.*)\)$", r"\1", name).strip("`")
        for name in names
    ]


def _refuse_idle_operators(node: Any) -> None:
    """Outside a function, operators combine terms. One that changes nothing was meant otherwise."""
    if not isinstance(node, ASTNode):
        return
    for argument in node.args:
        _refuse_idle_operators(argument)
    symbol = node.operator.symbol
    if len(node.args) != 2 or symbol not in ("-", "*", ":", "/", "**", "^"):
        return
    first, second, whole = ({*part.to_terms()} for part in (*node.args, node))
    is_about_the_intercept = symbol == "-" and {str(term) for term in second} <= {"0", "1"}
    if whole == first and not is_about_the_intercept and (symbol == "-" or len(first) == 1):
        left = " + ".join(sorted(str(term) for term in first if str(term) != "1"))
        operation = {"^": "**", ":": "*"}.get(symbol, symbol)
        arithmetic = f"{left or 1} {operation} {' + '.join(map(str, second))}"
        raise InputError(
            f"In a formula {symbol!r} combines terms, and here it would do nothing. For "
            f"arithmetic, write I({arithmetic})."
        )


def outcome_values(parsed: ParsedFormula, frame: pd.DataFrame) -> pd.Series:
    """The formula's left side for the rows of `frame`."""
    factors = parsed.outcome[0].factors
    if len(factors) == 1 and factors[0].expr in frame:
        return frame[factors[0].expr]
    name = shown(parsed.outcome[0])
    values = evaluate(parsed.outcome, frame)
    if values.shape[1] != 1:
        raise InputError(
            f"The outcome {name!r} must give one number a row. For classes, name the column "
            "itself and use family='multinomial' or 'shares'."
        )
    return pd.Series(np.asarray(values, dtype=float)[:, 0], index=frame.index, name=name)


def evaluate(terms: Any, frame: pd.DataFrame) -> Any:
    """The model matrix of parsed terms, or of the `ModelSpec` of an earlier matrix."""
    # Rows are never dropped here: values that are not finite are refused by name afterwards.
    options = {} if isinstance(terms, ModelSpec) else {"na_action": "ignore", "output": "numpy"}
    factors = factors_of(terms.formula if isinstance(terms, ModelSpec) else terms)
    try:
        with np.errstate(all="ignore"):
            return terms.get_model_matrix(_as_needed(frame, factors), context=_FUNCTIONS, **options)
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot compute the formula's terms: {_first_line(error)} Check the functions that it "
            "calls, and that the columns they get hold numbers, or dates such as 2023-07-01."
        ) from error


def _as_needed(frame: pd.DataFrame, factors: list[Factor]) -> pd.DataFrame:
    """Dates are dates inside a function, and categories where they stand alone."""
    changed = {}
    for name, values in frame.items():
        uses = [factor for factor in factors if name in names_of(factor, frame)]
        calculated = [use.expr for use in uses if not is_expanded(use, str(name))]
        if not calculated and values.dtype.kind == "M":
            changed[name] = values.astype("category")
        elif formula_text.orders(" ".join(calculated), str(name)):
            changed[name] = in_order(values)
        if keyword.iskeyword(str(name)):
            changed[f"{name}{KEYWORD_MARK}"] = changed.get(name, values)
    return frame.assign(**changed) if changed else frame  # type: ignore[misc]


def factors_of(terms: Any) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def is_expanded(factor: Factor, name: str) -> bool:
    """Whether the factor is the column itself, alone or in C(), and no calculation on it."""
    coded = re.match(rf"C\(`?{re.escape(name)}{KEYWORD_MARK}?`?[,)]", factor.expr)
    return bool(coded) or factor.expr == name


def names_of(factor: Factor, columns: Collection[str]) -> list[str]:
    """The columns that a factor such as "np.log(`unit price`)" reads."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return [factor.expr] if factor.eval_method is Factor.EvalMethod.LOOKUP else []
    quoted, bare = _words_of(factor.expr)
    return [*quoted, *(name for name in bare if name in columns or name not in TRANSFORMS)]


@lru_cache(maxsize=256)
def _words_of(expression: str) -> tuple[list[str], list[str]]:
    pieces = expression.split("`")
    quoted = [name.removesuffix(KEYWORD_MARK) for name in pieces[1::2]]
    pieces[1::2] = ["None"] * len(quoted)
    bare = []
    for variable in get_expression_variables("".join(pieces), {}):
        root, *attributes = str(variable).split(".")
        if attributes or not any(role.value == "callable" for role in variable.roles):
            bare.append(root)
    return quoted, sorted(bare)


def shown(term: Any) -> str:
    return str(term).replace(KEYWORD_MARK, "")


def level_name(level: Any) -> str:
    """A class's name, without the ".0" that a column with gaps gives to whole numbers."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _variables(side: Any, table: Table) -> list[str]:
    names: dict[str, None] = {}
    for factor in factors_of(side):
        own = {name: table.column(name) for name in names_of(factor, table.names)}
        if "^" in factor.expr and factor.eval_method is Factor.EvalMethod.PYTHON:
            _refuse_caret_on_numbers(factor.expr, own)
        names |= dict.fromkeys(own)
    return list(names)


def _refuse_caret_on_numbers(expression: str, columns: dict[str, pd.Series]) -> None:
    """Python's `^` is "either but not both", which makes sense for true and false alone."""
    tree = ast.parse(re.sub("`[^`]*`", "_", expression))
    carets = [n for n in ast.walk(tree) if isinstance(getattr(n, "op", None), ast.BitXor)]
    operands = [side for node in carets for side in (node.left, node.right)]  # type: ignore[attr-defined]
    are_truths = all(values.dropna().isin([0, 1]).all() for values in columns.values())
    if not are_truths and not all(isinstance(side, ast.Compare) for side in operands):
        raise InputError(f"In {shown(expression)!r}, '^' is no power. Write '**' for that.")


def _first_line(error: Exception) -> str:
    return shown(error).strip().splitlines()[0].rstrip(".") + "."
