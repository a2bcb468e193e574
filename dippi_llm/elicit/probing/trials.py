"""Learning a server's dialect, on the run's own first rows so that their replies are not lost."""

from collections import deque
from dataclasses import dataclass, field, replace

from dippi_llm.elicit.probing.culprit import CulpritFinder
from dippi_llm.elicit.probing.prefill import prefill_style
from dippi_llm.elicit.requesting import ElicitationMethod, Logprobs
from dippi_llm.elicit.requesting.logprobs import is_graded
from dippi_llm.elicit.requesting.written import after_thinking, has_thought
from dippi_llm.elicit.run import Run, Turn
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.elicit.storing.approaches import Approach
from dippi_llm.elicit.wire.dialect import Dialect
from dippi_llm.elicit.wire.faults import (
    NoLogprobs,
    RateLimited,
    Rejected,
    RowFailure,
    TimedOut,
    Transient,
    Unreachable,
    of_every_request,
)
from dippi_llm.elicit.wire.replies import Choice, Reply, is_withheld
from dippi_llm.elicit.wire.request import Request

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
