"""Text with `{column}` fields, filled in one pass so that braces in the data stay text."""

import re
from collections.abc import Iterator, Sequence

_NAME = r"\w(?:[\w .\-/]*\w)?"
# Braces around anything but a name, such as an example of JSON, need no escaping.
_FIELD_OR_ESCAPE = re.compile(rf"\{{\{{|\}}\}}|\{{({_NAME})\}}")
_DOUBLED_NAME = re.compile(rf"(?<!\{{)\{{\{{( *)({_NAME}) *\}}\}}(?!\}})")
_NAME_IN_BRACES = re.compile(rf"\{{ *({_NAME}) *\}}")


def with_single_braces(source: str) -> str:
    """`source` with the fields that are written as in Jinja, `{{ name }}`, written as `{name}`.

    Without the spaces, doubled braces are escaped ones, unless no other field would be left.
    """
    spaced = _DOUBLED_NAME.sub(lambda m: f"{{{m[2]}}}" if m[1] else m[0], source)
    return spaced if Template(spaced).fields else _DOUBLED_NAME.sub(r"{\2}", source)


class Template:
    def __init__(self, source: str) -> None:
        self.fields: list[str] = []
        self.literals = [""]
        self._slots: list[int] = []
        end = 0
        for match in _FIELD_OR_ESCAPE.finditer(source):
            self.literals[-1] += source[end : match.start()]
            end = match.end()
            if (name := match[1]) is None:
                self.literals[-1] += match[0][0]
                continue
            if name not in self.fields:
                self.fields.append(name)
            self._slots.append(self.fields.index(name))
            self.literals.append("")
        self.literals[-1] += source[end:]

    def unfilled_names(self) -> list[str]:
        """The names that reach the model in braces."""
        return _NAME_IN_BRACES.findall("\0".join(self.literals))

    def fill(self, values: Sequence[str]) -> str:
        """The text with `values`, given in the order of `fields`, in place."""
        text = self.literals[0]
        for slot, literal in zip(self._slots, self.literals[1:], strict=True):
            text += values[slot] + literal
        return text

    def fill_each(self, columns: Sequence[Sequence[str]]) -> Iterator[str]:
        """`fill` for every row of `columns`."""
        if len(self._slots) == 1:
            before, after = self.literals
            return (f"{before}{value}{after}" for value in columns[0])
        return map(self.fill, zip(*columns, strict=True))
