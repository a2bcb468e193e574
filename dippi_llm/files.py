"""What all files need: a checked path, a write that survives a crash, and optional libraries."""

import math
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from dippi_llm.errors import InputError, install_advice

_MOST_TIMES_AS_LARGE = 100


def check_output(path: Path, others: Iterable[Path | None], *, is_read: bool = False) -> None:
    """`others` are a command's other files, which `path` must not replace.

    A file that `is_read` as well may turn out to need no writing.
    """
    problem = None
    if not path.parent.is_dir():
        problem = "its folder does not exist. Create it first"
    elif not os.access(path.parent, os.W_OK) and not (is_read and path.exists()):
        problem = "its folder is read-only. Choose another"
    elif path.exists() and not path.is_file():
        problem = "it is a folder or a device. Give a file's name"
    elif any(other and _is_same(path, other) for other in others):
        problem = "this command also reads or writes that file. Choose another name"
    if problem:
        raise InputError(f"Cannot write {str(path)!r}: {problem}.")


def _is_same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once the block ends without error."""
    target = Path(path).expanduser()
    draft = target.parent / f".{target.name}.{secrets.token_hex(4)}.part"
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(target)!r}: {error.strerror or error}. Check that its folder "
            "exists and has room, and that no other program holds the file open."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def require(module: str) -> ModuleType:
    """A library of the extra `files`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This kind of file, unlike a .csv, needs {module}. {install_advice('files', error)}"
        ) from None


def check_growth(unpacked: int, packed: int, allowed: int) -> None:
    """Past `allowed` bytes, refuse what is packed more tightly than real data are."""
    if unpacked > max(allowed, _MOST_TIMES_AS_LARGE * packed):
        raise InputError(
            f"The file unpacks to more than {allowed:,} bytes and to over {_MOST_TIMES_AS_LARGE} "
            "times its size, which is the limit. If you trust it, have it saved in smaller parts."
        )


def parquet_size(metadata: Any) -> int:
    """The bytes when unpacked, by its header. Equal values are stored once but read each time."""
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
    return sum(max(one.total_uncompressed_size, 8 * one.num_values) for one in chunks)


def finite_or_none(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite_or_none(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
