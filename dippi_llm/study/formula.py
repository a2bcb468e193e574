"""The formula: parsing it and computing its terms. It means what it says, or is refused."""

import ast
import keyword
import re
from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.variables import get_expression_variables

from dippi_llm.arrays import Array
from dippi_llm.cells.column import find
from dippi_llm.errors import InputError, either, listing, option
from dippi_llm.study.expressions import (
    KEYWORD_MARK,
    ROW_BY_ROW,
    Materializer,
    ValueLabels,
    check_formulaic,
)
from dippi_llm.study.table import Table, in_order, is_categorical

_FUNCTIONS = {"offset": lambda values: values * 1.0, "sqrt": np.sqrt}
_CODERS = re.compile(r"(?<![\w.`])(mean|majority)\(((?:`[^`]*`|[^()`])*)\)")
_EXAMPLE = "as in 'stars ~ age + department', or 'stars ~ 1' for a mean"


class Join(NamedTuple):
    """Columns that make one label: coders' by "mean" or "majority", or "codes" with one each."""

    kind: str
    parts: list[str]
    # The piece of the formula that asks for it.
    typed: str

    @property
    def name(self) -> str:
        listed = f"{self.kind}({', '.join(self.parts)})"
        return " + ".join(self.parts) if self.kind == "codes" else listed


@dataclass(frozen=True)
class Formula:
    """ "y ~ x | state", parsed once. Nothing outside this file reads its text.

    `columns` are a table's names, which decide how odd ones such as "Q1.a" or "class" are read.
    """

    text: str
    columns: tuple[str, ...] = ()
    value_labels: ValueLabels = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str) or "~" not in self.text:
            raise InputError(f"The formula must be text with a '~', {_EXAMPLE}; got {self.text!r}.")

    def on(self, columns: Collection[Any]) -> "Formula":
        """As it reads on a table with these columns."""
        exact = [name for name in columns if isinstance(name, str) and name in self.text]
        dotted = [name for name in names_in(self.text) if "." in name and find(columns, name)]
        return replace(self, columns=tuple(dict.fromkeys([*exact, *dotted])))

    @cached_property
    def _parsed(self) -> tuple[Any, Any, list[list[str]]]:
        outcome, terms, absorbed = _parts(self.text, self.columns)
        if self.value_labels:
            outcome, terms = deepcopy((outcome, terms))
            for factor in (one for term in (*outcome, *terms) for one in term.factors):
                factor.metadata = {"value_labels": self.value_labels}
        return outcome, terms, absorbed

    @property
    def outcome(self) -> Any:
        """formulaic's terms for the left side, of which there is one or none."""
        return self._parsed[0]

    @property
    def terms(self) -> Any:
        return self._parsed[1]

    @property
    def absorbed(self) -> list[list[str]]:
        """Each fixed effect after a "|": one column, or several that it crosses."""
        return self._parsed[2]

    @cached_property
    def outcome_variables(self) -> list[str]:
        return self._variables_of(self.outcome)

    @cached_property
    def covariates(self) -> list[str]:
        return self._variables_of(self.terms)

    @property
    def variables(self) -> list[str]:
        return [*self.outcome_variables, *self.covariates]

    @property
    def absorbed_variables(self) -> list[str]:
        return [name for names in self.absorbed for name in names]

    @cached_property
    def bare_outcome(self) -> str | None:
        """The column that stands alone on the left, if one does."""
        factors = [factor.expr for factor in factors_of(self.outcome)]
        return factors[0] if factors and factors == self.outcome_variables else None

    @property
    def is_a_mean(self) -> bool:
        return not self.covariates and not self.absorbed

    @property
    def has_offset(self) -> bool:
        return any(factor.expr.startswith("offset(") for factor in factors_of(self.terms))

    @property
    def outcome_is_comparison(self) -> bool:
        return not self.bare_outcome and bool(re.search(r"[=<>]|isin", str(self.outcome[0])))

    @property
    def possible_columns(self) -> list[str]:
        """The words that could name columns, for when there is no table yet."""
        return possible_columns(self.text, self.columns)

    def splits_into_categories(self, name: str) -> bool:
        coded = rf"\b(C|factor)\(\s*`?{re.escape(name)}`?\s*[,)]"
        return name in self.absorbed_variables or bool(re.search(coded, self.text))

    def tests_for_equality(self, name: str) -> bool:
        return bool(re.search(rf"(?<![\w.])`?{re.escape(name)}`?\s*(==|!=|\.isin)", self.text))

    def joins(self, *, with_codes: bool) -> list[Join]:
        """`with_codes` says that a sum on the left lists a column for each code."""
        found = {call[0]: (call[1], call[2], ",") for call in _CODERS.finditer(self.text)}
        if with_codes:
            left = split_outside(self.text, "~")[0].strip()
            found.setdefault(left, ("codes", left, "+"))
        joins = [
            Join(kind, [name.strip().strip("`") for name in split_outside(listed, mark)], typed)
            for typed, (kind, listed, mark) in found.items()
        ]
        return [join for join in joins if len(join.parts) > 1]

    def with_column_for(self, join: Join) -> "Formula":
        return Formula(self.text.replace(join.typed, f"`{join.name}`"), (*self.columns, join.name))

    def without_covariates(self) -> "Formula":
        return Formula(split_outside(self.text, "~")[0] + "~ 1", self.columns, self.value_labels)

    def with_outcome_less(self, column: str) -> "Formula":
        left, right = split_outside(self.text, "~")
        left = f"`{self.bare_outcome}`" if self.bare_outcome else left
        return Formula(
            f"I(({left}) - {column}) ~{right}", (*self.columns, column), self.value_labels
        )

    def check(self, table: Table) -> None:
        """Refuse a formula that names a missing column, or that would misuse one."""
        for factor in [*factors_of(self.outcome), *factors_of(self.terms)]:
            own = {name: table.column(name) for name in names_of(factor, self.columns)}
            if "^" in factor.expr and factor.eval_method is Factor.EvalMethod.PYTHON:
                _refuse_caret_on_numbers(factor.expr, own)
        if both := set(self.outcome_variables) & {*self.covariates, *self.absorbed_variables}:
            raise InputError(f"{listing(both)} stands on both sides of the formula. Remove one.")

    def outcome_values(self, frame: pd.DataFrame) -> pd.Series:
        """The left side for the rows of `frame`."""
        if self.bare_outcome:
            return frame[self.bare_outcome]
        name, values = shown(self.outcome[0]), evaluate(self.outcome, frame)
        if values.shape[1] != 1:
            raise InputError(
                f"The outcome {name!r} must give one number a row. For classes, name the column "
                f"itself and use {option('family', 'multinomial')} or 'shares'."
            )
        return pd.Series(np.asarray(values, dtype=float)[:, 0], index=frame.index, name=name)

    def _variables_of(self, side: Any) -> list[str]:
        names = (name for factor in factors_of(side) for name in names_of(factor, self.columns))
        return list(dict.fromkeys(names))


def possible_columns(text: str, columns: Collection[str]) -> list[str]:
    """The names in a formula or condition, but for the language's own unless they are `columns`."""
    names = []
    for name in names_in(normalised(text, columns)):
        root = name.partition(".")[0]
        if name in columns or root in columns:
            names.append(name if name in columns else root)
        elif not keyword.iskeyword(name) and root not in TRANSFORMS:
            names.append(name)
    return list(dict.fromkeys(names))


def for_formulaic(formula: str, columns: Collection[str]) -> tuple[str, list[str]]:
    """The text that formulaic parses, and the fixed effects, which are only ever names."""
    left, *rights = split_outside(formula, "~")
    if left.strip() in columns and not re.search("[`\\\\]", left):
        left = f"`{left.strip()}`"
    elif is_arithmetic(left):
        left = f"I({left.strip()})"
    right, *fixed = split_outside("~".join(rights), "|")
    return normalised(f"{left}~{right}", columns), fixed


@lru_cache(maxsize=64)
def _parts(formula: str, columns: tuple[str, ...]) -> tuple[Any, Any, list[list[str]]]:
    text, fixed = for_formulaic(formula, columns)
    try:
        _refuse_idle_operators(DefaultFormulaParser().get_ast(text))
        parsed = formulaic.Formula(text)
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
    effects = [effect for side in fixed for effect in split_outside(side, "+")]
    return outcome, terms, [_crossed_columns(effect, columns) for effect in effects]


def _crossed_columns(effect: str, columns: tuple[str, ...]) -> list[str]:
    """ "state^year", as in fixest, and "state:year" both give each pair an effect."""
    split = split_outside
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


def evaluate(terms: Any, frame: pd.DataFrame) -> Any:
    """The model matrix of parsed terms, or of the `ModelSpec` of an earlier matrix."""
    check_formulaic()
    # Rows are never dropped here: values that are not finite are refused by name afterwards.
    options = {} if isinstance(terms, ModelSpec) else {"na_action": "ignore", "output": "numpy"}
    factors = factors_of(terms.formula if isinstance(terms, ModelSpec) else terms)
    try:
        with np.errstate(all="ignore"):
            return Materializer(_as_needed(frame, factors), _FUNCTIONS).get_model_matrix(
                terms, **options
            )
    except (FormulaicError, TypeError, ValueError) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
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
        elif orders(" ".join(calculated), str(name)) and name not in uses[0].metadata.get(
            "value_labels", ()
        ):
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


# Combining marks count as letters, for names in scripts such as Devanagari.
_LETTER = r"[^\s\0-\x2d/:-@\[-^`{-\x7f]"
_QUOTED = r"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]+)`"""
_TOKEN = re.compile(
    rf"{_QUOTED}|(?P<words>{_LETTER}++(?: +{_LETTER}++)*+)(?P<call>\s*(?:\(|=(?!=)))?"
)
_NUMBER = re.compile(r"[\d. ]+(e\d*)?")
_POWER = re.compile(r"(?<![\w.])[\d.]+\s*(\^)|(\^)\s*\(?\s*[-\d.]")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}


def normalised(typed: str, columns: Collection[str]) -> str:
    """With backticks round the names that need them, and R's habits inside functions read as meant.

    Those are `factor`, `^` for a power, and comparisons that bind more tightly than `&` and `|`.
    """
    outline = _outline(typed)

    def quoted(token: re.Match[str]) -> str:
        in_function = outline[token.start()] == "f"
        name = token["quoted"] or token["words"]
        if token["words"] in ("factor", "as.factor") and (token["call"] or "").endswith("("):
            return "C("
        if name is None or token["call"] or (token["words"] and _NUMBER.fullmatch(name)):
            return token[0]
        if in_function and keyword.iskeyword(name):
            is_name = token["quoted"] or (name in columns and name not in _OPERATOR_WORDS)
            return f"`{name}{KEYWORD_MARK}`" if is_name else token[0]
        if token["quoted"]:
            return token[0]
        is_python = in_function and any(map(keyword.iskeyword, name.split()))
        has_spaces = re.search(r"[^\w.]", name) and not is_python
        return f"`{name}`" if has_spaces or ("." in name and name in columns) else name

    text = _TOKEN.sub(quoted, typed)
    carets = {match.start(match.lastindex or 0) for match in _POWER.finditer(_unquoted(text))}
    outline = _outline(text)
    text = "".join("**" if k in carets and outline[k] == "f" else c for k, c in enumerate(text))
    return _with_comparisons_first(text)


def _with_comparisons_first(text: str) -> str:
    """Python would read "treated & age > 30" as "(treated & age) > 30"."""
    plain, outline = _unquoted(text), _outline(text)
    # For each open bracket, where the operands of its present argument begin.
    starts: list[list[int]] = []
    opens, closes = set(), set()
    for place, character in enumerate(plain):
        if character in "([{":
            starts.append([place + 1])
        elif starts and character in "&|":
            starts[-1].append(place + 1)
        elif starts and character in ",)]}":
            own = starts.pop()
            for start, end in zip(own, [*(one - 1 for one in own[1:]), place], strict=True):
                if len(own) > 1 and outline[place] == "f" and _compares(plain[start:end]):
                    opens.add(start)
                    closes.add(end)
            starts += [[place + 1]] * (character == ",")
    return "".join(")" * (k in closes) + "(" * (k in opens) + c for k, c in enumerate(text))


def _compares(operand: str) -> bool:
    return any(
        _outline(operand)[sign.start()] == " " for sign in re.finditer("[<>]|[=!]=", operand)
    )


def split_outside(text: str, mark: str) -> list[str]:
    """`text` cut at each `mark` that stands in no bracket and no quotation."""
    outline, plain = _outline(text), _unquoted(text)
    cuts = [k for k, c in enumerate(plain) if c == mark and outline[k] == " "]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def is_arithmetic(side: str) -> bool:
    """Whether a left side calculates outside any function, as "a - b" and "y**2" do."""
    plain = _unquoted(side)
    return any(c in "-*/^<>=" and at != "f" for c, at in zip(plain, _outline(side), strict=True))


def orders(expression: str, name: str) -> bool:
    """Whether the expression compares the column `name` by order, or takes it for dates."""
    word = rf"`?(?<!\w){re.escape(name)}(?!\w)`?"
    return bool(re.search(rf"[<>]=?\s*{word}(?!\.)|{word}(\s*[<>]|\.dt\b)", expression))


def names_in(text: str) -> list[str]:
    """Every word that could name a column, judged by its spelling alone."""
    names = []
    for token in _TOKEN.finditer(text):
        if token["quoted"]:
            names.append(token["quoted"].removesuffix(KEYWORD_MARK))
        elif words := (token["words"] or "").split():
            if token["call"]:
                # Of "age.abs(" only "age" can be a column, and of "log(" nothing.
                words[-1] = words[-1].rpartition(".")[0]
            names += [word for word in words if word and not _NUMBER.fullmatch(word)]
    return list(dict.fromkeys(names))


def _unquoted(text: str) -> str:
    return re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)


def _outline(text: str) -> str:
    """For each character: "f" inside a function, "(" inside other brackets, " " outside all."""
    plain, stack, marks = _unquoted(text), [" "], []
    for position, character in enumerate(plain):
        if character in "([{":
            is_call = character == "{" or re.search(r"[\w\])]$", plain[:position])
            stack.append("f" if is_call or stack[-1] == "f" else "(")
        marks.append(stack[-1])
        if character in ")]}" and len(stack) > 1:
            stack.pop()
    return "".join(marks)


# The curve that these span is the same wherever their basis is centred.
_BASES = re.compile(r"(poly|bs|cr|cs|cc)\(")


def refuse_statistics_of(name: str, terms: Any, labeled: pd.DataFrame) -> None:
    """Refuse terms that compute a statistic of an annotated variable, such as scale(y).

    It would come from the labeled rows alone, unweighted and without its uncertainty. A term
    passes if a row's value stays the same when the other rows change.
    """
    for factor in factors_of(terms):
        calls = set(re.findall(r"(\w+)\(", factor.expr))
        if calls <= ROW_BY_ROW or _BASES.match(factor.expr):
            continue
        if name in names_of(factor, labeled) and _reads_other_rows(factor, name, labeled):
            raise InputError(
                f"{shown(factor)!r} depends on the other rows' {name!r}, which most rows "
                "lack, so its interval would be wrong. Write fixed numbers in its place, as in "
                f"I({name} > 3) or I(({name} - 3.2) / 1.1); '{name} ~ 1' estimates the mean, and "
                f"with {either('family=Quantile(0.5)', '--family quantile:0.5')} the median."
            )


def _reads_other_rows(factor: Factor, name: str, labeled: pd.DataFrame) -> bool:
    def values_on(rows: Array) -> Array:
        part = labeled.iloc[rows].reset_index(drop=True)
        return np.asarray(evaluate(formulaic.Formula([Term([factor])]), part), dtype=float)

    column = labeled[name]
    order = np.argsort(np.asarray(column.cat.codes if is_categorical(column) else column))
    usual, middle = values_on(order), len(order) // 2
    for part in (slice(middle), slice(middle, None)):
        moved = values_on(order[part])
        # A part may lack a category, and then has fewer columns.
        if moved.shape == usual[part].shape and not np.allclose(moved, usual[part], 1e-9, 0, True):
            return True
    return False
