"""The flags that say what `analyze` and `infer` show of a result, and where."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.errors import InputError, option, printable, warn
from dippi_llm.files import check_output

if TYPE_CHECKING:
    import pandas as pd

_IN_PLACE_OF_COEFFICIENTS = ("validation", "predict", "marginal_effects", "risk_ratios")
_NO_DIFFERENCES_AFTER = ("validation", "contrast", "differences", "transform", "ranks")
_FILES = ("report", "output", "table", "plot")
_MOST_DIFFERENCES_UNASKED = 200


def _repeatable(name: str, metavar: str, help: str) -> flags.Decorator:
    return flag("shown", name, metavar, f"{help} Repeatable.", multiple=True)


shown = flags.together(
    _repeatable("--beside", "FORMULA", "A further model, for another column of --table."),
    flag("shown", "--validation", None, "Show the LLM's accuracy, precision, recall, F1, kappa."),
    _repeatable("--predict", "COLUMN[=A,B]", "Show predictions for categories, or at values."),
    flag("shown", "--marginal-effects", None, "Show average marginal effects."),
    flag("shown", "--risk-ratios", None, "Show ratios of average predictions."),
    _repeatable("--contrast", "TEXT", 'Show a sum of terms, such as "a - b".'),
    flag("shown", "--differences", None, "Show only the differences between pairs."),
    _repeatable("--transform", "TEXT", 'Show a function: exp for odds ratios, or "a / b".'),
    flag(
        "shown",
        "--adjust",
        "NAME",
        "Allow for the number of terms: max-t, holm, bonferroni or fdr.",
        type=click.Choice(["max-t", "holm", "bonferroni", "fdr"]),
    ),
    flag("shown", "--ranks", None, "Add ranks, with the best and worst that hold together."),
    flag("shown", "--json", None, "Print JSON instead of text."),
    flag("shown", "--report", "FILE", "Write a report, as one HTML file.", type=flags.PATH),
    flag("shown", "--table", "FILE", "Write a table: .md, .tex or .xlsx.", type=flags.PATH),
    flag("shown", "--plot", "FILE", "Draw the estimates: .png, .pdf or .svg.", type=flags.PATH),
    flags.output("Write the estimates to a .csv, .tsv, .xlsx or .jsonl file."),
)


def check(shown: Flags, inputs: list[Path]) -> None:
    """All that can be checked before any request is sent."""
    from dippi_llm.report import check_plot_path, check_report_extra, check_table_path
    from dippi_llm.tables import check_format

    if len(given := [name for name in _IN_PLACE_OF_COEFFICIENTS if name in shown]) > 1:
        names = " and ".join(map(option, given))
        raise InputError(f"{names} each replace the coefficients. Give one of them at a time.")
    files = {name: shown[name] for name in _FILES if shown.get(name)}
    for number, path in enumerate(files.values()):
        check_output(path, [*inputs, *list(files.values())[:number]])
    if "report" in files or "plot" in files:
        check_report_extra()
    if "output" in files:
        check_format(files["output"])
    if "table" in files:
        check_table_path(files["table"])
    if "plot" in files:
        check_plot_path(files["plot"])


def studies(keywords: Flags, shown: Flags) -> list[Flags]:
    return [keywords, *(keywords | {"formula": other} for other in shown.get("beside", ()))]


def present(fits: "list[dl.Result]", shown: Flags) -> None:
    """Every output is of the first fit, but the further ones are also printed and tabulated."""
    import pandas as pd

    from dippi_llm.report import save_plot
    from dippi_llm.tables import write_table

    results = [_derived(fit, shown) for fit in fits]
    result, is_plain = results[0], set(shown).isdisjoint(_NO_DIFFERENCES_AFTER)
    count = _count_of_differences(result) if is_plain and "by" in result.design else 0
    pairs = _differences(result) if 0 < count <= _MOST_DIFFERENCES_UNASKED else []
    ranks = result.ranks().drop(columns="estimate") if "ranks" in shown else None
    records = pd.concat([part.tidy() for part in [result, *pairs]])
    if (marks := pd.concat([part.marks for part in [result, *pairs]])).any():
        records["mark"] = marks.to_numpy()
    if "shrink" in result.design:
        records["coverage"] = "on average over subgroups, not for each"
    if ranks is not None:
        records = records.join(ranks, on="term")
    if "json" in shown:
        console.show_json(records.to_dict("records"))
    else:
        console.show(_as_text(results, pairs, ranks))
    if count > _MOST_DIFFERENCES_UNASKED:
        console.note(f"For the {count:,} differences, add --differences.")

    writers: dict[str, Callable[[Path], Any]] = {
        "output": lambda path: write_table(records, path),
        "table": lambda path: dl.results_table(
            results if len(results) > 1 else result, path, ranks="ranks" in shown
        ),
        "plot": lambda path: save_plot(result, path),
        # What was said of the file and of the elicitation belongs on record too.
        "report": lambda path: replace(result, warnings=console.warnings_shown()).to_html(path),
    }
    for name, write in writers.items():
        if path := shown.get(name):
            write(path)
            console.note(f"Wrote {path}.")


def _derived(result: "dl.Result", shown: Flags) -> "dl.Result":
    if "validation" in shown:
        result = result.validation()
    if "predict" in shown:
        result = result.predict(dict(map(_values_of, shown["predict"])))
    if "marginal_effects" in shown or "risk_ratios" in shown:
        result = result.marginal_effects(ratio="risk_ratios" in shown)
    if "contrast" in shown:
        result = result.contrast(list(shown["contrast"]))
    if "differences" in shown:
        result = result.differences()
    if texts := shown.get("transform"):
        result = result.transform(texts[0] if len(texts) == 1 else texts)
    return result.adjust(shown["adjust"]) if "adjust" in shown else result


def _values_of(typed: str) -> tuple[str, list[str] | None]:
    name, equals, values = typed.partition("=")
    return name.strip(), [value.strip() for value in values.split(",")] if equals else None


def _count_of_differences(result: "dl.Result") -> int:
    subgroups = result.tidy(for_display=True)["subgroup"]
    return len(subgroups) * (subgroups.nunique() - 1) // 2


def _differences(result: "dl.Result") -> "list[dl.Result]":
    try:
        return [result.differences()]
    except InputError as error:
        warn(f"The subgroups' differences are not shown. {error}")
        return []


def summary(result: "dl.Result") -> str:
    """Without the warnings, which went to standard error as they arose."""
    return replace(result, warnings=()).summary()


def _as_text(
    results: "list[dl.Result]", pairs: "list[dl.Result]", ranks: "pd.DataFrame | None"
) -> str:
    parts = [summary(results[0])]
    parts += [f"Differences between subgroups: {summary(one)}" for one in pairs]
    if ranks is not None:
        parts.append(
            ranks.rename(index=results[0].term_names)
            .rename(index=printable)
            .rename_axis(None)
            .to_string()
        )
    return "\n\n".join([*parts, *map(summary, results[1:])])
