"""A crossed table as Markdown or LaTeX, in which users' names stay text."""

import math
import re
from dataclasses import dataclass
from typing import Any

from dippi_llm.report.tabulating.crossing import Crossed, ResultColumn, is_thin
from dippi_llm.text import printable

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


@dataclass(frozen=True)
class Style:
    show: str
    digits: int | None
    stars: bool

    def decimals(self, crossed: Crossed, term: str, column: ResultColumn) -> int:
        if column.are_ranks:
            return 0
        if self.digits is not None:
            return self.digits
        if column.are_shares:
            return 1
        errors = [one.cells[term].std_error for one in crossed.columns if term in one.cells]
        if column.result.family == "validation" or not (usable := [e for e in errors if e > 0]):
            return 2
        return min(max(1 - math.floor(math.log10(min(usable))), 0), 15)

    def cell(self, crossed: Crossed, term: str, column: ResultColumn) -> tuple[str, str]:
        """The estimate, and what goes with it."""
        if (cell := column.cells.get(term)) is None:
            return "", ""
        decimals = self.decimals(crossed, term, column)

        def figure(value: float) -> str:
            text = f"{value * (100 if column.are_shares else 1):z.{decimals}f}"
            return text.replace("-", "−").replace("inf", "∞")

        estimate = "–" if math.isnan(cell.estimate) else figure(cell.estimate)
        estimate += "%" * (column.are_shares and estimate != "–")
        if is_thin(cell):
            return estimate + "†", ""
        estimate += self.stars_of(cell)
        if self.show == "std_error" and not column.are_ranks:
            return estimate, f"({figure(cell.std_error)})"
        return estimate, f"[{figure(cell.conf_low)}, {figure(cell.conf_high)}]"

    def stars_of(self, cell: Any) -> str:
        return "*" * sum(cell.p_value < level for level in _STARS if self.stars)

    def notes(self, crossed: Crossed) -> list[str]:
        notes = crossed.interval_notes() if self.show == "interval" else ["Standard errors shown."]
        notes += crossed.said_of_results(lambda result: result.notes)
        if any(column.are_ranks for column in crossed.columns):
            notes.append("Rank 1 is the largest. A column's best and worst ranks hold together.")
        if self.stars:
            levels = ", ".join(f"{'*' * n} p < {p}" for n, p in enumerate(_STARS, 1))
            notes.append(f"Stars: {levels}.")
        return notes + ["† Too few labels for an interval."] * crossed.has_thin_cells


def one_line_cells(crossed: Crossed, style: Style) -> list[list[str]]:
    rows = [["", *(column.title for column in crossed.columns)]]
    for term in crossed.terms:
        cells = (" ".join(style.cell(crossed, term, one)).strip() for one in crossed.columns)
        rows.append([term, *cells])
    return rows + _counts(crossed)


def markdown(crossed: Crossed, style: Style) -> str:
    rows = [[_as_markdown(cell) for cell in row] for row in one_line_cells(crossed, style)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":" + "-" * (widths[0] - 1), *("-" * (n - 1) + ":" for n in widths[1:])])
    padded = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
    lines = [f"| {' | '.join(row)} |" for row in padded]
    return "\n".join([*lines, "", *map(_as_markdown, style.notes(crossed)), ""])


def latex(crossed: Crossed, style: Style) -> str:
    def line(cells: list[str]) -> str:
        # After a line break, "[" and "*" would be read as its options.
        guard = "{}" if cells[0].startswith(("[", "*")) else ""
        return guard + " & ".join(map(_as_latex, cells)) + r" \\"

    body = []
    for term in crossed.terms:
        above, below = zip(
            *(style.cell(crossed, term, one) for one in crossed.columns), strict=True
        )
        body += [line([term, *above]), line(["", *below])]
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            rf"\begin{{tabular}}{{l{'c' * len(crossed.columns)}}}",
            r"\toprule",
            line(["", *(column.title for column in crossed.columns)]),
            r"\midrule",
            *body,
            r"\midrule",
            *map(line, _counts(crossed)),
            r"\bottomrule",
            r"\end{tabular}",
            "",
            rf"{{\footnotesize {_as_latex(' '.join(style.notes(crossed)))}\par}}",
            "",
        ]
    )


def _counts(crossed: Crossed) -> list[list[str]]:
    names = crossed.columns[0].counts
    return [
        [name, *("" if one.are_ranks else f"{one.counts[name]:,}" for one in crossed.columns)]
        for name in names
    ]


def _as_markdown(text: str) -> str:
    return _MARKDOWN_MARKS.sub(lambda mark: "\\" + mark[0], printable(text))


def _as_latex(text: str) -> str:
    return "".join(_IN_LATEX.get(character, character) for character in printable(text))
