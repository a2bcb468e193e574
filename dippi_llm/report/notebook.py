"""A result as a notebook shows it. This needs no extra."""

from html import escape
from typing import TYPE_CHECKING

from dippi_llm.report import wording

if TYPE_CHECKING:
    from dippi_llm import Result


def notebook_html(result: "Result") -> str:
    header, *rows = wording.estimates(result)
    body = "".join(_row("td", row) for row in rows)
    warnings = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in result.warnings)
    notes = list(result.notes)
    if "Effective n" in header:
        notes.append("Effective n: the human labels that would be as precise alone.")
    # The classes keep MathJax from reading the "$" in users' names.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{escape(result.formula)}</code><br>'
        f"{escape(' · '.join(wording.facts(result)))}</p>"
        f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>"
        f"<p><small>{escape(' '.join(notes))}</small></p>"
        f"{warnings}</div>"
    )


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
