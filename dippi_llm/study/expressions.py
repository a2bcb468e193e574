"""The Python inside a formula or a condition: value labels in it, and statistics of its columns."""

import ast
import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.materializers import PandasMaterializer

from dippi_llm.cells.spelling import match_classes
from dippi_llm.errors import DippiError, InputError

# By column, the code that each name stands for.
ValueLabels = Mapping[str, Mapping[str, Any]]
# Inside a function formulaic cannot quote a Python keyword, so such a name gets this ending.
KEYWORD_MARK = "\u200b"
ROW_BY_ROW = {"I", "C", "log", "exp", "abs", "isin", "Treatment", "offset"}


class Materializer(PandasMaterializer):
    """formulaic keeps the state of center() and its like. This keeps that of any other call."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> Any:
        labels = metadata.get("value_labels", {})
        has_state = labels or set(re.findall(r"(\w+)\(", expr)) - ROW_BY_ROW
        if has_state or re.search("[*%]", expr):
            parsed = Expression(expr, self.layered_context, set(self.data))
            parsed.read_value_labels(labels)
            parsed.make_safe(lambda part: eval(part, dict(parsed.scope)))
            if has_state:
                parsed.keep_statistics(spec.transform_state)
            expr = ast.unparse(parsed.tree)
        return super()._evaluate(expr, metadata, spec)

    def _get_columns_for_term(self, factors: Any, spec: ModelSpec, scale: float = 1) -> Any:
        # A lone factor's columns need no copies.
        if len(factors) == 1 and scale == 1 and spec.output == "numpy":
            return {name: np.asarray(values) for name, values in factors[0].items()}
        return super()._get_columns_for_term(factors, spec, scale)

    def _combine_columns(self, cols: Any, spec: ModelSpec, drop_rows: Any) -> Any:
        if not cols or spec.output != "numpy":
            return super()._combine_columns(cols, spec, drop_rows)
        # Column by column in memory, which makes each pass over many rows much faster.
        return np.stack([values for _, values in cols]).T


@cache
def check_formulaic() -> None:
    """`Materializer` stands on private methods, so a known answer shows that they still act."""
    frame = pd.DataFrame({"x": [1.0, 3.0], "sex": ["Man", "Woman"]})
    terms = Formula("0 + I(x - x.mean()) + center(x) + 2:x + x:I(1 * (sex == 2))", _ordering="none")
    terms[-1].factors[-1].metadata = {"value_labels": {"sex": {"Man": 1, "Woman": 2}}}
    with suppress(Exception):
        spec = Materializer(frame).get_model_matrix(terms, output="numpy").model_spec
        changed = Materializer(frame.assign(x=[4.0, 7.0])).get_model_matrix(spec)
        if np.array_equal(changed, [[2, 2, 8, 0], [5, 5, 14, 7]]):
            return
    raise DippiError(
        "This version of formulaic would compute formulas wrongly. Upgrade dippi_llm, or run: "
        'pip install "formulaic<1.3"'
    )


class Expression:
    """A syntax tree whose parts can be replaced by values, which are added to `scope`."""

    def __init__(self, text: str, scope: MutableMapping[str, Any], columns: set[str]) -> None:
        self.scope, self._typed = scope, dict[str, str]()
        self._columns = {name: name for name in columns}
        quoted = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`""")
        plain = quoted.sub(lambda m: self._quoted(m[1]) if m[1] else m[0], text)
        self.tree = ast.parse(plain.strip(), mode="eval")

    def columns_in(self, node: ast.AST) -> list[str]:
        return [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and n.id in self._columns]

    def read_value_labels(self, labels: ValueLabels) -> None:
        """Let `sex == 2` and `sex == 'Woman'` mean the same, whichever the column holds."""
        for node in list(ast.walk(self.tree)):
            for column, others in _operands(node):
                if isinstance(column, ast.Name) and (
                    names := labels.get(self._columns.get(column.id, ""))
                ):
                    is_level = isinstance(node, ast.Call) and ast.unparse(node.func) == "C"
                    self._respell(
                        column, [c for one in others for c in _literals(one)], names, is_level
                    )

    def keep_statistics(self, state: dict[str, Any]) -> None:
        """Replace each call that reads other rows by what it gave when the model was fitted."""
        _replace_parts(self.tree, lambda node: self._kept(node, state))

    def make_safe(self, evaluate: Callable[[str], Any]) -> None:
        """Keep texts from being read as code, and from being repeated without end.

        formulaic and pandas parse the expression again with their own ideas of quotation marks,
        and a text may have come from the data's value labels. So an odd one goes by a name.
        """
        _replace_parts(self.tree, self._named_if_odd)
        # Their parts cannot be worked out alone, and no file may hold them.
        if any(isinstance(one, ast.Lambda | ast.comprehension) for one in ast.walk(self.tree)):
            return
        for node in reversed(list(ast.walk(self.tree))):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Mod):
                for side in map(ast.unparse, (node.left, node.right)):
                    self._refuse_text(side, evaluate(side))

    def _refuse_text(self, text: str, value: Any) -> None:
        cells = np.ravel(value) if getattr(value, "dtype", np.dtype(int)).kind in "OSU" else [value]
        if any(isinstance(cell, str | bytes | list | tuple) for cell in cells):
            raise InputError(
                f"{self._as_typed(text)!r} holds text, which cannot be multiplied or divided. Use "
                "a column of numbers, or a comparison such as (shop == 'a')."
            )

    def _named_if_odd(self, node: Any) -> Any:
        if isinstance(node, ast.Constant) and re.search(r"""["`\\]""", repr(node.value)):
            return ast.Name(self._bind(repr(node.value), node.value), ast.Load())
        return node

    def _as_typed(self, text: str) -> str:
        return re.sub(r"\w+", lambda word: self._typed.get(word[0], word[0]), text)

    def _quoted(self, name: str) -> str:
        alias = self._bind(f"`{name}`", self.scope[name])
        self._columns[alias] = name.removesuffix(KEYWORD_MARK)
        return alias

    def _bind(self, text: str, value: Any) -> str:
        name = "_" + hashlib.sha256(text.encode()).hexdigest()[:12]
        self.scope[name], self._typed[name] = value, text
        return name

    def _respell(
        self,
        column: ast.Name,
        literals: list[ast.Constant],
        names: Mapping[str, Any],
        is_level: bool,
    ) -> None:
        values, codes = self.scope[column.id], list(dict.fromkeys(names.values()))
        cells, typed = values.dropna().unique().tolist(), [one.value for one in literals]
        code_of = {
            one: one if place is None else codes[place]
            for one, place in zip(
                cells + typed, match_classes(cells + typed, codes, names), strict=True
            )
        }
        if is_level:
            spelled = {code_of[cell]: cell for cell in cells}
            for one in literals:
                one.value = (
                    one.value if one.value in cells else spelled.get(code_of[one.value], one.value)
                )
            return
        are_numbers = not any(isinstance(code_of[cell], str) for cell in cells)
        has_order = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
        is_known = all(one in codes or not isinstance(one, str) for one in code_of.values())
        if not is_known or (has_order and typed and set(typed) <= set(cells)):
            return
        for one in literals:
            one.value = code_of[one.value]
        coded = values.astype(object).map(code_of).astype(float if are_numbers else object)
        own = self._columns[column.id]
        column.id = self._bind(f"the codes of {own}", coded)
        self._columns[column.id] = own

    def _kept(self, node: Any, state: dict[str, Any]) -> Any:
        if not isinstance(node, ast.Call) or not (names := self.columns_in(node)):
            return node
        called = (self.scope.get(n.id) for n in ast.walk(node) if isinstance(n, ast.Name))
        if ast.unparse(node.func) == "I" or any(
            hasattr(f, "__is_stateful_transform__") for f in called
        ):
            return node
        text = ast.unparse(node)
        if (key := f"kept {text}") not in state:
            state[key] = self._statistic(text, names)
        if not (kept := state[key]):
            return node
        value = kept.get("value")
        if "table" in kept:
            by, table = self.scope[kept["by"]], kept["table"]
            places = table.index.get_indexer(by, "pad" if by.dtype.kind in "iuf" else None)
            value = table.iloc[np.maximum(places, 0)].set_axis(by.index)
        elif "inputs" in kept and not all(
            map(pd.Series.equals, kept["inputs"], map(self.scope.get, names))
        ):
            raise InputError(
                f"{self._as_typed(text)!r} in the formula depends on other rows, so it cannot be "
                "worked out for changed values. Make it a column of the data, and put that in the "
                "formula."
            )
        alias = self._bind(text, value)
        if "table" in kept or "inputs" in kept:
            self._columns[alias] = alias
        return ast.Name(alias, ast.Load())

    def _statistic(self, text: str, names: list[str]) -> dict[str, Any]:
        """Empty if each row's value depends on that row alone."""
        columns = {name: self.scope[name] for name in names}
        scope, index = dict(self.scope), columns[names[0]].index
        value = eval(text, scope)
        if not (np.isscalar(value) or isinstance(value, np.ndarray | pd.Series | pd.Timestamp)):
            return {}
        if np.shape(value)[:1] != index.shape:
            return {"value": value}
        order = np.argsort(pd.factorize(columns[names[0]], sort=True)[0])
        for rows in np.array_split(order, 2):
            part = eval(text, scope | {name: one.iloc[rows] for name, one in columns.items()})
            if not pd.DataFrame(np.asarray(part)).equals(pd.DataFrame(np.asarray(value)[rows])):
                break
        else:
            return {}
        # A rank, or a group's mean, is a function of one column.
        for name in names if np.ndim(value) == 1 else ():
            groups = pd.Series(np.asarray(value), index).groupby(columns[name], observed=True)
            if (groups.nunique() <= 1).all() and (
                len(columns) == 1 or groups.ngroups < len(index) / 2
            ):
                return {"by": name, "table": groups.first()}
        return {"value": value, "inputs": [columns[name] for name in names]}


def _replace_parts(tree: ast.AST, replacement: Callable[[Any], Any]) -> None:
    """From the inside out. The pieces of an f-string cannot be replaced."""
    for node in reversed([one for one in ast.walk(tree) if not isinstance(one, ast.JoinedStr)]):
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                value[:] = map(replacement, value)
            else:
                setattr(node, field, replacement(value))


def _operands(node: ast.AST) -> Iterator[tuple[ast.AST, list[Any]]]:
    """What may be a column that is compared or calculated with, and what it is compared with."""
    match node:
        case ast.Compare(left, _, rest):
            yield from ((one, [left, *rest]) for one in (left, *rest))
        case ast.BinOp(left, _, right):
            yield from ((left, []), (right, []))
        case ast.Call(ast.Attribute(column, "isin" | "between" | "eq" | "ne"), arguments):
            yield column, arguments
        case ast.Call(ast.Attribute(column, "mean" | "median" | "std" | "min" | "max" | "rank")):
            yield column, []
        case ast.Call(ast.Name("C"), [column, *arguments], keywords):
            yield column, [*arguments, *keywords]
        case ast.Call(_, [column, *_]):
            yield column, []


def _literals(node: ast.AST) -> list[ast.Constant]:
    return [one for one in ast.walk(node) if isinstance(one, ast.Constant)]


def truth_of(condition: str, frame: pd.DataFrame, labels: ValueLabels) -> Any:
    """True, False, or missing where it turns on a missing value, as in R and SQL."""
    parsed = Expression(condition, {str(name): one for name, one in frame.items()}, set(frame))
    parsed.read_value_labels(labels)
    frame = pd.DataFrame(parsed.scope, frame.index)

    def evaluate(text: str) -> Any:
        return frame.eval(text, engine="python", resolvers=[parsed.scope], local_dict={})

    parsed.make_safe(evaluate)

    def truth(node: ast.AST) -> Any:
        match node:
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~truth(operand)
            case ast.BoolOp(op, [first, *rest]):
                other = rest[0] if len(rest) == 1 else ast.BoolOp(op, rest)
                return (
                    truth(first) & truth(other)
                    if isinstance(op, ast.And)
                    else truth(first) | truth(other)
                )
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                return (
                    truth(left) & truth(right)
                    if isinstance(op, ast.BitAnd)
                    else truth(left) | truth(right)
                )
        text, names = ast.unparse(node), parsed.columns_in(node)
        values = pd.Series(evaluate(text), frame.index)
        # "x != x" is pandas' own idiom for a gap.
        asks_for_gaps = re.search(
            r"\.(isna|isnull|notna|notnull|fillna)\(|\bna=|^(\w+) [=!]= \2$", text
        )
        values = values.astype("boolean")
        return values if asks_for_gaps else values.mask(frame[names].isna().any(axis=1))

    return truth(parsed.tree.body)
