"""The saved form of a batch: a zip of numpy arrays and one JSON header (docs/formats.md)."""

import json
import os
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions.forms import Array, Contents, Draws, Form, Parametric, Probabilities
from dippi_llm.errors import InputError, warn
from dippi_llm.files import atomic_write, check_growth, parquet_size, require

_FORMAT = "dippi_llm.distributions"
_VERSION = 1
_TABLES = (".csv", ".parquet")
# In bytes, and high, since probabilities that are mostly 0 pack very tightly.
_ALWAYS_ALLOWED = 4_000_000_000
_PACKINGS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
# What a spreadsheet would run as a formula gets an apostrophe before it.
_FORMULA_START = r"^(?=[=+\-@\t\r'])"


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() in (*_TABLES, ".tsv", ".xlsx"):
        warn(f"save writes no table, whatever the name {str(path)!r} says. For one, use q.export.")
    arrays = {"label_mass": contents.label_mass, "in_prompt": contents.in_prompt}
    arrays |= {} if contents.known is None else {"known": contents.known}
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "form": _store_form(contents.form, arrays),
        "index": None if contents.index is None else _store_index(contents.index, arrays),
        "failure_reasons": contents.failure_reasons,
        "provenance": contents.provenance,
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def export(contents: Contents, summary: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """`summary` with what else it takes to get the batch back (docs/formats.md)."""
    if (suffix := Path(path).suffix.lower()) not in _TABLES:
        raise InputError(f"export writes .csv or .parquet, not {str(path)!r}. Change the name.")
    arrays: dict[str, Array] = {}
    form = _store_form(contents.form, arrays)
    table = summary.reset_index(drop=True).assign(in_prompt=contents.in_prompt)
    if form["kind"] != "table":
        table = table.join(pd.DataFrame(arrays["values"]).add_prefix("value_"))
    levels = []
    for number in range(0 if contents.index is None else summary.index.nlevels):
        level = summary.index.get_level_values(number)
        level = pd.Index(level.tolist(), name=level.name)
        levels.append({"name": _plain(level.name), "dtype": str(level.dtype)})
        cells = pd.Series(level).astype("string")
        if level.dtype.kind == "O":
            cells = cells.map(lambda cell: re.sub(_FORMULA_START, "'", cell), na_action="ignore")
        table.insert(number, f"index_{number}", cells)
    header = {"format": _FORMAT, "version": _VERSION, "form": form, "levels": levels}
    table["dippi_header"] = pd.Series([json.dumps(header | {"provenance": contents.provenance})])
    with atomic_write(path) as file:
        if suffix == ".csv":
            table.to_csv(file, index=False)
        else:
            require("pyarrow")
            table.to_parquet(file, index=False)


def _from_table(path: Path, name: str) -> Contents:
    if path.suffix.lower() == ".csv":
        table = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
    else:
        size = parquet_size(require("pyarrow.parquet").read_metadata(path))
        check_growth(size, path.stat().st_size, _ALWAYS_ALLOWED)
        table = pd.read_parquet(path)
    if "dippi_header" not in table or table["dippi_header"].isna().all():
        raise InputError(f"{name} is not from q.export. Read it with Distributions.from_columns.")
    header = json.loads(table["dippi_header"].dropna().iloc[0])
    columns = [f"p_{label}" for label in header["form"].get("support", ())]
    values = table[columns] if columns else table.filter(regex=r"^value_\d+$")
    reasons = table.get("failure_reason", pd.Series()).dropna().to_dict()
    arrays = {
        "header": np.array(
            json.dumps(header | {"index": None, "failure_reasons": reasons}).encode()
        ),
        "values": values.astype(float).to_numpy(),
        "label_mass": table["label_mass"].astype(float).to_numpy(),
        "in_prompt": table["in_prompt"].astype(str).str.lower().eq("true").to_numpy(),
    }
    levels = []
    for number, level in enumerate(header["levels"]):
        cells = table[f"index_{number}"].str.removeprefix("'")
        cells = cells.eq("True") if level["dtype"] == "bool" else cells.astype(object)
        levels.append(pd.Index(cells.astype(level["dtype"])).rename(level["name"]))
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)
    return replace(_read_contents(arrays, name), index=index)


def load(path: str | os.PathLike[str]) -> Contents:
    name, path = repr(str(path)), Path(path).expanduser()
    try:
        if path.suffix.lower() in _TABLES and not zipfile.is_zipfile(path):
            return _from_table(path, name)
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_growth(size, path.stat().st_size, _ALWAYS_ALLOWED)
            # numpy reads in pieces, but zipfile unpacks other kinds whole.
            if {one.compress_type for one in archive.infolist()} - _PACKINGS:
                raise ValueError("compression")
            arrays = {
                Path(member).stem: np.lib.format.read_array(
                    archive.open(member), allow_pickle=False
                )
                for member in archive.namelist()
            }
        return _read_contents(arrays, name)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(
            f"{name} is damaged, or needs more memory than is free. Try a larger machine."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror or error}. Check the path."
        ) from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} is damaged, or was not written by Distributions.save. Save it again; with "
            "the cache in place, eliciting again costs no request."
        ) from error


def _read_contents(arrays: dict[str, Array], name: str) -> Contents:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != _FORMAT:
        raise ValueError(header["format"])
    if header["version"] > _VERSION:
        raise InputError(
            f"{name} has format version {header['version']}, and this release reads up to "
            f"{_VERSION}. Upgrade dippi_llm."
        )
    return Contents(
        form=_read_form(header["form"], arrays),
        label_mass=arrays["label_mass"],
        in_prompt=arrays["in_prompt"],
        known=arrays.get("known"),
        index=None if header["index"] is None else _read_index(header["index"], arrays),
        failure_reasons={int(row): reason for row, reason in header["failure_reasons"].items()},
        provenance=header["provenance"],
    )


def _store_form(form: Form, arrays: dict[str, Array]) -> dict[str, Any]:
    if isinstance(form, Probabilities):
        arrays["values"] = form.probabilities
        return {"kind": "table", "support": form.support.tolist()}
    if isinstance(form, Draws):
        arrays["values"] = form.draws
        return {"kind": "draws"}
    if type(_scipy_family(form.family.name)) is not type(form.family):
        raise InputError(
            "A distribution of your own cannot be saved, because its code would have to be. "
            "Save Distributions.from_samples(q.quantile(levels)) for evenly spaced levels instead."
        )
    arrays["values"] = form.parameters
    return {"kind": "scipy", "family": form.family.name}


def _read_form(stored: dict[str, Any], arrays: dict[str, Array]) -> Form:
    if stored["kind"] == "table":
        return Probabilities(arrays["values"], np.array(stored["support"]))
    if stored["kind"] == "draws":
        return Draws(arrays["values"])
    family = _scipy_family(stored["family"])
    if family is None:
        raise ValueError(stored["family"])
    return Parametric(family, arrays["values"])


def _scipy_family(name: str) -> Any:
    from scipy import stats

    family = getattr(stats, name, None)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _store_index(index: pd.Index, arrays: dict[str, Array]) -> list[dict[str, Any]]:
    levels = []
    for number in range(index.nlevels):
        level = index.get_level_values(number)
        stored: dict[str, Any] = {"name": None if level.name is None else str(level.name)}
        if isinstance(level, pd.DatetimeIndex) and level.tz is not None:
            stored["timezone"] = str(level.tz)
            level = level.tz_convert(None)
        values = level.to_numpy()
        if values.dtype == object:
            stored["values"] = [_plain(value) for value in values]
        else:
            arrays[f"index_{number}"] = values
        levels.append(stored)
    return levels


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int | float):
        return value
    if value is None or value is pd.NA:
        return None
    raise InputError(
        f"An index of {type(value).__name__} values cannot be saved. Give the table an index of "
        "numbers, text or timestamps, for example with reset_index(), and elicit again; the "
        "cache makes that free."
    )


def _read_index(stored: list[dict[str, Any]], arrays: dict[str, Array]) -> pd.Index:
    levels = []
    for number, entry in enumerate(stored):
        values = entry["values"] if "values" in entry else arrays[f"index_{number}"]
        level = pd.Index(values, name=entry["name"])
        if "timezone" in entry:
            level = level.tz_localize("UTC").tz_convert(entry["timezone"])
        levels.append(level)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
