"""From a text file's bytes to its characters."""

import codecs
import re

import charset_normalizer

from dippi_llm.errors import InputError, option, warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What Excel writes as "CSV" around the world, the commonest first.
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("cp1257", "cp874", "cp932", "gb18030", "cp949", "cp950"),
)
_SAMPLE_BYTES = 1_000_000
_WORD_BEYOND_ASCII = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff]{0,200}")


def decode(data: bytes, encoding: str | None) -> str:
    encoding = unicode_encoding(data, encoding)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Usual ones are utf-8, cp1252 and cp932."
        ) from None
    except UnicodeDecodeError as error:
        if encoding or _is_mostly_utf8(data):
            line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
            raise InputError(
                f"The file's encoding is {encoding or 'utf-8'}, but line {line:,} holds the byte "
                f"0x{data[error.start]:02x}, which is not. Retype that character. {_remedy()}"
            ) from None
        text = _decode_legacy(data)
    return text.lstrip("\ufeff")


def unicode_encoding(data: bytes, stated: str | None = None) -> str | None:
    """The one that the first bytes show, if any. A byte-order mark overrules the `stated` one."""
    return _marked(data) or stated or _unmarked_utf16(data)


def _remedy() -> str:
    return f"Save the file as CSV UTF-8, or name its encoding with {option('encoding')}."


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 puts a zero beside every digit and separator, always on the same side."""
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) <= min(len(data), 400) / 10 + 4 * min(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_mostly_utf8(data: bytes) -> bool:
    """Text in a code page forms valid UTF-8 sequences only here and there, by chance."""
    text = data.decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid >= invalid


def _decode_legacy(data: bytes) -> str:
    # Digits and English words say nothing about the code page, and would drown out what does.
    lines = b"\n".join(line for line in data.splitlines() if not line.isascii())
    words = _WORD_BEYOND_ASCII.findall(lines[:_SAMPLE_BYTES])
    for encoding in _likely_code_pages(b" ".join(words)):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        sample = b" ".join(list(dict.fromkeys(words))[:5]).decode(encoding, "replace")[:60]
        warn(
            f"The file is not in UTF-8, and was read in the code page {encoding}, which gives "
            f"{sample!r}. If that looks wrong, name its encoding with {option('encoding')}."
        )
        return text
    raise InputError(f"The file is not text in UTF-8 or in a usual code page. {_remedy()}")


def _likely_code_pages(sample: bytes) -> list[str]:
    matches = charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES), threshold=1)
    ranked = [
        page for match in matches for page in _CODE_PAGES if page in match.could_be_from_charset
    ]
    # The detector cannot tell Latin code pages apart from a few accents.
    return ["cp1252", *ranked] if _reads_as_western(sample) else ranked


def _reads_as_western(sample: bytes) -> bool:
    """In the wrong code page, accents come in runs, and capitals and symbols inside words."""
    words = sample.decode("cp1252", "replace").split()
    odd = re.compile(
        r"[À-ÿ]{3}|[a-z][À-ÞŽŠŒŸ]|[A-Za-z][ƒ†‡ˆ‰‹›˜¡-¬¯±-³µ¶¸-¿][a-z]|\ufffd|[^\0-~]{4}"
    )
    return sum(bool(odd.search(word)) for word in words) <= len(words) / 10
