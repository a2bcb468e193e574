"""Results side by side, as a table in Markdown, LaTeX or Excel. Users' names stay text."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from dippi_llm import Result
from dippi_llm.errors import InputError, printable
from dippi_llm.files import atomic_write, require
from dippi_llm.report.summary import interval_name

_SUFFIXES = (".md", ".tex", ".xlsx")
_STARS = (0.05, 0.01, 0.001)
_IN_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "†": r"\dag{}",
    "–": "--",
    "−": "$-$",
    "∞": r"$\infty$",
}
# Plain as they are: an underscore within a word, stars at a word's end, brackets that make no link.
_MARKDOWN_MARKS = re.compile(
    r"[\\`|$~&]|\*(?!\**( |$))|<(?! )|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[:]"
)
_EXCEL_HEADINGS = {
    "interval": {"estimate": "estimate", "conf_low": "low", "conf_high": "high"},
    "std_error": {"estimate": "estimate", "std_error": "std. error"},
    "ranks": {"estimate": "rank", "conf_low": "best", "conf_high": "worst"},
}
_WIDEST_COLUMN = 50


def check_table_path(path: str | os.PathLike[str]) -> str:
    """Returns the suffix."""
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"End the table's file in one of {', '.join(_SUFFIXES)}, not {suffix!r}.")
    if suffix == ".xlsx":
        require("openpyxl")
    return suffix


def results_table(
    results: Result | Sequence[Result] | Mapping[str, Result],
    path: str | os.PathLike[str] | None = None,
    *,
    format: str | None = None,
    show: str = "interval",
    digits: int | None = None,
    stars: bool = False,
    ranks: bool = False,
) -> str:
    """A table with a row for each term, and a column for each result and subgroup, as text.

    Subgroups that have one term each, such as systems' means, are the rows.

    Args:
        results: One `Result`, a list, or a mapping from column titles to results.
        path: A file to write as well: .md, .tex, or .xlsx with numbers as numbers.
        format: Of the text: "markdown", or "latex" (the default for a .tex file).
        show: Beside each estimate, its "interval" or its "std_error".
        digits: Decimals. By default two digits of a row's standard error, and shares as 12.3%.
        stars: Mark p-values below 0.05, 0.01 and 0.001.
        ranks: Add each column's `Result.ranks`, and sort the rows by the first.
    """
    suffix = None if path is None else check_table_path(path)
    format = format or ("latex" if suffix == ".tex" else "markdown")
    if format not in ("markdown", "latex"):
        raise InputError(
            f"format is 'markdown' or 'latex', not {format!r}. For Excel, give a path in .xlsx."
        )
    if show not in ("interval", "std_error"):
        raise InputError(f"show is 'interval' or 'std_error', not {show!r}.")
    if digits is not None and not (isinstance(digits, Integral) and 0 <= digits <= 15):
        raise InputError(f"digits is a whole number from 0 to 15, not {digits!r}.")
    table, style = Table.of(results, ranks), Style(show, digits, stars)
    if path is not None:
        with atomic_write(path) as file:
            if suffix == ".xlsx":
                _write_workbook(table, style, file)
            else:
                file.write((_latex if suffix == ".tex" else _markdown)(table, style).encode())
    return (_latex if format == "latex" else _markdown)(table, style)


@dataclass(frozen=True)
class TableColumn:
    """`cells` maps a term's name, without its subgroup, to its row of the tidy table."""

    result: Result
    title: str
    cells: dict[str, Any]
    are_shares: bool = False
    are_ranks: bool = False

    @property
    def counts(self) -> dict[str, int]:
        first = next(iter(self.cells.values()))
        return {"Human labels": int(first.labels), "Rows": int(first.rows)}


@dataclass(frozen=True)
class Table:
    """A row for each term, and a column for each result and subgroup."""

    columns: list[TableColumn]

    @classmethod
    def of(cls, results: Any, with_ranks: bool = False) -> "Table":
        if isinstance(results, Result):
            results = {"": results}
        elif isinstance(results, list | tuple):
            results = {f"({number})": one for number, one in enumerate(results, start=1)}
        if not (
            isinstance(results, Mapping)
            and results
            and all(isinstance(one, Result) for one in results.values())
        ):
            raise InputError("Pass a Result, a list of them, or a mapping from titles to results.")
        return cls(
            [c for name, one in results.items() for c in _columns(str(name), one, with_ranks)]
        )

    @property
    def terms(self) -> list[str]:
        ranked_first = sorted(self.columns, key=lambda column: not column.are_ranks)
        return list(dict.fromkeys(term for column in ranked_first for term in column.cells))

    @property
    def lacks_some_interval(self) -> bool:
        return any(
            _lacks_interval(cell) for column in self.columns for cell in column.cells.values()
        )

    def statements_about_results(self, statements: Callable[[Result], Iterable[str]]) -> list[str]:
        """What `statements` says of each result, with its columns' titles unless true of all."""
        titles: dict[str, list[str]] = {}
        columns = [column for column in self.columns if not column.are_ranks]
        for column in columns:
            for statement in statements(column.result):
                titles.setdefault(statement, []).append(column.title)
        return [
            statement if len(own) == len(columns) else f"{'; '.join(own)}: {statement}"
            for statement, own in titles.items()
        ]

    def interval_notes(self) -> list[str]:
        return self.statements_about_results(lambda one: [f"{interval_name(one).capitalize()}s."])


def _lacks_interval(cell: Any) -> bool:
    return bool(np.isnan(cell.conf_low))


def _columns(name: str, result: Result, with_ranks: bool) -> list[TableColumn]:
    table, columns = result.tidy(for_display=True), []
    are_shares = result.family in ("shares", "win-rate") and bool(table["null"].isna().all())
    are_shares &= len(result.notes) == ("shrink" in result.design)
    table["name"] = list(map(str.removesuffix, table["term"], " | " + table["subgroup"]))
    untitled = "Estimate"
    if len(table) == table["subgroup"].nunique() > 1:
        untitled, (labels, rows) = table["name"].iloc[0], table[["labels", "rows"]].sum()
        table = table.assign(name=table["subgroup"], subgroup="", labels=labels, rows=rows)
    ranks = result.ranks().rename(index=result.term_names).astype(float) if with_ranks else None
    for subgroup, own in table.groupby("subgroup", sort=False):
        title = ", ".join(filter(None, [name, str(subgroup)]))
        columns.append(TableColumn(result, title or untitled, _cells(own), are_shares))
        if ranks is not None:
            rank, best, worst = ranks.loc[
                own["term"], ["rank", "best_rank", "worst_rank"]
            ].T.to_numpy()
            own = own.assign(estimate=rank, conf_low=best, conf_high=worst, p_value=np.nan)
            cells = _cells(own.sort_values("estimate", kind="stable"))
            title = f"{title}: rank" if title else "Rank"
            columns.append(TableColumn(result, title, cells, are_ranks=True))
    return columns


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    return {str(row.name): row for row in table.itertuples()}


@dataclass(frozen=True)
class Style:
    """How the numbers are printed, with the arguments of `results_table`."""

    show: str
    digits: int | None
    stars: bool

    def decimals(self, table: Table, term: str, column: TableColumn) -> int:
        if column.are_ranks:
            return 0
        if self.digits is not None:
            return self.digits
        if column.are_shares:
            return 1
        errors = [one.cells[term].std_error for one in table.columns if term in one.cells]
        if column.result.family == "validation" or not (usable := [e for e in errors if e > 0]):
            return 2
        return min(max(1 - math.floor(math.log10(min(usable))), 0), 15)

    def cell(self, table: Table, term: str, column: TableColumn) -> tuple[str, str]:
        """The estimate, and what goes with it."""
        if (cell := column.cells.get(term)) is None:
            return "", ""
        decimals = self.decimals(table, term, column)

        def figure(value: float) -> str:
            text = f"{value * (100 if column.are_shares else 1):z.{decimals}f}"
            return text.replace("-", "−").replace("inf", "∞")

        estimate = "–" if math.isnan(cell.estimate) else figure(cell.estimate)
        estimate += "%" * (column.are_shares and estimate != "–")
        mark = f"({cell.mark})" if cell.mark and not column.are_ranks else ""
        if _lacks_interval(cell):
            return estimate + "†", mark
        estimate += self.stars_of(cell)
        if self.show == "std_error" and not column.are_ranks:
            return estimate, f"({figure(cell.std_error)}) {mark}".strip()
        return estimate, f"[{figure(cell.conf_low)}, {figure(cell.conf_high)}] {mark}".strip()

    def stars_of(self, cell: Any) -> str:
        return "*" * sum(cell.p_value < level for level in _STARS if self.stars)

    def notes(self, table: Table) -> list[str]:
        notes = table.interval_notes() if self.show == "interval" else ["Standard errors shown."]
        notes += table.statements_about_results(lambda result: result.notes)
        if any(column.are_ranks for column in table.columns):
            notes.append("Rank 1 is the largest. A column's best and worst ranks hold together.")
        if self.stars:
            levels = ", ".join(f"{'*' * n} p < {p}" for n, p in enumerate(_STARS, 1))
            notes.append(f"Stars: {levels}.")
        return notes + ["† Too few labels for an interval."] * table.lacks_some_interval


def one_line_cells(table: Table, style: Style) -> list[list[str]]:
    rows = [["", *(column.title for column in table.columns)]]
    for term in table.terms:
        cells = (" ".join(style.cell(table, term, one)).strip() for one in table.columns)
        rows.append([term, *cells])
    return rows + _counts(table)


def _markdown(table: Table, style: Style) -> str:
    rows = [[_as_markdown(cell) for cell in row] for row in one_line_cells(table, style)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":" + "-" * (widths[0] - 1), *("-" * (n - 1) + ":" for n in widths[1:])])
    padded = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
    lines = [f"| {' | '.join(row)} |" for row in padded]
    return "\n".join([*lines, "", *map(_as_markdown, style.notes(table)), ""])


def _latex(table: Table, style: Style) -> str:
    def line(cells: list[str]) -> str:
        # After a line break, "[" and "*" would be read as its options.
        guard = "{}" if cells[0].startswith(("[", "*")) else ""
        return guard + " & ".join(map(_as_latex, cells)) + r" \\"

    body = []
    for term in table.terms:
        above, below = zip(*(style.cell(table, term, one) for one in table.columns), strict=True)
        body += [line([term, *above]), line(["", *below])]
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            rf"\begin{{tabular}}{{l{'c' * len(table.columns)}}}",
            r"\toprule",
            line(["", *(column.title for column in table.columns)]),
            r"\midrule",
            *body,
            r"\midrule",
            *map(line, _counts(table)),
            r"\bottomrule",
            r"\end{tabular}",
            "",
            rf"{{\footnotesize {_as_latex(' '.join(style.notes(table)))}\par}}",
            "",
        ]
    )


def _counts(table: Table) -> list[list[str]]:
    names = table.columns[0].counts
    return [
        [name, *("" if one.are_ranks else f"{one.counts[name]:,}" for one in table.columns)]
        for name in names
    ]


def _as_markdown(text: str) -> str:
    return _MARKDOWN_MARKS.sub(lambda mark: "\\" + mark[0], printable(text))


def _as_latex(text: str) -> str:
    return "".join(_IN_LATEX.get(character, character) for character in printable(text))


def _write_workbook(table: Table, style: Style, file: BinaryIO) -> None:
    """With the numbers unrounded, and no text taken for a formula."""
    book = require("openpyxl").Workbook()
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    sheet, terms = book.active, table.terms
    sheet.title, sheet.freeze_panes = "results", "B3"
    bold, soft, rule = Font(bold=True), Font(color="5A626C"), Border(bottom=Side("thin"))

    def put(row: int, place: int, value: Any, **looks: Any) -> None:
        cell = sheet.cell(row, place)
        if isinstance(value, str):
            cell.value, cell.data_type = printable(value), "s"
            cell.quotePrefix = value.lstrip().startswith(("=", "+", "-", "@"))
        elif math.isfinite(value):
            cell.value = value
        for name, look in looks.items():
            setattr(cell, name, look)

    names = [*terms, *table.columns[0].counts]
    for row, name in enumerate(names, start=3):
        put(row, 1, name)
    sheet.column_dimensions["A"].width = min(max(map(len, names)) + 2, _WIDEST_COLUMN)

    first = 2
    for column in table.columns:
        parts = _EXCEL_HEADINGS["ranks" if column.are_ranks else style.show]
        put(1, first, column.title, font=bold, alignment=Alignment("center", wrap_text=True))
        sheet.merge_cells(None, 1, first, 1, first + len(parts) - 1)
        for place, (part, heading) in enumerate(parts.items(), start=first):
            put(2, place, heading, border=rule, alignment=Alignment("right"))
            sheet.column_dimensions[get_column_letter(place)].width = 10
            for row, term in enumerate(terms, start=3):
                if (cell := column.cells.get(term)) is None:
                    continue
                pattern = f"{0:.{style.decimals(table, term, column)}f}" + "%" * column.are_shares
                if part == "estimate":
                    pattern += "".join(f"\\{star}" for star in style.stars_of(cell))
                    put(row, place, cell.estimate, number_format=pattern)
                else:
                    value = "†" if _lacks_interval(cell) else getattr(cell, part)
                    right = Alignment("right")
                    put(row, place, value, number_format=pattern, font=soft, alignment=right)
        for row, count in enumerate(column.counts.values(), start=3 + len(terms)):
            put(row, first, math.nan if column.are_ranks else count, number_format="#,##0")
        first += len(parts)
    for row, term in enumerate(terms, start=3):
        own = [one for one in table.columns if term in one.cells and not one.are_ranks]
        if marks := [f"{one.title}: {mark}" for one in own if (mark := one.cells[term].mark)]:
            put(row, first, "; ".join(marks), font=soft)

    warnings = table.statements_about_results(
        lambda one: [f"Warning: {text}" for text in one.warnings]
    )
    for row, note in enumerate([*style.notes(table), *warnings], start=4 + len(names)):
        put(row, 1, note, font=soft)
    book.save(file)
