"""From a formula as people type it to text that formulaic reads the way they meant it."""

import keyword
import re
from collections.abc import Collection

# Combining marks count as letters, for names in scripts such as Devanagari.
_LETTER = r"[^\s\0-\x2d/:-@\[-^`{-\x7f]"
_QUOTED = r"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]+)`"""
_TOKEN = re.compile(
    rf"{_QUOTED}|(?P<words>{_LETTER}++(?: +{_LETTER}++)*+)(?P<call>\s*(?:\(|=(?!=)))?"
)
_NUMBER = re.compile(r"[\d. ]+(e\d*)?")
_POWER = re.compile(r"(?<![\w.])[\d.]+\s*(\^)|(\^)\s*\(?\s*[-\d.]")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
# Inside a function formulaic cannot quote a Python keyword, so such a name gets this ending.
KEYWORD_MARK = "\u200b"


def normalised(typed: str, columns: Collection[str]) -> str:
    """With backticks round the names that need them, and R's habits inside functions read as meant.

    Those are `factor`, `^` for a power, and comparisons that bind more tightly than `&` and `|`.
    """
    outline = _outline(typed)

    def quoted(token: re.Match[str]) -> str:
        in_function = outline[token.start()] == "f"
        name = token["quoted"] or token["words"]
        if token["words"] in ("factor", "as.factor") and (token["call"] or "").endswith("("):
            return "C("
        if name is None or token["call"] or (token["words"] and _NUMBER.fullmatch(name)):
            return token[0]
        if in_function and keyword.iskeyword(name):
            is_name = token["quoted"] or (name in columns and name not in _OPERATOR_WORDS)
            return f"`{name}{KEYWORD_MARK}`" if is_name else token[0]
        if token["quoted"]:
            return token[0]
        is_python = in_function and any(map(keyword.iskeyword, name.split()))
        has_spaces = re.search(r"[^\w.]", name) and not is_python
        return f"`{name}`" if has_spaces or ("." in name and name in columns) else name

    text = _TOKEN.sub(quoted, typed)
    carets = {match.start(match.lastindex or 0) for match in _POWER.finditer(_unquoted(text))}
    outline = _outline(text)
    text = "".join("**" if k in carets and outline[k] == "f" else c for k, c in enumerate(text))
    return _with_comparisons_first(text)


def _with_comparisons_first(text: str) -> str:
    """Python would read "treated & age > 30" as "(treated & age) > 30"."""
    plain, outline = _unquoted(text), _outline(text)
    # For each open bracket, where the operands of its present argument begin.
    starts: list[list[int]] = []
    opens, closes = set(), set()
    for place, character in enumerate(plain):
        if character in "([{":
            starts.append([place + 1])
        elif starts and character in "&|":
            starts[-1].append(place + 1)
        elif starts and character in ",)]}":
            own = starts.pop()
            for start, end in zip(own, [*(one - 1 for one in own[1:]), place], strict=True):
                if len(own) > 1 and outline[place] == "f" and _compares(plain[start:end]):
                    opens.add(start)
                    closes.add(end)
            starts += [[place + 1]] * (character == ",")
    return "".join(")" * (k in closes) + "(" * (k in opens) + c for k, c in enumerate(text))


def _compares(operand: str) -> bool:
    return any(
        _outline(operand)[sign.start()] == " " for sign in re.finditer("[<>]|[=!]=", operand)
    )


def split_outside(text: str, mark: str) -> list[str]:
    """`text` cut at each `mark` that stands in no bracket and no quotation."""
    outline, plain = _outline(text), _unquoted(text)
    cuts = [k for k, c in enumerate(plain) if c == mark and outline[k] == " "]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def is_arithmetic(side: str) -> bool:
    """Whether a left side calculates outside any function, as "a - b" and "y**2" do."""
    plain = _unquoted(side)
    return any(c in "-*/^<>=" and at != "f" for c, at in zip(plain, _outline(side), strict=True))


def orders(expression: str, name: str) -> bool:
    """Whether the expression compares the column `name` by order, or takes it for dates."""
    word = rf"`?(?<!\w){re.escape(name)}(?!\w)`?"
    return bool(re.search(rf"[<>]=?\s*{word}(?!\.)|{word}(\s*[<>]|\.dt\b)", expression))


def names_in(text: str) -> list[str]:
    """Every word that could name a column, judged by its spelling alone."""
    names = []
    for token in _TOKEN.finditer(text):
        if token["quoted"]:
            names.append(token["quoted"].removesuffix(KEYWORD_MARK))
        elif words := (token["words"] or "").split():
            if token["call"]:
                # Of "age.abs(" only "age" can be a column, and of "log(" nothing.
                words[-1] = words[-1].rpartition(".")[0]
            names += [word for word in words if word and not _NUMBER.fullmatch(word)]
    return list(dict.fromkeys(names))


def _unquoted(text: str) -> str:
    return re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)


def _outline(text: str) -> str:
    """For each character: "f" inside a function, "(" inside other brackets, " " outside all."""
    plain, stack, marks = _unquoted(text), [" "], []
    for position, character in enumerate(plain):
        if character in "([{":
            is_call = character == "{" or re.search(r"[\w\])]$", plain[:position])
            stack.append("f" if is_call or stack[-1] == "f" else "(")
        marks.append(stack[-1])
        if character in ")]}" and len(stack) > 1:
            stack.pop()
    return "".join(marks)
