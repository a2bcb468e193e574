"""Learning a server's dialect and choosing the method.

The probe works on the run's own first rows, so that the replies it pays for are not lost.
"""

import json
import re
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from dippi_llm.elicit.chat import Choice, Position, Reply, Request, is_withheld, without_system_role
from dippi_llm.elicit.dialect import TOKEN_LIMIT_NAMES, Dialect, ran_out_of_tokens
from dippi_llm.elicit.failures import (
    NoLogprobs,
    RateLimited,
    Rejected,
    RowFailure,
    TimedOut,
    Transient,
    Unreachable,
    fatal_error,
)
from dippi_llm.elicit.methods import Logprobs, Method, Plan, Task, method_option
from dippi_llm.elicit.methods.base import TOKENS_FOR_PROSE, replay
from dippi_llm.elicit.methods.label_tree import Kind, alternatives
from dippi_llm.elicit.methods.logprobs import TOKENS_FOR_AN_ANSWER, is_graded, joins_digits
from dippi_llm.elicit.methods.parsing import after_thinking, has_thought
from dippi_llm.elicit.prompts import codebook_of
from dippi_llm.elicit.transport.dispatcher import FEW_ATTEMPTS
from dippi_llm.elicit.transport.sender import Sender
from dippi_llm.errors import ElicitationError

PROBE_ROWS = 5
_ROWS_TO_SHOW_FALSE_CERTAINTY = 3
_ROWS_TO_SHOW_REASONING = 2
_WORDS_BEFORE_AN_ANSWER = 5
_WORD = re.compile(r"[\u3040-\u9fff]|\w+")
_ROOM_FOR_LONG_CHAINS = 4096
_MOST_CORRECTIONS = 20
_NEARLY_ALL = 0.95
# Under this limit, a reply is short because it was meant to be.
_ROOMY_TOKEN_LIMIT = 32
_FEW_TOKENS = 16
# Reasoning comes first, because some models take a temperature or logprobs only without it.
_OPTIONAL = ("reasoning_effort", "temperature", "top_p", "seed", "user", "n", "logprobs")
_COUNTING = "Count from one to ten in words, on one line, with nothing but spaces between them."
_COUNTED, _NEXT = "one two three four", " five"
# A finished turn and the start of a new one add at least this many tokens to the prefill's own.
_TOKENS_OF_A_TURN = 3

Fetch = Callable[[Request], Awaitable[Reply]]


class _DialectChanged(Exception):
    """The method must be tried again from the first row."""


@dataclass
class _Outcome:
    """What a method made of the first rows."""

    answered: int = 0
    # Each row's last reply to a request of its own, as opposed to a step of the tree walk.
    choices: list[Choice] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    # For each row that showed it, whether its answer came after more than a short reply holds.
    reasoned: list[bool] = field(default_factory=list)
    wants_more_rows: bool = False


class Probe:
    def __init__(
        self, sender: Sender, task: Task, plan: Plan, messages: list[str], is_saved: bool
    ) -> None:
        """`plan` is where to start, and `is_saved` whether an earlier run has settled on it."""
        self._sender, self._task, self._plan, self._is_saved = sender, task, plan, is_saved
        self._messages = deque(messages)
        self._dialect, self._room = plan.dialect, plan.room
        self._isolator = _FaultIsolator(sender, task.parameters)
        self._corrections = 0
        self._prefill_is_in_doubt = False
        self._last_rejection = ""
        # Good replies that were paid for before the dialect changed, by what they answer.
        self._carried: dict[tuple[str, str, int, bool], Reply] = {}
        # False if no row got an answer, so that the plan is not worth saving.
        self.is_conclusive = False

    async def choose(self, *, may_fall_back: bool) -> Plan:
        """Try "logprobs", "stated" and "samples", from the plan's method on, until one works."""
        method, reason = self._plan.method, self._plan.fallback_reason
        if method == "logprobs":
            reason = await self._why_not_logprobs(strict=may_fall_back)
            if reason is None:
                return Plan(method, self._dialect, room=self._room)
            if not may_fall_back:
                raise ElicitationError(
                    f"{method_option(method)} cannot be used: {reason}{self._last_rejection}. Use "
                    f'{method_option("auto")}, "stated" or "samples", or another model.'
                )
            # Asking for probabilities instead would take away the reasoning that was asked for.
            method = "samples" if await self._reasons_as_asked() else "stated"
        outcome = await self._try_method(method)
        has_written = not all(map(is_withheld, outcome.choices))
        if may_fall_back and method == "stated" and not outcome.answered and has_written:
            unstated = "the model does not state probabilities"
            method, reason = "samples", f"{reason}, and {unstated}" if reason else unstated
            outcome = await self._try_method(method)
        self.is_conclusive = outcome.answered > 0
        return Plan(method, self._dialect, reason, self._room)

    async def _reasons_as_asked(self) -> bool:
        if (self._room or 0) < TOKENS_FOR_PROSE:
            self._room = None
            if (method := self._method("samples")).may_reason and method.parser.marks:
                await self._try_method("samples")
        return (self._room or 0) >= TOKENS_FOR_PROSE

    async def _why_not_logprobs(self, *, strict: bool) -> str | None:
        try:
            outcome = await self._try_method("logprobs")
        except NoLogprobs:
            return "the server gives no logprobs for this model"
        method = self._method("logprobs")
        assert isinstance(method, Logprobs)
        located = [each for each in map(method.locate, outcome.choices) if each.positions]
        positions = [position for each in located for position in each.positions]
        enough = strict or len(located) >= _ROWS_TO_SHOW_FALSE_CERTAINTY
        if located and enough and not any(map(is_graded, positions)):
            for key in outcome.keys:  # or they would outlive a repair of the server
                self._sender.cache.store.delete(key)
            return "the server's logprobs claim certainty on every row, with no alternatives"
        if joins_digits(positions):
            method.dialect = self._dialect = replace(self._dialect, joins_digits=True)
        self.is_conclusive = outcome.answered > 0
        if not strict:
            return None
        if not outcome.answered and any(each.written for each in located):
            return "the server's logprobs do not lead to the answers that the model writes"
        return _why_labels_are_unreadable(method, positions)

    def _method(self, name: str) -> Method:
        return Plan(name, self._dialect, room=self._room).build(self._task)

    async def _try_method(self, name: str) -> _Outcome:
        """Again and again, until the dialect stops changing."""
        while True:
            try:
                if self._dialect.prefill == "unknown" and self._method(name).would_use_a_prefill:
                    style = await prefill_style(self._task, self._dialect, self._fetch_count)
                    self._prefill_is_in_doubt = style is None
                    self._dialect = replace(self._dialect, prefill=style or "none")
                if name == "logprobs" and not self._dialect.top_logprobs:
                    raise NoLogprobs("the server refuses logprobs")
                outcome = await self._try_rows(method := self._method(name))
            except _DialectChanged:
                continue
            self._store_carried_replies(method)
            if self._plan.room is None:
                self._room = self._room_needed(method, outcome)
            if (self._room or 0) <= method.room:
                return outcome

    def _room_needed(self, method: Method, outcome: _Outcome) -> int | None:
        if method.room >= TOKENS_FOR_PROSE:
            replies = filter(None, map(self._sender.cache.get, outcome.keys))
            longest = max((one["usage"][1] / len(one["choices"]) for one in replies), default=0)
            is_cramped = longest > 0.75 * method.room and not self._dialect.must_think
            is_cramped |= {choice["finish"] for choice in outcome.choices} == {"length"}
            return _ROOM_FOR_LONG_CHAINS if is_cramped else method.room
        if method.name == "stated":
            return None
        if outcome.reasoned and 2 * sum(outcome.reasoned) >= len(outcome.reasoned):
            return TOKENS_FOR_PROSE
        thinks = self._dialect.must_think and method.name == "logprobs" and not method.prefill
        return TOKENS_FOR_AN_ANSWER if thinks else 0

    async def _see_where_the_answer_is(
        self, method: Method, message: str, outcome: _Outcome
    ) -> None:
        """A short reply that was cut off is compared with a whole one."""
        request = method.first_request(message)
        if not (choices := (self._sender.cache.get(request.key) or {}).get("choices")):
            return
        whole = cut = next((each for each in choices if each["finish"] == "length"), choices[0])
        if cut["finish"] == "length":
            with suppress(RowFailure):
                whole = (await self._fetch(Request(method.lengthy, request.message)))["choices"][0]
        text = after_thinking(whole["text"])
        short = replace(self._plan, method=method.name, dialect=self._dialect, room=0)
        written = short.build(self._task).written(whole)
        words_before = len(_WORD.findall(text[: written.start])) if written else None
        if words_before is not None:
            # The user's own token limit may have let a long reply through whole.
            most = TOKENS_FOR_AN_ANSWER if whole is cut else _WORDS_BEFORE_AN_ANSWER
            outcome.reasoned.append(words_before > most)
        elif whole is not cut and (method.parser.readings(text) or whole["finish"] == "length"):
            outcome.reasoned.append(True)
        is_prose = words_before is None or words_before > 1
        outcome.wants_more_rows = is_prose and sum(outcome.reasoned) < _ROWS_TO_SHOW_REASONING

    async def _try_rows(self, method: Method) -> _Outcome:
        outcome = _Outcome()
        self._sender.last_refused = None
        for message in list(self._messages):
            try:
                await self._try_row(method, message, outcome)
            except NoLogprobs as lack:
                if outcome.answered:
                    continue
                # Together takes `true` for a count of one, or of none.
                if lack.has_tokens:
                    self._correct(replace(self._dialect, logprobs_is_count=True))
                raise
            except (Rejected, Transient):
                await self._diagnose()
            except RowFailure:
                pass
            if self._plan.room is None and method.may_reason and not method.room:
                await self._see_where_the_answer_is(method, message, outcome)
            if sum(outcome.reasoned) >= _ROWS_TO_SHOW_REASONING:
                break
            if outcome.answered and not (
                outcome.wants_more_rows or self._needs_more_rows(method, outcome)
            ):
                break
        if not outcome.answered:
            await self._diagnose()
        return outcome

    async def _try_row(self, method: Method, message: str, outcome: _Outcome) -> None:
        steps, choice, replies = method.answer(message), None, {}
        request = next(steps)
        try:
            while True:
                reply = replies[_identity(request)] = await self._fetch(request)
                outcome.keys.append(request.key)
                if request.prefill == method.prefill:
                    choice = reply["choices"][0]
                request = steps.send(reply)
        except StopIteration:
            outcome.answered += 1
        finally:
            outcome.choices += [choice] if choice else []
        # Thinking that fitted on this row may not on another. The change is tried on the next.
        may_change = not self._is_saved and len(self._messages) > 1
        if may_change and any(map(has_thought, replies.values())):
            if (dialect := self._dialect.after_thinking()) != self._dialect:
                self._carried |= replies
                self._messages.remove(message)
                self._messages.append(message)
            self._correct(dialect)

    async def _fetch(self, request: Request) -> Reply:
        """The reply, unless it teaches that the request should have been another."""
        # A cached reply may be short only because fewer draws were wanted then.
        is_new = self._sender.cache.get(request.key) is None
        try:
            reply = await self._sender.fetch_one(request)
        except Rejected as rejection:
            self._last_rejection = f" ({rejection})"
            self._correct(self._dialect.after_rejection(str(rejection), self._negotiable(request)))
            raise
        except (RateLimited, TimedOut, Unreachable) as fault:
            raise fatal_error(fault) from None
        if is_new and (sent_back := len(reply["choices"])) < request.choices:
            self._dialect = replace(self._dialect, most_choices=sent_back)
        if _ran_out_thinking(request, reply):
            self._correct(self._dialect.after_thinking())
        return reply

    async def _fetch_count(self, request: Request) -> Reply:
        try:
            return await self._fetch(request)
        except Transient as fault:
            # This raises if the server fails at everything.
            await self._isolator.part_at_fault(request, fault)
            raise

    def _negotiable(self, request: Request) -> dict[str, object]:
        """The parameters that are ours, and that a rejection cannot name by echoing the text."""
        text = request.message.lower()
        return {
            key: value
            for key, value in request.body().items()
            if key not in self._task.parameters and (key == "n" or key not in text)
        }

    async def _diagnose(self) -> None:
        """Return only if the last refusal, if any, was its row's own."""
        if self._sender.last_refused is None:
            return
        request, fault = self._sender.last_refused
        self._sender.last_refused = None
        if (part := await self._isolator.part_at_fault(request, fault)) is None:
            return
        self._sender.forget_refusals()
        dialect = self._dialect.without(part, request.token_limit)
        if dialect != self._dialect and self._prefill_is_in_doubt and part != "prefill":
            dialect = replace(dialect, prefill="unknown")
        self._correct(dialect)
        raise fatal_error(fault)

    def _correct(self, dialect: Dialect) -> None:
        if dialect != self._dialect and self._corrections < _MOST_CORRECTIONS:
            self._dialect = dialect
            self._corrections += 1
            raise _DialectChanged

    def _store_carried_replies(self, method: Method) -> None:
        for message in self._messages:
            steps = method.answer(message)
            for request, reply in replay(steps, lambda one: self._carried.get(_identity(one))):
                self._sender.cache.add(request.key, reply)

    def _needs_more_rows(self, method: Method, outcome: _Outcome) -> bool:
        """One row shows that logprobs work. It takes more to doubt them, or to see each label."""
        if not isinstance(method, Logprobs):
            return False
        positions = method.locate(outcome.choices[-1]).positions
        may_be_split = method.has_long_labels and not self._dialect.continues_prefill
        return may_be_split or not any(map(is_graded, positions))


class _FaultIsolator:
    """Finds what a server rejects when its message does not say, by sending less."""

    def __init__(self, sender: Sender, users_parameters: dict[str, Any]) -> None:
        self._sender, self._users = sender, users_parameters
        self._outcomes: dict[str, RowFailure | None] = {}

    async def part_at_fault(self, request: Request, fault: RowFailure) -> str | None:
        """The part of `request` that brought `fault` on; None if that is the row's own text.

        A part is a parameter's name, "token_limit_name", "system" or "prefill". If the server
        refuses the barest request too, this raises an `ElicitationError`.
        """
        if (rejection := await self._rejection(request, None, fault)) is None:
            self._sender.got_through()
            return None
        parts = [part for part, _ in self._growing(request, request.token_limit_name)]
        if refusal := await self._rejection(request, (request.token_limit_name, 0), fault):
            for name in {*TOKEN_LIMIT_NAMES} - {request.token_limit_name, *self._users}:
                if await self._rejection(request, (name, 0), fault) is None:
                    return "token_limit_name"
            raise fatal_error(refusal if isinstance(fault, Transient) else rejection)
        for count, part in enumerate(parts[1:], start=1):
            if await self._rejection(request, (request.token_limit_name, count), fault):
                return part
        return "prefill"

    async def _rejection(
        self, request: Request, stage: tuple[str, int] | None, first: RowFailure
    ) -> RowFailure | None:
        """Of a control request: whole, or at a stage of its growth."""

        def body_of(request: Request) -> dict[str, Any]:
            return list(self._growing(request, stage[0]))[stage[1]][1] if stage else request.body()

        shape = json.dumps(body_of(request._replace(message="")), sort_keys=True)
        if shape not in self._outcomes:
            self._outcomes[shape] = None
            most = FEW_ATTEMPTS if isinstance(first, Transient) else None
            try:
                await self._sender.send_uncached(
                    body_of(self._sender.control_request(request)), most
                )
            except RowFailure as fault:
                if not (stage and ran_out_of_tokens(str(fault))):
                    self._outcomes[shape] = fault
        return self._outcomes[shape]

    def _growing(self, request: Request, limit_name: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """The barest body, and then each further part with the body that has gained it."""
        whole = request._replace(prefill="").body()
        body = {key: whole[key] for key in whole if key == "model" or key in self._users}
        body.pop("top_logprobs", None)
        body["messages"] = without_system_role(whole["messages"])
        is_ours = not self._users.keys() & TOKEN_LIMIT_NAMES
        yield "", (body := body | ({limit_name: _FEW_TOKENS} if is_ours else {}))
        if is_ours:
            yield "token_limit", (body := body | {limit_name: request.token_limit})
        if whole["messages"] != body["messages"]:
            yield "system", (body := body | {"messages": whole["messages"]})
        for part in _OPTIONAL:
            if part in whole and part not in self._users:
                body = body | {key: whole[key] for key in whole if key in (part, f"top_{part}")}
                yield part, body


async def prefill_style(task: Task, dialect: Dialect, fetch: Fetch) -> str | None:
    """A key of PREFILL_STYLES or "none"; None if the server refused every style."""
    # DeepSeek continues a prefill at its /beta address only, and only when told to.
    for style in ["prefix"] if task.source.server.endswith("/beta") else ["flags", "trailing"]:
        try:
            continues = await _continues(task, replace(dialect, prefill=style), fetch)
        except RowFailure:
            continue
        return style if continues else "none"
    return None


async def _continues(task: Task, dialect: Dialect, fetch: Fetch) -> bool:
    form = task.form(dialect, [], tokens=16, temperature=0)
    started = await fetch(Request(form, _COUNTING, _COUNTED))
    if not started["choices"][0]["text"].removeprefix(_COUNTED).startswith(_NEXT):
        return False
    # A model may also pick the count up in a turn of its own, which shows in the token count.
    bare = await fetch(Request(form, _COUNTING))
    return started["usage"][0] - bare["usage"][0] < len(_COUNTED.split()) + _TOKENS_OF_A_TURN


def _why_labels_are_unreadable(method: Logprobs, positions: list[Position]) -> str | None:
    assert method.labels is not None
    dialect, words = method.dialect, method.labels.column_of_word
    cap = method.details()["top_logprobs"]
    listed = [sum(p for _, p in alternatives(each)) for each in positions]
    # Some servers cut the list short without a word.
    if listed and min(listed) < _NEARLY_ALL:
        cap = max(len(top) for _, _, top, _ in positions)
    # A scale needs its tails. Of many codes only a few are in question for any one text.
    is_enough = codebook_of(method.task.prompt) and sum(listed) >= _NEARLY_ALL * len(listed)
    if len(words) > 2 * cap and not (dialect.continues_prefill and cap >= 10) and not is_enough:
        return f"the server lists only {cap} alternatives for {len(words)} labels"
    if dialect.continues_prefill:
        return None
    tokens = {token for each in positions for token, p in alternatives(each) if p > 1e-4}
    stems = {method.tree.stem(token) for token in tokens}
    started = tuple(
        method.tree.stem(token)
        for token in tokens
        if method.tree.classify(token)[0] in (Kind.PREFIX, Kind.LABEL_OR_PREFIX)
    )
    for word in words:
        if dialect.joins_digits and word.isdecimal() and len(word) <= 3:
            continue
        is_compound = len(word) > 1 and not word.isalnum()
        if is_compound or (word not in stems and word.startswith(started)):
            return (
                f"the label {word!r} takes several tokens, and the server cannot continue a prefill"
            )
    return None


def _identity(request: Request) -> tuple[str, str, int, bool]:
    return request.message, request.prefill, request.draw, request.needs_logprobs


def _ran_out_thinking(request: Request, reply: Reply) -> bool:
    choice = reply["choices"][0]
    if choice["finish"] != "length":
        return False
    if visible := after_thinking(choice["text"]).strip():
        # A token has at least one character, so the rest of the limit went on something unseen.
        limit = request.token_limit
        return limit >= _ROOMY_TOKEN_LIMIT and len(visible) < limit / 2
    # One token after a prefill may well be a space.
    return bool(reply.get("reasoned") or choice["text"].strip() or not choice.get("tokens"))
