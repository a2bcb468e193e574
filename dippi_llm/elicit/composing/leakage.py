"""Finding the rows that the prompt shows to the model, answer and all."""

import re

import numpy as np
from numpy.typing import NDArray

from dippi_llm.elicit.composing.prompt import Prompt, codebook_of
from dippi_llm.elicit.composing.template import Template
from dippi_llm.elicit.composing.vocabulary import Vocabulary, fold

# From this length on, a text does not turn up inside the instructions by chance.
_DISTINCTIVE_LENGTH = 30
_FIRST_LETTERS = 24
# A shorter one counts only where it is set off as an example: in quotes, tags or on its own line.
_QUOTED = re.compile(r'"([^"\n]+)"|“([^”\n]+)”|(?<!\w)\'(.+?)\'(?!\w)|`([^`\n]+)`|>([^<\n]+)</')
_BULLET_OR_CAPTION = re.compile(r"^\s*(?:[-*•]|\d+[.)]|[\w ]{1,20}:)\s+")
_BEFORE_ANSWER = re.compile(r"\s*(?:-+>|=>|→|\||\t|\s[-–—=]\s|\(|\w+:\s|:\s)")


def rows_in_prompt(prompt: Prompt, columns: dict[str, list[str]]) -> NDArray[np.bool_]:
    """True for each row whose text is among the examples or pasted into the instructions."""
    passages = [*Template(prompt.template).literals, *Template(prompt.system or "").literals]
    shown = {_squeezed(text) for text, _ in prompt.examples}
    searched = [columns["text"]] if "text" in columns else list(columns.values())
    if codebook := codebook_of(prompt):
        shown |= {_squeezed(text) for code in codebook.codes for text in code.examples}
    elif len(searched) == 1:
        words = Vocabulary(prompt.labels).words if prompt.labels else []
        shown |= _set_off_pieces(passages) - {"", *map(_squeezed, words)}
    instructions = "\0".join(map(_squeezed, passages))
    everything = "\0".join([instructions, *shown])

    def is_shown(text: str) -> bool:
        text = _squeezed(text)
        return text in shown or (len(text) >= _DISTINCTIVE_LENGTH and text in instructions)

    # A text's first few letters are enough to rule nearly every row out.
    found = [
        [_squeezed(text[:_FIRST_LETTERS]) in everything and is_shown(text) for text in column]
        for column in searched
    ]
    return np.logical_or.reduce(np.array(found, dtype=bool))


def _squeezed(text: str) -> str:
    return "".join(fold(text).split())


def _set_off_pieces(passages: list[str]) -> set[str]:
    pieces = []
    for line in "\n".join(passages).splitlines():
        pieces += ["".join(groups) for groups in _QUOTED.findall(line)]
        for rest in (line, _BULLET_OR_CAPTION.sub("", line)):
            pieces += [rest, *(rest[: cut.start()] for cut in _BEFORE_ANSWER.finditer(rest))]
    return set(map(_squeezed, pieces))
