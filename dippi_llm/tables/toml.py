"""TOML files as editors save them: prompts, codebooks and study files."""

import json
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from dippi_llm.errors import InputError
from dippi_llm.tables.decoding import unicode_encoding

# What a line that TOML refuses may hold, with the remedy.
_SLIPS = {
    r"[=\[,]\s*[“”‘’„«]|[“”‘’»][\s\],]*$": 'It has curly quotes. Retype them as straight ones: ".',
    r"[^\S \t]|\u200b": "It has an invisible character, such as a no-break space. Retype the line.",
    r'".*\\': "Within \"...\", a backslash starts an escape. Write / in a path, or use '...'.",
    r"=\s*(True|False|TRUE|FALSE)\s*$": "Write true or false in small letters.",
    r"^[\w\s]+=\s*[^\s\"'\[{\d][^\"']*$": 'Words go in quotes, as in key = "value".',
    r"^\s*\w+\s*:": 'Write = after a key, as in key = "value".',
    r"^\{\\rtf": "The file was saved as rich text. Save it as plain text.",
}


def toml_text(data: bytes, called: str) -> str:
    """With plain line ends. `called` is the file as the subject of a sentence."""
    encoding = unicode_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{called} is not TOML in UTF-8: line {line} holds the byte 0x{data[error.start]:02x}, "
            "perhaps a curly quote or an accent. Save the file with the encoding UTF-8."
        ) from None
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))


def toml_keys(text: str, called: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{called} is not TOML that can be read: it nests too deeply.") from None
    except ValueError as error:
        lines, place = text.rstrip().split("\n"), re.search(r" \(at line (\d+).*", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line, reason = lines[number - 1][:200], str(error).partition(" (at ")[0]
        remedies = (remedy for slip, remedy in _SLIPS.items() if re.search(slip, line))
        if "overwrite" in reason or "twice" in reason:
            remedies = (remedy for remedy in ["That name is there already. Keep one of them."])
        raise InputError(
            f"{called} is not TOML in line {number}, {line!r}. {next(remedies, reason + '.')}"
        ) from None


def line_of(text: str, names: Sequence[str]) -> int:
    """The number of the line that gives a key, which is the last of `names` after its tables."""
    start = 0
    for name in names:
        word = rf"""["']?{re.escape(name)}["']?"""
        pattern = re.compile(rf"(^[ \t]*\[*|(?<=[.{{,]))[ \t]*{word}(?=[ \t]*[=.\]])", re.MULTILINE)
        for found in pattern.finditer(text, start):
            if "#" not in text[text.rfind("\n", 0, found.start()) + 1 : found.start()]:
                start = found.end()
                break
    return text.count("\n", 0, start) + 1


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{toml_value(key)} = {toml_value(one)}" for key, one in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if not isinstance(value, str):
        return str(value).lower()
    if "\n" in value and "'''" not in value and value.replace("\n", "").isprintable():
        return f"'''\n{value}'''"
    return json.dumps(value, ensure_ascii=False)
