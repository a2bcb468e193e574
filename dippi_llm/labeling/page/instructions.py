"""A prompt as people should read it: without its slots, or its orders to a machine."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

_HOW_TO_REPLY = re.compile(r"(?im)(?:^|(?<=[.?!]) )(?:answer|reply|respond) (?:only )?with\b.*$")
_SENTENCE_END = re.compile(r"(?<=[.?!。？؟])\s+|\n\n")


class Instructions(NamedTuple):
    text: str
    # Empty if the prompt asks none, as a codebook's does not.
    question: str
    # What the prompt calls its fields, as in 'Response A: "{first}"'.
    headings: dict[str, str]


def instructions_in(keys: Mapping[str, Any], fields: Sequence[str]) -> Instructions:
    parts, headings = [], dict[str, str]()
    for part in (keys.get("system") or "", keys.get("template", "")):
        for field in [*fields, "options"]:
            slot = _slot_that_ends_a_line(field)
            if (found := slot.search(part)) and found["heading"]:
                headings[field] = found["heading"]
            part = slot.sub("", part).replace(f"{{{field}}}", f"the {field}")
        part = _HOW_TO_REPLY.sub("", part).replace("{{", "{").replace("}}", "}")
        parts.append(re.sub(r"\n\s*\n", "\n\n", part).strip())
    sentences = [" ".join(one.split()) for one in _SENTENCE_END.split(parts[1])]
    questions = [one for one in sentences if one.endswith(("?", "？", "؟"))]
    question = questions[-1] if questions else sentences[0]
    return Instructions("\n\n".join(filter(None, parts)), question, headings)


def _slot_that_ends_a_line(field: str) -> re.Pattern[str]:
    """With its heading, and the quotes or tags around it."""
    start, heading = r"(?:^|(?<=[.?!:]) )", r"(?:(?P<heading>\w[\w ]{0,23}):\s*)?"
    opening, closing = r"(?:[\"'“`]+|<\w+>\s*)?", r"(?:[\"'”`]+|\s*</\w+>)?"
    return re.compile(rf"(?m){start}{heading}{opening}\{{{re.escape(field)}\}}{closing} *$")
