"""Checking what users pass to the `from_...` constructors, and turning it into arrays."""

from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions.forms import Array, Draws, Parametric, Probabilities
from dippi_llm.errors import InputError, either, listing

# Wide enough for probabilities rounded to two decimals, narrow enough to catch a missing class.
_SUM_TOLERANCE = 0.05


def index_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def checked_table(p: Any, support: Any) -> tuple[Probabilities, Array]:
    """The normalised table, and each row's total before normalising."""
    labels = _checked_support(support)
    index = index_of(p)
    if isinstance(p, pd.DataFrame):
        _check_column_order(p.columns, labels)
    matrix = _matrix(p, "probabilities", width=len(labels))
    if matrix.shape[1] != len(labels):
        raise InputError(
            f"The probabilities have {matrix.shape[1]} columns, but the support has "
            f"{len(labels)} labels. Give one column for each label, in the same order."
        )
    with np.errstate(invalid="ignore"):
        totals = matrix @ np.ones(len(labels))
    failed = np.isnan(totals)
    failed[failed] = np.isnan(matrix[failed]).all(axis=1)
    _refuse_rows(
        ~np.isfinite(totals) & ~failed,
        index,
        "holds a missing or infinite probability. Write 0 for a label with no probability, or "
        "make the whole row NaN to mark it as failed. If these are log-probabilities, apply "
        "numpy.exp first.",
    )
    _refuse_rows(
        (matrix < 0).any(axis=1),
        index,
        "holds a negative probability. Logits and log-probabilities are the usual cause: apply "
        "scipy.special.softmax(p, axis=1) first.",
    )
    far_from_one = np.abs(totals - 1) > _SUM_TOLERANCE
    if far_from_one.any():
        _refuse_rows(
            far_from_one,
            index,
            f"sums to {totals[far_from_one.argmax()]:.4g}, not 1. Percentages (divide by 100) and "
            "logits (apply a softmax) are the usual causes; otherwise add the missing label, or "
            "divide each row by its sum.",
        )
    matrix /= totals[:, None]
    return Probabilities(matrix, labels), totals


def checked_draws(draws: Any) -> Probabilities | Draws:
    """Numbers as they are; words counted into a table."""
    cells = _matrix(draws, "draws", words_allowed=True)
    if cells.shape[1] == 0:
        raise InputError("The rows hold no draws. Give at least one draw for each row.")
    if cells.dtype == object:
        return _counted(cells)
    _refuse_rows(
        np.isinf(cells).any(axis=1),
        index_of(draws),
        "holds an infinite value. Replace it with NaN to mark it as invalid.",
    )
    return Draws(cells)


def checked_points(y_hat: Any) -> Probabilities | Draws:
    column = _array(y_hat)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise InputError(
            f"from_points takes one prediction for each row, not an array of shape "
            f"{column.shape}. For several values a row, use from_samples or from_probabilities."
        )
    return checked_draws(column[:, None])


def checked_parametric(frozen: Any) -> Parametric:
    from scipy import stats

    family = getattr(frozen, "dist", None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(
            "from_scipy takes one frozen scipy.stats distribution with array parameters, such as "
            f"scipy.stats.norm(means, sds), not a {type(frozen).__name__}."
        )
    names = [*(family.shapes or "").replace(",", " ").split(), "loc"]
    if isinstance(family, stats.rv_continuous):
        names.append("scale")
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    columns = np.broadcast_arrays(*(np.asarray(given[name], dtype=float) for name in names))
    if columns[0].ndim != 1:
        raise InputError(
            f"The distribution's parameters have shape {columns[0].shape}. Give arrays with one "
            "value for each row, as in scipy.stats.norm(means, sds)."
        )
    parameters = np.column_stack(columns)
    failed = np.isnan(parameters).any(axis=1)
    parameters[failed] = np.nan
    with np.errstate(invalid="ignore"):
        lower_end, _ = family.support(*parameters.T)
    _refuse_rows(
        (np.isnan(lower_end) | np.isinf(parameters[:, len(names) - 1])) & ~failed,
        None,
        f"has parameters that {family.name} does not allow. A scale of zero or less is the usual "
        "cause.",
    )
    return Parametric(family, parameters)


def _checked_support(support: Any) -> Array:
    if isinstance(support, str | set | frozenset) or not np.iterable(support):
        raise InputError("The support must list the labels in order, such as [1, 2, 3].")
    values = [value.item() if isinstance(value, np.generic) else value for value in support]
    if values and all(isinstance(value, str) for value in values):
        labels = np.array(values, dtype=str)
    elif values and all(isinstance(value, int | float) and np.isfinite(value) for value in values):
        labels = np.array([value + 0 for value in values])  # True and False become 1 and 0
    else:
        raise InputError(
            f"The support must be all finite numbers or all words, not [{listing(values)}]."
        )
    repeated = labels[pd.Index(labels).duplicated()]
    if len(repeated):
        raise InputError(
            f"The support repeats {listing(repeated)}. Add those columns up and list each once."
        )
    return labels


def _check_column_order(columns: pd.Index, labels: Array) -> None:
    named = [str(column).removeprefix("p_") for column in columns]
    expected = [str(label) for label in labels]
    if not isinstance(columns, pd.RangeIndex) and named != expected and set(named) == set(expected):
        raise InputError(
            f"The columns run {listing(named)}, but the support runs {listing(expected)}. Put "
            "them in the same order."
        )


def _array(values: Any) -> Array:
    if isinstance(values, list | tuple):
        # As objects, so that numpy does not turn ["a", nan] into the word "nan".
        return np.array(values, dtype=object)
    return np.asarray(values)


def _matrix(
    values: Any, what: str, *, width: int | None = None, words_allowed: bool = False
) -> Array:
    """A fresh two-dimensional array of floats, or of objects if it holds words."""
    cells = _array(values)
    if cells.ndim == 1 and len(cells) == 0:
        return np.empty((0, width or 1))
    if cells.ndim == 1 and cells.dtype == object and any(np.ndim(row) for row in cells):
        lengths = np.array([np.size(row) for row in cells])
        expected = width or int(np.bincount(lengths).argmax())
        _refuse_rows(
            lengths != expected,
            index_of(values),
            f"has {lengths[(lengths != expected).argmax()]} {what} where {expected} are expected. "
            "Ragged rows cannot be lined up: pad probabilities with 0 and draws with NaN.",
        )
        cells = np.array([list(row) for row in cells], dtype=object)
    if cells.ndim != 2:
        raise InputError(
            f"The {what} must be a table with one row for each text, not an array of shape "
            f"{cells.shape}. For a yes/no probability p, pass numpy.column_stack([1 - p, p]); for "
            "one prediction a row, use from_points."
        )
    if cells.dtype.kind in "biuf":
        return np.array(cells, dtype=float, order="C")
    cells = np.where(pd.isna(cells), np.nan, cells.astype(object))
    try:
        return cells.astype(float)
    except (TypeError, ValueError):
        is_word = np.vectorize(lambda cell: isinstance(cell, str))(cells)
        if words_allowed and (is_word | pd.isna(cells)).all():
            return cells
        numbers = pd.DataFrame(cells).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        unreadable = np.isnan(numbers) & ~pd.isna(cells)
        row = _row_name(int(unreadable.any(axis=1).argmax()), index_of(values))
        raise InputError(
            f"{row} holds {listing(cells[unreadable][:1])} among its {what}, which is not a "
            "number. Correct it, or write NaN."
        ) from None


def _counted(words: Array) -> Probabilities:
    codes, labels = pd.factorize(words.ravel(), sort=True)
    codes = codes.reshape(words.shape)
    counts = np.column_stack([(codes == code).sum(axis=1) for code in range(len(labels))])
    totals = counts.sum(axis=1, keepdims=True)
    return Probabilities(counts / np.where(totals > 0, totals, np.nan), np.array(labels, dtype=str))


def _row_name(position: int, index: pd.Index | None) -> str:
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return f"Row {position}"
    name = listing(index[position : position + 1])
    return either(f"Row {position} (index {name})", f"Row {name}")


def _refuse_rows(bad: Any, index: pd.Index | None, complaint: str) -> None:
    if bad.any():
        others = f" {bad.sum():,} rows are like this." if bad.sum() > 1 else ""
        raise InputError(f"{_row_name(int(bad.argmax()), index)} {complaint}{others}")
