"""Prompts and codebooks in TOML, the built-in ones among them."""

import json
import math
import tomllib
from pathlib import Path
from typing import Any

from dippi_llm.errors import InputError, suggestion

_VERSION = 1
_PROMPT_KEYS = ("template", "system", "prefill", "labels", "bounds", "examples", "swap")
_CODEBOOK_KEYS = ("codes", "question", "multiple")


def builtin_files() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    installed = package / "builtin_prompts"
    folder = installed if installed.is_dir() else package.parent / "prompts"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_prompt_file(path: Path) -> dict[str, Any]:
    """The keys of a prompt, or with "codes" among them those of a codebook."""
    keys = _toml(path)
    version = keys.pop("version", _VERSION)
    if str(version).strip().removesuffix(".0") != str(_VERSION):
        raise InputError(
            f"The prompt file {str(path)!r} has format version {version!r}, and this dippi_llm "
            f"reads version {_VERSION}. Upgrade dippi_llm."
        )
    allowed = _CODEBOOK_KEYS if "codes" in keys else _PROMPT_KEYS
    for key in keys:
        if key not in allowed:
            raise InputError(
                f"The prompt file {str(path)!r} has an unknown key {key!r}. "
                + suggestion(key, {*allowed, "codes", "version"})
            )
    if not {"template", "codes"} & keys.keys():
        raise InputError(f'The prompt file {str(path)!r} needs a line template = "... {{text}}".')
    if isinstance(codes := keys.get("codes"), dict):  # [codes.price], or price = "a definition"
        keys["codes"] = [
            {"code": code, **(rest if isinstance(rest, dict) else {"definition": rest})}
            for code, rest in codes.items()
        ]
    return keys


def _toml(path: Path) -> dict[str, Any]:
    try:
        # A code such as 1.10 must keep its last digit.
        text = path.read_text(encoding="utf-8-sig")
        keys = tomllib.loads(text)
        return tomllib.loads(text, parse_float=str) if "codes" in keys else keys
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"The prompt file {str(path)!r} is not TOML in UTF-8: {error}.") from None
    except (OSError, ValueError):
        if "{" in str(path):
            raise InputError(
                "A prompt given as a string is a built-in's name or a file's path. For a template "
                "of your own, pass Prompt(template, labels)."
            ) from None
        raise InputError(
            f"There is no built-in prompt or readable prompt file {str(path)!r}. "
            + suggestion(path, builtin_files())
        ) from None


def as_toml(prompt: Any) -> str:
    """The text of a file that loads as this `Prompt`."""
    keys = {key: getattr(prompt, key) for key in _PROMPT_KEYS}
    if prompt.bounds:
        low, high = prompt.bounds
        keys["bounds"] = [-math.inf if low is None else low, math.inf if high is None else high]
    lines = [f"{key} = {_written(value)}" for key, value in keys.items() if value]
    return "\n".join([f"version = {_VERSION}", *lines])


def _written(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_written(k)} = {_written(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_written, value)) + "]"
    if not isinstance(value, str):
        return str(value).lower()
    if "\n" in value and "'''" not in value and value.replace("\n", "").isprintable():
        return f"'''\n{value}'''"
    return json.dumps(value, ensure_ascii=False)
