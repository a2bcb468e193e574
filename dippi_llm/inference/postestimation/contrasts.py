"""Reading a user's hypotheses about the coefficients."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from dippi_llm.arrays import (
    Array,
    Matrix,
    dummies,
)
from dippi_llm.errors import InputError, listing, suggestion


@dataclass(frozen=True)
class Hypotheses:
    """`weights @ params + constants == nulls`, one name for each row."""

    names: list[str]
    weights: Matrix
    nulls: Array
    constants: Array


def read_hypotheses(spec: Any, terms: Sequence[str]) -> Hypotheses:
    return _stacked([_read_one(one, terms) for one in _each(spec)])


def read_aims(spec: Any, terms: Sequence[str]) -> Hypotheses:
    """As `read_hypotheses`, but "age" also stands for its term in every subgroup and class."""
    rows = []
    for one in _each(spec):
        try:
            rows.append(_read_one(one, terms))
        except InputError:
            if not (found := _wherever_it_reads(one, terms)):
                raise
            rows += found
    return _stacked(rows)


def _wherever_it_reads(spec: Any, terms: Sequence[str]) -> list[tuple[str, Array, float, float]]:
    # By what comes before and after them, the terms' short names and their places.
    blocks: dict[tuple[str, str], dict[str, int]] = {}
    for place, term in enumerate(terms):
        name, bar, subgroup = term.partition(" | ")
        blocks.setdefault(("", bar + subgroup), {})[name] = place
        of_class, colon, rest = name.partition(":")
        if f"{of_class}:Intercept{bar}{subgroup}" in terms:
            blocks.setdefault((of_class + colon, bar + subgroup), {})[rest] = place
    found = []
    for (before, after), places in blocks.items():
        with suppress(InputError):
            name, weights, null, constant = _read_one(spec, [*places])
            spread = np.bincount([*places.values()], weights, len(terms))
            found.append((before + name + after, spread, null, constant))
    return found


def _each(spec: Any) -> list[Any]:
    if isinstance(spec, str | Mapping) or hasattr(spec, "to_dict") or not np.iterable(spec):
        return [spec]
    items = list(spec)
    is_one_vector = all(isinstance(item, int | float | np.number) for item in items)
    return [items] if is_one_vector else items


def slopes(terms: Sequence[str]) -> Array:
    """A mask of the terms that are not intercepts, or of all if there is nothing else."""
    is_intercept = [re.fullmatch(r"(.*:)?Intercept( \| (?!.* - ).*)?", term) for term in terms]
    return np.array([not match or all(is_intercept) for match in is_intercept])


def pairs_within(contests: Sequence[Array], terms: Sequence[str]) -> Hypotheses:
    """Within each list of places, each later term minus each earlier one, with sparse weights."""
    pairs = np.array([pair for contest in contests for pair in combinations(contest, 2)])
    weights = dummies(pairs[:, 1], len(terms)) - dummies(pairs[:, 0], len(terms))
    names = [_difference(terms[later], terms[earlier]) for earlier, later in pairs.tolist()]
    return Hypotheses(names, weights, np.zeros(len(pairs)), np.zeros(len(pairs)))


def _difference(later: str, earlier: str) -> str:
    """What two subgroups' terms share is said once: "age | shop=b - shop=a"."""
    ends = [bar.end() for bar in re.finditer(r" \| ", earlier)]
    shared = max((end for end in ends if later.startswith(earlier[:end])), default=0)
    return f"{later} - {earlier[shared:]}"


def _stacked(rows: list[tuple[str, Array, float, float]]) -> Hypotheses:
    names, weights, nulls, constants = zip(*rows, strict=True)
    return Hypotheses(list(names), np.array(weights), np.array(nulls), np.array(constants))


def _read_one(spec: Any, terms: Sequence[str]) -> tuple[str, Array, float, float]:
    if isinstance(spec, str):
        weights, null, constant = _parse(spec, terms)
        name = spec
    else:
        spec = spec.to_dict() if hasattr(spec, "to_dict") else spec
        weights = _vector(spec, terms) if isinstance(spec, Mapping) else np.asarray(spec, float)
        if weights.shape != (len(terms),):
            raise InputError(
                f"A contrast needs one weight for each of the {len(terms)} terms: {listing(terms)}."
            )
        used = [(w, term) for w, term in zip(weights, terms, strict=True) if w]
        name, null, constant = " ".join(f"{w:+g} {term}" for w, term in used), 0.0, 0.0
    if not weights.any() or not np.isfinite(weights).all():
        raise InputError("A contrast needs finite weights, and at least one that is not zero.")
    return name, weights, null, constant


def _vector(weights: Mapping[Any, float], terms: Sequence[str]) -> Array:
    for term in weights:
        if term not in terms:
            raise InputError(f"There is no term {term!r}. {suggestion(term, terms)}")
    return np.array([weights.get(term, 0) for term in terms], dtype=float)


def with_stand_ins(text: str, terms: Sequence[str]) -> tuple[str, list[str]]:
    """`text` with a plain word for each term, and all the terms' words.

    Terms such as "C(party)[T.left]" are not words to a parser. A term that is a number (a class's
    share) counts as one only in backticks, or when it stands alone.
    """
    stand_ins = {term: f"_{number}" for number, term in enumerate(terms)}
    longest_first = sorted(terms, key=len, reverse=True)
    quoted = [f"`{re.escape(term)}`" for term in longest_first]
    bare = [
        rf"(?<![\w.]){re.escape(term)}(?![\w.])"
        for term in longest_first
        if term == text or not re.fullmatch(r"-?[\d.]+", term)
    ]
    pattern = re.compile("|".join(quoted + bare))
    plain = pattern.sub(lambda m: stand_ins.get(m[0]) or stand_ins[m[0][1:-1]], text)
    return plain, [f"_{number}" for number in range(len(terms))]


def _parse(text: str, terms: Sequence[str]) -> tuple[Array, float, float]:
    plain, stand_ins = with_stand_ins(text, terms)
    try:
        parsed, left = (
            LinearConstraints.from_spec(part, stand_ins)
            for part in (plain, plain.partition("=")[0])
        )
    except KeyError as error:
        raise InputError(
            f"There is no term {error.args[0]!r}. {suggestion(error.args[0], terms)}"
        ) from error
    except (FormulaicError, RuntimeError, SyntaxError, ValueError) as error:
        raise InputError(
            f"Cannot read the contrast {text!r}. Write a sum such as 'a - b' or '2 * a = 1' over "
            f"the terms {listing(terms, most=10)}, or a mapping from terms to weights. For a "
            "product or a ratio, use transform()."
        ) from error
    if parsed.n_constraints != 1:
        raise InputError(f"Give several contrasts as a list, not as one text: {text!r}.")
    # A number on the left is part of the estimate, unless it stands alone there, as in "1 = a".
    constant = -float(left.constraint_values[0]) if np.any(left.constraint_matrix) else 0.0
    null = float(parsed.constraint_values[0]) + constant
    return np.asarray(parsed.constraint_matrix[0], float), null, constant
