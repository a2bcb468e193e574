"""Finding the answer in what a model wrote. Where it is ambiguous, there is none."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from dippi_llm.elicit.chat import Reply
from dippi_llm.elicit.templates import Vocabulary, fold

_THINKING_ENDS = re.compile(r".*(?:</think(?:ing)?>|\[/THINK\]|final<\|message\|>)", re.DOTALL)
_THINKING_STARTS = re.compile(r"\s*(?:<think(?:ing)?>|\[THINK\]|<\|channel\|>)")

_NUMBER = re.compile(
    r"""(?<![\w.,])(?P<sign>[-−–+](?=[$€£¥]?\.?\d))?(?:[$€£¥]\s?)?(?P<late_sign>[-−])?
    (?P<digits>\d+(?:[.,]\d+)*|\.\d+)(?P<exponent>e[-+]?\d{1,3}\b)?
    (?:\s?(?P<multiple>thousand|million|billion|trillion|(?<=\d)k)\b)?
    (?P<suffix>[^\W\d_]+|[½¼¾])?
    (?:(?:\s+\w+)?\**(?:\s*/\s*|\s+(?:out\s+)?of\s+)(?P<top>\d+(?:\.\d+)?))?""",
    re.VERBOSE | re.IGNORECASE,
)
_WELL_FORMED = re.compile(r"(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d+)?")
_MULTIPLES = {"k": 1e3, "thousand": 1e3, "million": 1e6, "billion": 1e9, "trillion": 1e12}

_MARKS = r"""[\s*_`"'“”\[\]()#>]*"""
_ONLY_MARKS = re.compile(_MARKS)
_CAPTION_BEFORE = re.compile(
    r"\b(?:answer|rating|score|label|grade|verdict|sentiment|stance|category|estimate|amount|total)"
    rf"{_MARKS}(?::|=|\bis\b:?){_MARKS}$",
    re.IGNORECASE,
)
_CLAUSE_ENDS = re.compile(
    r"""(?: stars?| points?)?[*_`"'”\])]*(?:[.!:;,]?[ \t]*(?:\n|$)|[.:] | [-–—(])"""
)
_NEGATIONS = "not|never|neither|nor|than|over|under|above|below|least|most"
_NEGATION_BEFORE = re.compile(
    rf"(?:\b(?:{_NEGATIONS})|n['’]t)(?: \w+)?{_MARKS}$|\w-$",
    re.IGNORECASE,
)
# Between two mentions, this makes them a range, a choice, a time or one number with spaces in it.
_JOINS_MENTIONS = re.compile(r"[ *]*(?:[-–—/:]|to|or|and|,? ?maybe)?[ *]*", re.IGNORECASE)
_SCALE = re.compile(
    r"scale (?:of|from) -?\d+ ?(?:to|-|–) ?\d+|\d+ ?(?:to|-|–) ?\d+ scale|\(\d+ ?(?:to|-|–) ?\d+\)"
)


class Mention(NamedTuple):
    """An answer's place in the text, and its label's column or its number; NaN if off the scale."""

    start: int
    end: int
    value: float


def after_thinking(text: str) -> str:
    """The part of a reply that is meant for the reader."""
    if ended := _THINKING_ENDS.match(text):
        return text[ended.end() :]
    return "" if _THINKING_STARTS.match(text) else text


def has_thought(reply: Reply) -> bool:
    text = reply["choices"][0]["text"]
    thoughts = text.removesuffix(after_thinking(text))
    # Models whose thinking is off may still write its empty tags.
    return bool(reply.get("reasoned") or re.sub(r"<[^>]*>|\[/?THINK\]", "", thoughts).strip())


class AnswerParser:
    def __init__(
        self,
        labels: Vocabulary | None,
        bounds: tuple[float | None, float | None] | None,
        prefill: str,
    ) -> None:
        self._labels, self._prefill = labels, prefill.strip()
        low, high = bounds or (None, None)
        self._low = -math.inf if low is None else low
        self._high = math.inf if high is None else high
        self._column_of_number: dict[float, int] = {}
        self._words: re.Pattern[str] | None = None
        if labels and labels.are_numerals:
            self._column_of_number = {float(w): c for w, c in labels.column_of_word.items()}
            self._high = max(self._column_of_number)
        elif labels:
            longest_first = sorted(labels.words, key=len, reverse=True)
            # Beside a label "A", the article in "a good film" is no answer.
            words = (
                re.escape(word)
                if len(word) > 1
                else rf"(?-i:{re.escape(word)})|^{re.escape(word)}$"
                for word in longest_first
            )
            self._words = re.compile(rf"(?<![^\W_])(?:{'|'.join(words)})(?![^\W_]|['’-]\w)", re.I)
        # Most replies are one of a few short strings.
        self.find = lru_cache(maxsize=4096)(self._find)

    def _find(self, text: str, truncated: bool, continued: bool) -> Mention | None:
        """The answer in `text`, which may be `truncated` or have `continued` a prefill."""
        begin = 0
        if self._prefill and text.lstrip().startswith(self._prefill):
            begin = text.index(self._prefill) + len(self._prefill)
        text = _SCALE.sub(lambda scale: " " * len(scale[0]), " " * begin + text[begin:])
        mentions = self._mentions(text)
        chosen = _choose(text, mentions, truncated, continued or begin > 0)
        if chosen is None or (truncated and self._words is None and _ends(text, chosen)):
            return None
        for other in mentions:
            first, second = sorted((chosen, other))
            if other is not chosen and _JOINS_MENTIONS.fullmatch(text, first.end, second.start):
                return None
        return chosen

    def _mentions(self, text: str) -> list[Mention]:
        if self._words is None or self._labels is None:
            return [Mention(*match.span(), self._value(match)) for match in _NUMBER.finditer(text)]
        columns = self._labels.column_of_word
        return [
            Mention(*match.span(), columns.get(fold(match[0]), math.nan))
            for match in self._words.finditer(text)
        ]

    def _value(self, match: re.Match[str]) -> float:
        # "1,5" and "1.200,50" follow other conventions, and "5m" could be metres or millions.
        if not _WELL_FORMED.fullmatch(match["digits"]) or match["suffix"]:
            return math.nan
        # "4/5" is 4 on a scale that ends at 5. Elsewhere it could as well be 0.8.
        if match["top"] and not self._could_top_the_scale(float(match["top"])):
            return math.nan
        number = float(match["digits"].replace(",", "") + (match["exponent"] or ""))
        number *= _MULTIPLES.get((match["multiple"] or "").lower(), 1)
        if (match["sign"] or match["late_sign"] or "+") != "+":
            number = -number
        if self._labels:
            return self._column_of_number.get(number, math.nan)
        return number if math.isfinite(number) and self._low <= number <= self._high else math.nan

    def _could_top_the_scale(self, top: float) -> bool:
        # Wine is scored out of 100 on a scale that ends at 99.
        return top == self._high or (top == 100 and self._high == 99)


def _choose(text: str, mentions: list[Mention], truncated: bool, continued: bool) -> Mention | None:
    if not mentions:
        return None
    first, last = mentions[0], mentions[-1]
    opens = _ONLY_MARKS.fullmatch(text, 0, first.start)
    if continued:
        return first if opens else None
    captioned = [
        m for m in mentions if _CAPTION_BEFORE.search(text[max(0, m.start - 40) : m.start])
    ]
    if captioned:
        is_final = "final" in text[max(0, captioned[-1].start - 24) : captioned[-1].start].lower()
        return captioned[-1] if is_final or _agree(captioned) else None
    if not truncated and _stands_alone(text, last) and not _stands_alone(text, first):
        return last
    is_list = re.match(r"\W*1[.)] ", text) and (truncated or re.search(r"\n\W*2[.)] ", text))
    if opens and _CLAUSE_ENDS.match(text, first.end) and not is_list:
        return first if _agree([first, *(m for m in mentions if _stands_alone(text, m))]) else None
    if truncated or not _agree(mentions) or _NEGATION_BEFORE.search(text, 0, first.start):
        return None
    return first


def _agree(mentions: list[Mention]) -> bool:
    return all(mention.value == mentions[0].value for mention in mentions[1:])


def _stands_alone(text: str, mention: Mention) -> bool:
    before = text[: mention.start].rpartition("\n")[2]
    after = text[mention.end :].partition("\n")[0]
    return bool(_ONLY_MARKS.fullmatch(before + after.replace(".", "")))


def _ends(text: str, mention: Mention) -> bool:
    """Whether more digits could have followed, had the reply not been cut off."""
    return text[mention.end :] in ("", ".", ",")
