"""An LLM's answers as they stand in the columns of a table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.column import Column, column_of, find, own_name
from dippi_llm.cells.conventions import OUR_PREFIX, ROW_ID, Conventions
from dippi_llm.cells.labels import MAY_BE_CLASSES, unlisted
from dippi_llm.cells.numbers import readings
from dippi_llm.cells.spelling import MISSING, TRUTH_WORDS, as_text, name_key, word_key
from dippi_llm.distributions import checks
from dippi_llm.distributions.forms import UNSURE_VERDICTS, Array, Contents, Probabilities
from dippi_llm.errors import InputError, either, listing, option, suggestion, warn

# With more different numbers, verdicts are a score rather than classes.
_MOST_CLASSES = 25
_MOST_WORDS = 1000
# The start of the columns in which `dippi elicit` gives each code's probability.
APPLIES = OUR_PREFIX + "applies_"
_CONFIDENCE_WORDS = {
    **{"very low": 0.1, "low": 0.3, "medium": 0.55, "moderate": 0.55},
    **{"high": 0.8, "very high": 0.95, "certain": 0.95},
}


def from_probability_columns(table: pd.DataFrame, prefix: str) -> Contents:
    """From the columns that start with `prefix`, or from the one column of that name."""
    suffixes = _suffixes(table, prefix)
    exact = find(table.columns, prefix)
    if len(suffixes) < 2 and (exact or suffixes):
        name = exact or next(iter(suffixes))
        if name.startswith(APPLIES):
            return next(iter(from_code_columns(table, [name]).values()))
        return _from_one_probability(table, name, suffixes.get(name) or _class_in(name))
    if not suffixes:
        advice = suggestion(prefix, table.columns)
        if find(table.columns, ROW_ID):
            advice = (
                f"A labeling sheet leaves the LLM's answers out: use {option('q')}, as dippi "
                "select said."
            )
        raise InputError(
            f"{option('probabilities')} takes the start of columns such as {prefix}1 and "
            f"{prefix}2, or one column's name, but no names start with {prefix!r}. {advice}"
        )
    if all(name.startswith(APPLIES) for name in suffixes):
        raise InputError(
            f"Each of {listing(suffixes)} is the Q of one code. Read each by its full name, and "
            "pass them together as a dict."
        )
    numbers = {name: _number(suffix) for name, suffix in suffixes.items()}
    numbered = {name: number for name, number in numbers.items() if number is not None}
    support: dict[str, Any] = suffixes
    are_all = len(numbered) == len(suffixes)
    # As numbers, the codes 1.1 and 1.10 would be one.
    are_distinct = len(set(numbered.values())) == len(numbered)
    if are_distinct and (are_all or (len(numbered) > 1 and _add_up(table, list(numbered)))):
        support = numbered
    if others := [name for name in suffixes if name not in support]:
        warn(f"{listing(others)} starts with {prefix!r}, but was not read as a probability.")
    # Sorted, so that the order of the columns cannot change a result.
    names = sorted(support, key=lambda n: name_key(n) if support is suffixes else support[n])
    return _checked(_numbers(table, names), [support[name] for name in names], names)


def from_code_columns(table: pd.DataFrame, prefixes: Sequence[str]) -> dict[Any, Contents]:
    """By code, where each column holds the probability that its code applies."""
    words: dict[str, str] = {}
    for prefix in prefixes:
        if not find(table.columns, prefix) and (suffixes := _suffixes(table, prefix)):
            words |= suffixes
        else:
            name = own_name(table, prefix)
            words[name] = re.sub(rf"(?i)^({APPLIES}|(p|pr|prob|proba|probability)[ _.])", "", name)
    are_numbers = all(as_text(_number(word)) == word for word in words.values())
    found = {}
    for name, word in words.items():
        code, one = _number(word) if are_numbers else word, _from_one_probability(table, name, "1")
        found[code] = replace(one, provenance=one.provenance | {"code": code})
    return found


def from_verdict_column(table: pd.DataFrame, verdict: str, confidence: str | None) -> Contents:
    """From a class or a score for each row, and perhaps how sure the model said it was."""
    verdicts = _verdicts(table, verdict)
    names = [str(verdicts.name)]
    places, support = pd.factorize(verdicts, sort=True)
    is_score = verdicts.dtype.kind in "iuf" and len(support) > _MOST_CLASSES
    if len(support) > _MOST_WORDS and not is_score:
        raise InputError(
            f"Column {verdict!r} has {len(support):,} different texts, too many to be verdicts. "
            "Keep only the class or the score in each cell."
        )
    if is_score or len(support) < 2:
        if confidence is not None and is_score:
            raise InputError(
                f"A confidence is the chance that a class is right, and {verdict!r} holds scores. "
                f"Leave {option('confidence')} out, and pass {confidence!r} as "
                f"{option('auxiliary')}."
            )
        return _with_source_columns(
            Contents.of(checks.checked_points(verdicts), table.index), names
        )
    confidences = np.ones(len(table))
    if confidence is not None:
        column = column_of(table, confidence)
        confidences = _confidences(column, len(support))
        names.append(column.name)
    p = np.repeat((1 - confidences[:, None]) / (len(support) - 1), len(support), axis=1)
    p[np.arange(len(p)), places] = confidences
    p[places < 0] = np.nan
    labels = np.array([_whole(label) for label in support.tolist()])
    contents = _with_source_columns(Contents.of(Probabilities(p, labels), table.index), names)
    if len(unsure := np.flatnonzero((places >= 0) & (p.argmax(axis=1) != places))):
        contents.provenance[UNSURE_VERDICTS] = np.column_stack([unsure, places[unsure]]).tolist()
    return contents


def _suffixes(table: pd.DataFrame, prefix: str) -> dict[str, str]:
    """What follows `prefix` in each column name that starts with it."""
    start = "[ _]".join(map(re.escape, re.split("[ _]", prefix)))
    matches = {name: re.match(start + "[ _]*(.+)", str(name), re.I) for name in table.columns}
    suffixes = {name: match[1] for name, match in matches.items() if match}
    if all(suffix.startswith(".") for suffix in suffixes.values()):
        suffixes = {name: suffix[1:] for name, suffix in suffixes.items()}
    return suffixes


def _class_in(name: str) -> str:
    match = re.fullmatch(r"(?:p|pr|prob|proba|probability)[ _.](.+)", name, re.I)
    return match[1] if match else "1"


def _from_one_probability(table: pd.DataFrame, name: str, label: str) -> Contents:
    column = column_of(table, name)
    p = _fractions(column)
    if ((p < 0) | (p > 1)).any():
        wrong = set(column.cells[(p < 0) | (p > 1)])
        column.refuse(
            wrong, "which is no probability", f"If it is a score, pass it as {option('verdict')}."
        )
    number = TRUTH_WORDS.get(word_key(label), _number(label))
    both = pd.DataFrame({"no": 1 - p, "yes": p})
    if number == 0:
        return _checked(both[["yes", "no"]], [0, 1], [name])
    return _checked(both, [0, 1] if number == 1 else [f"not {label}", label], [name])


def _fractions(column: Column) -> pd.Series:
    """Numbers, with "85%" as 0.85."""
    if column.holds_numbers or not any(str(cell).endswith("%") for cell in column.counts):
        return column.numbers()
    bare = column.mapped({c: c and str(c).removesuffix("%") for c in column.counts}, object)
    return Column(bare, column.conventions).numbers() / 100


def _verdicts(table: pd.DataFrame, name: str) -> pd.Series:
    column = Column(unlisted(column_of(table, name).cells), Conventions.of(table))
    if column.holds_numbers or column.is_quantity():
        return column.numbers("Correct it, or leave the cell empty if the model gave no answer.")
    gaps = column.spelled_as(MISSING - MAY_BE_CLASSES)
    keys = {cell: word_key(cell) for cell in column.counts if cell not in gaps}
    if set(keys.values()) <= set(TRUTH_WORDS):
        return column.mapped({cell: TRUTH_WORDS[key] for cell, key in keys.items()}, float)
    return column.categorical(keys).astype(object)


def _confidences(column: Column, classes: int) -> Array:
    """The probability that each verdict is right, by the model's own account."""
    words = {cell: _CONFIDENCE_WORDS.get(word_key(cell)) for cell in column.counts}
    if any(words.values()):
        gaps = column.spelled_as(MISSING)
        if unknown := [cell for cell, level in words.items() if not level and cell not in gaps]:
            column.refuse(
                unknown, "which is no confidence", f"Use {listing(_CONFIDENCE_WORDS, 7)}."
            )
        stated, top = column.mapped({c: x for c, x in words.items() if x}, float), None
    else:
        stated = _fractions(column)
        if ((stated < 0) | (stated > 100)).any():
            wrong = set(column.cells[(stated < 0) | (stated > 100)])
            column.refuse(wrong, "which is no confidence", "Give it from 0 to 1, or in percent.")
        top = next(top for top in (1, 5, 7, 10, 100) if not stated.max() > top)
        stated = stated / top
    values = stated.fillna(stated.mean()).fillna(1).to_numpy()
    # The foot of a rating scale means a guess, not that the verdict is wrong.
    return values if top in (1, 100) else 1 / classes + (1 - 1 / classes) * values


def _number(suffix: str) -> float | None:
    return _whole(readings(suffix).get("."))


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _numbers(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: column_of(table, name).numbers() for name in names}, copy=False)


def _add_up(table: pd.DataFrame, names: list[str]) -> bool:
    return bool(np.allclose(_numbers(table, names).dropna().sum(axis=1), 1, atol=0.03))


def _checked(p: pd.DataFrame, support: list[Any], names: list[str]) -> Contents:
    try:
        form, totals = checks.checked_table(p.set_axis(range(p.shape[1]), axis=1), support)
    except InputError as error:
        codes = either("read each column on its own", "add --several-codes")
        raise InputError(
            f"In the columns {listing(names, most=12)}: {error} If a text can take several of "
            f"these codes, {codes}."
        ) from None
    return _with_source_columns(Contents.of(form, p.index, totals), names)


def _with_source_columns(contents: Contents, names: list[str]) -> Contents:
    return replace(contents, provenance={"answer_columns": names})
