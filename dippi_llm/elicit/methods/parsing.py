"""Finding the answer in what a model wrote. Where two readings remain, there is none.

An answer is known by its place: after the mark that the prompt asks for ("Rating:", "<answer>"),
or else set off at the start or the end of the reply. A label inside the reasoning is no answer.
"""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from dippi_llm.elicit.chat import Reply
from dippi_llm.elicit.templates import Vocabulary, fold

_THINKING_ENDS = re.compile(r".*(?:</think(?:ing)?>|\[/THINK\]|final<\|message\|>)", re.DOTALL)
_THINKING_STARTS = re.compile(r"\s*(?:<think(?:ing)?>|\[THINK\]|<\|channel\|>)")

_NUMBER = re.compile(
    r"""(?<![^\W\u3040-\u9fff])(?<![.,])(?P<sign>[-−–+](?=[$€£¥]?\.?\d))?(?:[$€£¥]\s?)?(?P<late_sign>[-−])?
    (?P<digits>\d+(?:[.,]\d+)*|\.\d+)(?P<exponent>e[-+]?\d{1,3}\b)?
    (?:\s?(?P<multiple>thousand|million|billion|trillion|(?<=\d)k)\b)?
    (?P<suffix>[^\W\d_分点]+|[½¼¾])?
    (?:(?:\s+\w+)?\**(?:\s*/\s*|\s+(?:out\s+)?of\s+)(?P<top>\d+(?:\.\d+)?))?""",
    re.VERBOSE | re.IGNORECASE,
)
_WELL_FORMED = re.compile(r"(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d+)?")
_MULTIPLES = {"k": 1e3, "thousand": 1e3, "million": 1e6, "billion": 1e9, "trillion": 1e12}

_MARKS = r"""[\s*_`"'“”\[\]()#>]*"""
_ONLY_MARKS = re.compile(_MARKS)
_CLAUSE_ENDS = re.compile(
    r"""(?: stars?| points?|%)?[*_`"'”\])}]*"""
    r"""(?:[.!:;,]?[ \t]*(?:\n|$)|[.:!] |[。！]| [-–—(]|\s*</)"""
    r"""|"?\s*(?:\}|,\s*")"""
)
_REPLY_ENDS = re.compile(r"(?: stars?| points?)?(?:</\w+>|\[/\w+\]|[^\w?？])*")
_SENTENCE_BEFORE = re.compile(r"(?:^|[\n{>。！]|[.!?][\"”')*]*\s)[^\w\n]*\Z")
_CAPTION = re.compile(r"""(?:\w+ ){0,2}(\w+)[*_"' ]*[:：=]""")
_ONE_CAPTION = re.compile(r"\W*\w+\W*[:：=>\]]\W*")
_FEW_WORDS = re.compile(r"[^\w\n]*(?:[\w'’]+[^\w.!?\n]+){1,5}\s*")
_COUNTS_SOMETHING = re.compile(r" (?!star|point|because|since|though|overall)[^\W\d]{4}")
_WORDS_OF_A_SHORT_REPLY = 16

# In a prompt: a tag; a quoted start of the answer; or a caption or sign with a blank after it.
_TAG = re.compile(r"(?<![:=] )(?<![:=\[])(<\w+>|\[[A-Z]{3,}\])(?!\s*\0)")
_BLANK = r"""(?:[NXYnx]+\b|[A-Z]{2,}\b(?! [A-Z])|\.\.\.|…|__|[<\[({]\w|\d|%s)"""
_QUOTED_LEAD = r"""(?<![a-z\d])["“„«'`「] ?(\w+(?: \w+){0,3}(?: ?[:：=]| (?=%s[.]? ?["”“»'`」])))"""
# A word in lower case before a colon, as in "one of: yes, no", only ends an instruction.
_LEAD = r"""(\w+["'] ?:|\w+\{|\b(?![a-z])\w+ ?[:：=]|\[\[|#{3,}|[-=]>|→)[ *"'$€£¥\[]*(?=%s)"""
_FILLER = r"""[\s*_`"'“”]*"""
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
        instructions: str = "",
        answer_after: str | None = None,
    ) -> None:
        """`instructions` are the prompt's own words, with a null character for each field."""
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
        self._is_by_hand = answer_after is not None
        leads = [answer_after] if answer_after else _leads_in(instructions, self._words)
        self.marks = list({mark.pattern: mark for mark in map(_mark, leads)}.values())
        self._prompts_words = set(re.findall(r"\w{4,}", fold(instructions)))
        # Whether replies reason before they answer; None until whole ones have been seen.
        self.answers_last: bool | None = None
        # Most replies are one of a few short strings.
        self.find = lru_cache(maxsize=4096)(self._find)

    def readings(self, text: str) -> int:
        """How many different answers `text` names."""
        return len({each.value for each in self._mentions(text) if not math.isnan(each.value)})

    def _find(self, text: str, truncated: bool, continued: bool) -> Mention | None:
        """The answer in `text`, which may be `truncated` or have `continued` a prefill."""
        begin = 0
        if self._prefill and text.lstrip().startswith(self._prefill):
            begin = text.index(self._prefill) + len(self._prefill)
        text = _SCALE.sub(lambda scale: " " * len(scale[0]), " " * begin + text[begin:])
        if not (mentions := self._mentions(text)) or (truncated and self.answers_last):
            return None
        if continued or begin:
            chosen = _next_after(text, 0, mentions)
        elif self._is_by_hand:
            ends = [found.end() for found in self.marks[0].finditer(text)]
            chosen = _next_after(text, ends[-1], mentions) if ends else None
        else:
            chosen = self._opening(text, mentions) if truncated else self._final(text, mentions)
        if chosen is None or (truncated and self._words is None and _ends(text, chosen)):
            return None
        for other in mentions:
            first, second = sorted((chosen, other))
            if other is not chosen and _JOINS_MENTIONS.fullmatch(text, first.end, second.start):
                return None
        return chosen

    def _opening(self, text: str, mentions: list[Mention]) -> Mention | None:
        """The answer that a reply gives before anything else."""
        first = mentions[0]
        lead = text[: first.start]
        is_list = re.match(r"\W*1[.)] ", text) and (
            self.answers_last is not False or re.search(r"\n\W*2[.)] ", text)
        )
        if is_list or not _CLAUSE_ENDS.match(text, first.end) or _NEGATION_BEFORE.search(lead):
            return None
        if _ONLY_MARKS.fullmatch(lead):
            return first
        if self.marks and not any(mark.search(lead) for mark in self.marks):
            return None
        # "The tone is polite." may as well be the first step of an argument.
        is_plain = _ONE_CAPTION.fullmatch(lead) or self.answers_last is False
        return first if is_plain and _FEW_WORDS.fullmatch(lead) else None

    def _final(self, text: str, mentions: list[Mention]) -> Mention | None:
        """The answer of a whole reply."""
        if marked := _marked(text, mentions, self.marks):
            return _settled(text, mentions, marked)
        first, last = mentions[0], mentions[-1]
        alone = [each for each in mentions if _stands_alone(text, each)]
        if last in alone and _closes(text, last):
            return last if _agree(alone) else None
        if self.marks and (self.answers_last or len(text.split()) > _WORDS_OF_A_SHORT_REPLY):
            return None
        if captioned := _marked(text, mentions, [_CAPTION]):
            return _settled(text, mentions, captioned)
        if not self.answers_last and self._opening(text, mentions):
            is_bare = _ONLY_MARKS.fullmatch(text, 0, first.start)
            rivals = [last] if _closes(text, last) and not is_bare else []
            return first if _agree([first, *alone, *rivals]) else None
        chosen = last if _closes(text, last) else None if self.answers_last else first
        if chosen is None or _NEGATION_BEFORE.search(text, 0, chosen.start):
            return None
        # As in "3 reasons for a score of 4", where the prompt asks for a score.
        before = re.findall(r"\w+", fold(text[: last.start]))[-2:]
        if chosen is last and not self._words and {*before} & {*self._prompts_words, "is"}:
            mentions = [m for m in mentions if not _COUNTS_SOMETHING.match(text, m.end)]
        return chosen if _agree([chosen, *mentions]) else None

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


class _Marked(NamedTuple):
    mention: Mention
    # The mark as the reply has it, and the pattern that found it.
    lead: re.Match[str]
    is_set_off: bool


def _leads_in(instructions: str, labels: re.Pattern[str] | None) -> list[str]:
    """What a prompt shows as standing just before the answer."""
    blank = _BLANK % (f"(?i:{labels.pattern})" if labels else r"\d")
    leads = _TAG.findall(instructions)
    for pattern in (_QUOTED_LEAD % blank, _LEAD % blank):
        found = (lead.strip() for lead in re.findall(pattern, instructions))
        # Without spaces between words, only the last characters are sure to be the caption.
        shortened = [re.sub(r"^.*(?=[\u3040-\u9fff]{2}\W*$)", "", lead) for lead in found]
        leads += [new for new in shortened if not any(old.endswith(new) for old in leads)]
    return leads


def _mark(lead: str) -> re.Pattern[str]:
    """Finds `lead` whatever its case, spacing and emphasis."""
    pieces = re.findall(r"""\w+|[^\s*`"'“”]""", lead) or [lead]
    pattern = _FILLER.join("[:：]" if piece in ":：" else re.escape(piece) for piece in pieces)
    return re.compile(rf"(?<![a-z/]){pattern}" if lead[0].isalpha() else pattern, re.IGNORECASE)


def _next_after(text: str, place: int, mentions: list[Mention]) -> Mention | None:
    """The mention that follows `place` with no word between."""
    following = next((each for each in mentions if each.end > place), None)
    between = text[place : following.start].lstrip(":：") if following else ""
    return following if _ONLY_MARKS.fullmatch(between) else None


def _marked(text: str, mentions: list[Mention], marks: list[re.Pattern[str]]) -> list[_Marked]:
    """The mentions that follow a mark and end their clause, in order."""
    marked: dict[int, _Marked] = {}
    for lead in (found for mark in marks for found in mark.finditer(text)):
        mention = _next_after(text, lead.end(), mentions)
        if mention and (_CLAUSE_ENDS.match(text, mention.end) or _closes(text, mention)):
            before = re.sub(r"(?i)\bfinal $", "", text[: lead.start()])
            is_set_off = _is_json_key(lead) or bool(_SENTENCE_BEFORE.search(before))
            marked.setdefault(mention.start, _Marked(mention, lead, is_set_off))
    return [marked[start] for start in sorted(marked)]


def _settled(text: str, mentions: list[Mention], marked: list[_Marked]) -> Mention | None:
    """The last marked answer, unless the reply could be read for another."""
    *earlier, (answer, lead, is_set_off) = marked
    is_last = _closes(text, answer)
    if lead.re is not _CAPTION and lead.re.search(text, answer.end):
        return None  # the mark comes again, with something that is no answer
    for other in earlier:
        is_alike = other.lead.re is lead.re and other.lead.groups() == lead.groups()
        is_revised = is_last and is_alike and (is_set_off or not other.is_set_off)
        if other.mention.value != answer.value and not is_revised:
            return None
    is_quoted = text[: lead.start()].rstrip(" ").endswith(tuple("\"“„«'`「("))
    if is_set_off and (_is_json_key(lead) or not (is_quoted and earlier)):
        rivals = [mentions[-1]] if _closes(text, mentions[-1]) else []
        # Under a caption that the prompt does not ask for, it may be a step of the reasoning.
        if (
            lead.re is _CAPTION
            and not is_last
            and not _ONLY_MARKS.fullmatch(text[: lead.start()].lstrip("{"))
        ):
            return None
    elif is_last and not is_quoted and lead.re is not _CAPTION:
        rivals = []
    elif is_last:
        rivals = mentions
    else:
        return None
    return answer if _agree([answer, *rivals]) else None


def _is_json_key(lead: re.Match[str]) -> bool:
    return bool(re.search(r"""["'] ?:""", lead[0]))


def _closes(text: str, mention: Mention) -> bool:
    return bool(_REPLY_ENDS.fullmatch(text, mention.end))


def _agree(mentions: list[Mention]) -> bool:
    return all(mention.value == mentions[0].value for mention in mentions[1:])


def _stands_alone(text: str, mention: Mention) -> bool:
    before = text[: mention.start].rpartition("\n")[2]
    after = text[mention.end :].partition("\n")[0]
    return bool(_ONLY_MARKS.fullmatch(before + after.replace(".", "")))


def _ends(text: str, mention: Mention) -> bool:
    """Whether more digits could have followed, had the reply not been cut off."""
    return text[mention.end :] in ("", ".", ",")
