"""Learning a server's dialect and choosing the method, on the run's own first rows."""

import json
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from dippi_llm.elicit.cache.replies import Approach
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
    of_every_request,
)
from dippi_llm.elicit.methods import ElicitationMethod, Logprobs, Task
from dippi_llm.elicit.methods.label_tree import Kind, alternatives
from dippi_llm.elicit.methods.logprobs import is_graded, joins_digits
from dippi_llm.elicit.methods.parsing import after_thinking, has_thought
from dippi_llm.elicit.prompts import codebook_of
from dippi_llm.elicit.run import Run, Turn
from dippi_llm.elicit.transport.client import Sender
from dippi_llm.elicit.transport.retries import FEW_ATTEMPTS
from dippi_llm.errors import ElicitationError

_COUNTING = "Count from one to ten in words, on one line, with nothing but spaces between them."
_COUNTED, _NEXT = "one two three four", " five"
# A finished turn and the start of a new one add at least this many tokens to the prefill's own.
_TOKENS_OF_A_TURN = 3

Fetch = Callable[[Request], Awaitable[Reply]]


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
    form = task.form(dialect, [], tokens=16, temperature=0, logprobs=False)
    started = await fetch(Request(form, _COUNTING, _COUNTED))
    if not started["choices"][0]["text"].removeprefix(_COUNTED).startswith(_NEXT):
        return False
    # A model may also pick the count up in a turn of its own, which shows in the token count.
    bare = await fetch(Request(form, _COUNTING))
    return started["usage"][0] - bare["usage"][0] < len(_COUNTED.split()) + _TOKENS_OF_A_TURN


_FEW_TOKENS = 16
# Reasoning comes first, because some models take a temperature or logprobs only without it.
_OPTIONAL = ("reasoning_effort", "temperature", "top_p", "seed", "user", "n", "logprobs")


class CulpritFinder:
    def __init__(self, sender: Sender, users_parameters: dict[str, Any]) -> None:
        self._sender, self._users = sender, users_parameters
        self._outcomes: dict[str, RowFailure | None] = {}

    async def find(self, request: Request, fault: RowFailure) -> str | None:
        """The part of `request` that brought `fault` on; None if that is the row's own text.

        A part is a parameter's name, "token_limit_name", "system" or "prefill". If the server
        refuses the barest request too, this raises an `ElicitationError`.
        """
        if (objection := await self._objection(request, None, fault)) is None:
            self._sender.got_through()
            return None
        parts = [part for part, _ in self._growing(request, request.token_limit_name)]
        if refusal := await self._objection(request, (request.token_limit_name, 0), fault):
            for name in {*TOKEN_LIMIT_NAMES} - {request.token_limit_name, *self._users}:
                if await self._objection(request, (name, 0), fault) is None:
                    return "token_limit_name"
            raise of_every_request(refusal if isinstance(fault, Transient) else objection)
        for count, part in enumerate(parts[1:], start=1):
            if await self._objection(request, (request.token_limit_name, count), fault):
                return part
        return "prefill"

    async def _objection(
        self, request: Request, stage: tuple[str, int] | None, first: RowFailure
    ) -> RowFailure | None:
        """To a harmless text: in the whole request, or at a stage of its growth."""

        def body_of(request: Request) -> dict[str, Any]:
            return list(self._growing(request, stage[0]))[stage[1]][1] if stage else request.body()

        shape = json.dumps(body_of(request._replace(message="")), sort_keys=True)
        if shape not in self._outcomes:
            self._outcomes[shape] = None
            most = FEW_ATTEMPTS if isinstance(first, Transient) else None
            try:
                await self._sender.send_aside(body_of(self._sender.harmless(request)), most)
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
                yield (
                    part,
                    (body := body | {k: whole[k] for k in whole if k in (part, f"top_{part}")}),
                )


_NEARLY_ALL = 0.95


def why_labels_are_out_of_sight(method: Logprobs, positions: list[Position]) -> str | None:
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


_MOST_CORRECTIONS = 20
# Under this limit, a reply is short because it was meant to be.
_TOKENS_THAT_SHOW_A_STUMP = 32


class _Corrected(Exception):
    """The dialect has changed, so the trial starts again."""


@dataclass
class Trial:
    """What a method made of the first rows."""

    answered: int = 0
    # Each row's last reply to a request of its own, as opposed to a step of the tree walk.
    choices: list[Choice] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)

    @property
    def has_written(self) -> bool:
        return not all(map(is_withheld, self.choices))


class Trials:
    def __init__(self, run: Run, sender: Sender, messages: list[str]) -> None:
        self._run, self._task, self._sender = run, run.task, sender
        self._messages = deque(messages)
        self._culprits = CulpritFinder(sender, run.task.parameters)
        self._corrections = 0
        self._prefill_is_in_doubt = False
        # Good replies that were bought before the dialect changed, by what they answer.
        self._carried: dict[tuple[str, str, int, bool], Reply] = {}
        self.dialect = run.approach.dialect
        self.last_objection = ""

    def method(self, name: str) -> ElicitationMethod:
        return Approach(name, self.dialect).build(self._task)

    async def run(self, name: str) -> Trial:
        """Try a method until the dialect stops changing."""
        while True:
            try:
                if self.dialect.prefill == "unknown" and self.method(name).would_use_a_prefill:
                    style = await prefill_style(self._task, self.dialect, self._fetch_count)
                    self._prefill_is_in_doubt = style is None
                    self.dialect = replace(self.dialect, prefill=style or "none")
                if name == "logprobs" and not self.dialect.top_logprobs:
                    raise NoLogprobs("the server refuses logprobs")
                trial = await self._try_rows(method := self.method(name))
            except _Corrected:
                continue
            self._file_carried_replies(method)
            return trial

    async def _try_rows(self, method: ElicitationMethod) -> Trial:
        trial = Trial()
        self._sender.last_refused = None
        for message in list(self._messages):
            try:
                await self._try_row(method, message, trial)
            except NoLogprobs as lack:
                if trial.answered:
                    continue
                # Together takes `true` for a count of one, or of none.
                if lack.has_tokens:
                    self._correct(replace(self.dialect, logprobs_is_count=True))
                raise
            except (Rejected, Transient):
                await self._blame()
            except RowFailure:
                pass
            if trial.answered and not self._needs_more_rows(method, trial):
                break
        if not trial.answered:
            await self._blame()
        return trial

    async def _try_row(self, method: ElicitationMethod, message: str, trial: Trial) -> None:
        steps, choice, replies = method.answer(message), None, {}
        request = next(steps)
        try:
            while True:
                reply = replies[_identity(request)] = await self._fetch(request)
                trial.keys.append(request.key)
                if request.prefill == method.prefill:
                    choice = reply["choices"][0]
                request = steps.send(reply)
        except StopIteration:
            trial.answered += 1
        finally:
            trial.choices += [choice] if choice else []
        # Thinking that fitted on this row may not on another. The change is tried on the next.
        may_change = not self._run.is_remembered and len(self._messages) > 1
        if may_change and any(map(has_thought, replies.values())):
            if (dialect := self.dialect.after_thinking()) != self.dialect:
                self._carried |= replies
                self._messages.remove(message)
                self._messages.append(message)
            self._correct(dialect)

    async def _fetch(self, request: Request) -> Reply:
        """The reply, unless it teaches that the request should have been another."""
        # A cached reply may be short only because fewer draws were wanted then.
        is_new = self._run.cached(request.key) is None
        try:
            reply = await self._sender.fetch(Turn(request, request.key))
        except Rejected as objection:
            self.last_objection = f" ({objection})"
            self._correct(self.dialect.after_objection(str(objection), self._arguable(request)))
            raise
        except (RateLimited, TimedOut, Unreachable) as fault:
            raise of_every_request(fault) from None
        if is_new and (sent_back := len(reply["choices"])) < request.choices:
            self.dialect = replace(self.dialect, most_choices=sent_back)
        if _ran_out_thinking(request, reply):
            self._correct(self.dialect.after_thinking())
        return reply

    async def _fetch_count(self, request: Request) -> Reply:
        try:
            return await self._fetch(request)
        except Transient as fault:
            await self._culprits.find(request, fault)  # raises if the server fails at everything
            raise

    def _arguable(self, request: Request) -> dict[str, object]:
        """The parameters that are ours, and that an objection cannot name by echoing the text."""
        text = request.message.lower()
        return {
            key: value
            for key, value in request.body().items()
            if key not in self._task.parameters and (key == "n" or key not in text)
        }

    async def _blame(self) -> None:
        """Return only if the last refusal, if any, was its row's own."""
        if self._sender.last_refused is None:
            return
        request, fault = self._sender.last_refused
        self._sender.last_refused = None
        if (culprit := await self._culprits.find(request, fault)) is None:
            return
        self._sender.forget_refusals()
        dialect = self.dialect.without(culprit, request.token_limit)
        if dialect != self.dialect and self._prefill_is_in_doubt and culprit != "prefill":
            dialect = replace(dialect, prefill="unknown")
        self._correct(dialect)
        raise of_every_request(fault)

    def _correct(self, dialect: Dialect) -> None:
        if dialect != self.dialect and self._corrections < _MOST_CORRECTIONS:
            self.dialect = dialect
            self._corrections += 1
            raise _Corrected

    def _file_carried_replies(self, method: ElicitationMethod) -> None:
        for message in self._messages if self._carried else ():
            steps = method.answer(message)
            try:
                request = next(steps)
                while (reply := self._carried.get(_identity(request))) is not None:
                    self._run.ledger.bought(request.key, {})
                    request = steps.send(self._run.store.add(request.key, reply))
            except (StopIteration, RowFailure):
                continue

    def _needs_more_rows(self, method: ElicitationMethod, trial: Trial) -> bool:
        """One row shows that logprobs work. It takes more to doubt them, or to see each label."""
        if not isinstance(method, Logprobs):
            return False
        positions = method.locate(trial.choices[-1]).positions
        may_be_split = method.has_long_labels and not self.dialect.continues_prefill
        return may_be_split or not any(map(is_graded, positions))


def _identity(request: Request) -> tuple[str, str, int, bool]:
    return request.message, request.prefill, request.draw, request.needs_logprobs


def _ran_out_thinking(request: Request, reply: Reply) -> bool:
    choice = reply["choices"][0]
    if choice["finish"] != "length":
        return False
    if visible := after_thinking(choice["text"]).strip():
        # A token has at least one character, so the rest of the limit went on something unseen.
        limit = request.token_limit
        return limit >= _TOKENS_THAT_SHOW_A_STUMP and len(visible) < limit / 2
    # One token after a prefill may well be a space.
    return bool(reply.get("reasoned") or choice["text"].strip() or not choice.get("tokens"))


PROBE_ROWS = 5

_ROWS_TO_SHOW_FALSE_CERTAINTY = 3
_NO_LOGPROBS = "the server gives no logprobs for this model"
_FALSE_CERTAINTY = "the server's logprobs claim certainty on every row, with no alternatives"


class Probe:
    def __init__(self, run: Run, sender: Sender, messages: list[str]) -> None:
        self._run, self._trials = run, Trials(run, sender, messages)
        # False if no row got an answer, so that the approach is not worth remembering.
        self.is_conclusive = False

    async def approach(self) -> Approach:
        method, reason = self._run.approach.method, self._run.approach.fallback_reason
        may_fall_back = self._run.settings.method == "auto"
        if method == "logprobs":
            reason = await self._objection_to_logprobs(strict=may_fall_back)
            if reason is None:
                return Approach(method, self._trials.dialect)
            if not may_fall_back:
                raise ElicitationError(
                    f'method="logprobs" cannot be used: {reason}{self._trials.last_objection}. Use '
                    'method="auto", "stated" or "samples", or another model.'
                )
            method = "stated"
        trial = await self._trials.run(method)
        if may_fall_back and method == "stated" and not trial.answered and trial.has_written:
            mute = "the model does not state probabilities"
            method, reason = "samples", f"{reason}, and {mute}" if reason else mute
            trial = await self._trials.run(method)
        self.is_conclusive = trial.answered > 0
        return Approach(method, self._trials.dialect, reason)

    async def _objection_to_logprobs(self, *, strict: bool) -> str | None:
        trials = self._trials
        try:
            trial = await trials.run("logprobs")
        except NoLogprobs:
            return _NO_LOGPROBS
        method = trials.method("logprobs")
        assert isinstance(method, Logprobs)
        spots = [spot for spot in map(method.locate, trial.choices) if spot.positions]
        positions = [position for spot in spots for position in spot.positions]
        enough = strict or len(spots) >= _ROWS_TO_SHOW_FALSE_CERTAINTY
        if spots and enough and not any(map(is_graded, positions)):
            for key in trial.keys:  # or they would outlive a repair of the server
                self._run.store.delete(key)
            return _FALSE_CERTAINTY
        if joins_digits(positions):
            method.dialect = trials.dialect = replace(trials.dialect, joins_digits=True)
        self.is_conclusive = trial.answered > 0
        if not strict:
            return None
        if not trial.answered and any(spot.written for spot in spots):
            return "the server's logprobs do not lead to the answers that the model writes"
        return why_labels_are_out_of_sight(method, positions)
