"""Results side by side, as a table in Markdown, LaTeX, Word or Excel. Names stay text."""

import math
import os
import re
import unicodedata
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
from dippi_llm.inference.summary import Figures, Summary
from dippi_llm.report.summary import METHOD_NAMES, are_shares, interval_name, reference_name

_SUFFIXES = (".md", ".tex", ".xlsx", ".docx")
_LIBRARIES = {".xlsx": "openpyxl", ".docx": "docx"}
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
}
_MATH = {"∞": "infty", "≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "λ": "lambda"}
_MATH |= {one: unicodedata.name(one).split()[-1].lower() for one in "αβγδεζηθκμνξπρστφχψω"}
_MATH |= {one: unicodedata.name(one).split()[-1].title() for one in "ΓΔΘΠΣΦΨΩ"}
_IN_LATEX |= {character: rf"$\{name}$" for character, name in _MATH.items()}
# pdfLaTeX reads Latin letters and common punctuation, and needs a package for other scripts.
_OTHER_SCRIPT = re.compile(r"[^\0-ž‐-”†-•…€™←-↓]")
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
_MOST_COLUMNS_UPRIGHT = 5
_DESIGN_ROWS = {
    "weights": "Weights",
    "strata": "Strata",
    "clusters": "Clusters",
    "subset": "Subset",
    "target": "Target",
    "label_strata": "Labels drawn within",
    "label_probability": "Label probability",
    "rounds": "Labeling rounds",
}


def check_table_path(path: str | os.PathLike[str]) -> str:
    """Returns the suffix."""
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"End the table's file in one of {', '.join(_SUFFIXES)}, not {suffix!r}.")
    if suffix in _LIBRARIES:
        require(_LIBRARIES[suffix])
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
        path: A file to write as well: .md, .tex, .docx, or .xlsx with numbers as numbers.
        format: Of the text: "markdown", or "latex" (the default for a .tex file).
        show: Beside each estimate, its "interval" or its "std_error".
        digits: Decimals. By default two digits of the smallest standard error, and shares as 12.3%.
        stars: Mark p-values below 0.05, 0.01 and 0.001.
        ranks: Add each column's `Result.ranks`, and sort the rows by the first.
    """
    suffix = None if path is None else check_table_path(path)
    format = format or ("latex" if suffix == ".tex" else "markdown")
    if format not in ("markdown", "latex"):
        raise InputError(
            f"format is 'markdown' or 'latex', not {format!r}. For Word or Excel, give a path in "
            ".docx or .xlsx."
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
            elif suffix == ".docx":
                _write_document(table, style, file)
            else:
                file.write((_latex if suffix == ".tex" else _markdown)(table, style).encode())
    return Summary((_latex if format == "latex" else _markdown)(table, style))


@dataclass(frozen=True)
class TableColumn:
    """`cells` maps a term's name, without its subgroup, to its row of the tidy table."""

    result: Result
    title: str
    cells: dict[str, Any]
    are_shares: bool = False
    are_ranks: bool = False

    @property
    def facts(self) -> dict[str, str | int]:
        """What the foot of the table may say of it."""
        result, first = self.result, next(iter(self.cells.values()))
        facts: dict[str, str | int] = {}
        if result.family != "validation":
            study = result._fitted.study
            facts = {
                "Outcome": study.response.name,
                "Method": METHOD_NAMES[result.method],
                "Family": result.family,
                "Reference class": reference_name(result),
                "Fixed effects": ", ".join(map(" × ".join, study.formula.absorbed)),
            }
        facts |= {title: result.design.get(name, "") for name, title in _DESIGN_ROWS.items()}
        return facts | {"Human labels": int(first.labels), "Rows": int(first.rows)}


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
    def foot(self) -> list[list[Any]]:
        """A row for each fact that some column has, and last the counts, as numbers."""
        facts = [{} if column.are_ranks else column.facts for column in self.columns]
        rows = []
        for name in max(facts, key=len):
            cells = [own.get(name, "") for own in facts]
            distinct = {own[name] for own in facts if name in own}
            # A caption says these two, unless they differ between the columns.
            is_implied = name in ("Outcome", "Method") and len(distinct) == 1
            if distinct != {""} and not is_implied:
                rows.append([name, *cells])
        return rows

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
    table["name"] = list(map(str.removesuffix, table["term"], " | " + table["subgroup"]))
    untitled, in_percent = "Estimate", are_shares(result)
    if len(table) == table["subgroup"].nunique() > 1:
        untitled, (labels, rows) = table["name"].iloc[0], table[["labels", "rows"]].sum()
        table = table.assign(name=table["subgroup"], subgroup="", labels=labels, rows=rows)
    ranks = result.ranks().rename(index=result.term_names).astype(float) if with_ranks else None
    for subgroup, own in table.groupby("subgroup", sort=False):
        title = ", ".join(filter(None, [name, str(subgroup)]))
        columns.append(TableColumn(result, title or untitled, _cells(own), in_percent))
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

    def figures(self, table: Table, typeset: bool = True) -> list[Figures]:
        """For each column. All columns of one kind have the same decimals."""
        kinds: dict[tuple[bool, bool], list[Any]] = {}
        for one in table.columns:
            kinds.setdefault((one.are_shares, one.are_ranks), []).extend(one.cells.values())
        steady = {kind: Figures.of(cells, 0, kind[0], typeset) for kind, cells in kinds.items()}

        def figures(column: TableColumn) -> Figures:
            if column.are_ranks:
                return Figures(0)
            if self.digits is not None:
                return Figures(self.digits, column.are_shares, typeset)
            if column.result.family == "validation":
                return Figures(2, typeset=typeset)
            return steady[column.are_shares, False]

        return [figures(column) for column in table.columns]

    def body(self, table: Table, typeset: bool = True) -> dict[str, list[tuple[str, str]]]:
        """For each term and column, the estimate and what goes with it."""
        columns = list(zip(table.columns, self.figures(table, typeset), strict=True))
        return {term: [self._cell(term, *one) for one in columns] for term in table.terms}

    def _cell(self, term: str, column: TableColumn, figures: Figures) -> tuple[str, str]:
        if (cell := column.cells.get(term)) is None:
            return "", ""
        estimate = figures.with_unit(cell.estimate) or "–"
        mark = f"({cell.mark})" if cell.mark and not column.are_ranks else ""
        if _lacks_interval(cell):
            return estimate + "†", mark
        estimate += self.stars_of(cell)
        if self.show == "std_error" and not column.are_ranks:
            return estimate, f"({figures(cell.std_error)}) {mark}".strip()
        return estimate, f"{figures.interval(cell)} {mark}".strip()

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


def text_rows(
    table: Table, style: Style, joint: str = " ", typeset: bool = True
) -> list[list[str]]:
    """A header and the terms' rows, with `joint` between an estimate and what goes with it."""
    rows = [["", *(printable(column.title) for column in table.columns)]]
    for term, cells in style.body(table, typeset).items():
        rows.append([printable(term), *(joint.join(cell).strip() for cell in cells)])
    return rows


def foot_rows(table: Table) -> list[list[str]]:
    return [
        [f"{cell:,}" if isinstance(cell, int) else printable(cell) for cell in row]
        for row in table.foot
    ]


def _markdown(table: Table, style: Style) -> str:
    rows = text_rows(table, style, typeset=False) + foot_rows(table)
    rows = [[_as_markdown(cell) for cell in row] for row in rows]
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
    for term, cells in style.body(table).items():
        above, below = zip(*cells, strict=True)
        body += [line([term, *above]), line(["", *below])]
    text = "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            rf"\begin{{tabular}}{{l{'c' * len(table.columns)}}}",
            r"\toprule",
            line(["", *(column.title for column in table.columns)]),
            r"\midrule",
            *body,
            r"\midrule",
            *map(line, foot_rows(table)),
            r"\bottomrule",
            r"\end{tabular}",
            "",
            rf"{{\footnotesize {_as_latex(' '.join(style.notes(table)))}\par}}",
            "",
        ]
    )
    if _OTHER_SCRIPT.search(text):
        return f"% Needs XeLaTeX or LuaLaTeX, with a font for the names' script.\n{text}"
    return text


def _as_markdown(text: str) -> str:
    return _MARKDOWN_MARKS.sub(lambda mark: "\\" + mark[0], printable(text))


def _as_latex(text: str) -> str:
    # A word in Greek stays a word, and a letter alone is a symbol.
    return re.sub(r"[Ά-ώ]{2,}|.", lambda one: _IN_LATEX.get(one[0], one[0]), printable(text))


def _write_document(table: Table, style: Style, file: BinaryIO) -> None:
    """With a journal's rules: above, below, under the header and above the foot."""
    document = require("docx").Document()
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Inches, Pt

    document.core_properties.author = document.core_properties.comments = ""
    normal, page = document.styles["Normal"], document.sections[0]
    normal.font.name, normal.font.size = "Times New Roman", Pt(10)
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = Pt(2)
    page.left_margin = page.right_margin = Inches(1)
    if len(table.columns) > _MOST_COLUMNS_UPRIGHT:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width

    body, foot = text_rows(table, style, "\n"), foot_rows(table)
    grid = document.add_table(0, len(body[0]))
    rules = {0: ["top", "bottom"], len(body) - 1: ["bottom"], len(body + foot) - 1: ["bottom"]}
    for number, texts in enumerate(body + foot):
        row = grid.add_row()
        # python-docx has no names for these: a row stays on one page, and the header repeats.
        for tag in ["w:cantSplit"] if number else ["w:cantSplit", "w:tblHeader"]:
            row._tr.get_or_add_trPr().append(OxmlElement(tag))
        for place, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.text = text
            cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER if place else None
            borders = OxmlElement("w:tcBorders")
            for side in rules.get(number, ()):
                borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
            cell._tc.get_or_add_tcPr().append(borders)
    document.add_paragraph(printable(" ".join(style.notes(table))))
    document.save(file)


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

    foot = table.foot
    names = [*terms, *(row[0] for row in foot)]
    for row, name in enumerate(names, start=3):
        put(row, 1, name)
    sheet.column_dimensions["A"].width = min(max(map(len, names)) + 2, _WIDEST_COLUMN)

    first = 2
    for number, (column, figures) in enumerate(
        zip(table.columns, style.figures(table), strict=True)
    ):
        parts = _EXCEL_HEADINGS["ranks" if column.are_ranks else style.show]
        put(1, first, column.title, font=bold, alignment=Alignment("center", wrap_text=True))
        sheet.merge_cells(None, 1, first, 1, first + len(parts) - 1)
        for place, (part, heading) in enumerate(parts.items(), start=first):
            put(2, place, heading, border=rule, alignment=Alignment("right"))
            sheet.column_dimensions[get_column_letter(place)].width = 10
            for row, term in enumerate(terms, start=3):
                if (cell := column.cells.get(term)) is None:
                    continue
                pattern = figures.with_unit(0).upper()
                if part == "estimate":
                    pattern += "".join(f"\\{star}" for star in style.stars_of(cell))
                    put(row, place, cell.estimate, number_format=pattern)
                else:
                    value = "†" if _lacks_interval(cell) else getattr(cell, part)
                    right = Alignment("right")
                    put(row, place, value, number_format=pattern, font=soft, alignment=right)
        for row, (_, *facts) in enumerate(foot, start=3 + len(terms)):
            put(
                row,
                first,
                math.nan if facts[number] == "" else facts[number],
                number_format="#,##0",
            )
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
