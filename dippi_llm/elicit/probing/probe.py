"""Learning what a server can do, on the run's own first rows so that their replies are not lost."""

from dataclasses import dataclass, field, replace

from dippi_llm.elicit.requesting import ElicitationMethod, Logprobs, Task
from dippi_llm.elicit.requesting.label_tree import Kind, alternatives
from dippi_llm.elicit.requesting.logprobs import is_graded, joins_digits
from dippi_llm.elicit.requesting.written import after_thinking
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.elicit.storing.approaches import Approach
from dippi_llm.elicit.wire.dialect import Dialect
from dippi_llm.elicit.wire.faults import NoLogprobs, Rejected, RowFailure, Transient
from dippi_llm.elicit.wire.replies import Choice, Position, Reply
from dippi_llm.elicit.wire.request import Request
from dippi_llm.errors import ElicitationError

PROBE_ROWS = 5

_MOST_CORRECTIONS = 12
_ROWS_TO_SHOW_FALSE_CERTAINTY = 3
_COUNTING = "Count from one to ten in words, on one line, with nothing but spaces between them."
_COUNTED, _NEXT = "one two three four", " five"
# A finished turn and the start of a new one add at least this many tokens to the prefill's own.
_TOKENS_OF_A_TURN = 3
_NO_LOGPROBS = "the server gives no logprobs for this model"
_FALSE_CERTAINTY = "the server's logprobs claim certainty on every row, with no alternatives"


class _Corrected(Exception):
    """The dialect has changed, so the trial starts again."""


@dataclass
class _Trial:
    """What a method made of the first rows."""

    answered: int = 0
    failures: list[RowFailure] = field(default_factory=list)
    # Each row's last reply to a request of its own, as opposed to a step of the tree walk.
    choices: list[Choice] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)


class Probe:
    def __init__(self, sender: Sender, task: Task, guess: Approach, messages: list[str]) -> None:
        self._sender, self._task, self._messages = sender, task, messages
        self._guess, self._dialect = guess, guess.dialect
        self._corrections = 0
        self._last_objection = ""
        # False if no row got an answer, so that the approach is not worth remembering.
        self.is_conclusive = False

    async def approach(self, *, may_fall_back: bool) -> Approach:
        method, reason = self._guess.method, self._guess.fallback_reason
        if method == "logprobs":
            reason = await self._objection_to_logprobs(strict=may_fall_back)
            if reason is None:
                return Approach(method, self._dialect)
            if not may_fall_back:
                raise ElicitationError(
                    f'method="logprobs" cannot be used: {reason}{self._last_objection}. Use '
                    'method="auto", "stated" or "samples", or another model.'
                )
            method = "stated"
        trial = await self._trial(method)
        if reason and method == "stated" and not trial.answered and trial.choices:
            method, reason = "samples", f"{reason}, and the model does not state probabilities"
            trial = await self._trial(method)
        self.is_conclusive = trial.answered > 0
        return Approach(method, self._dialect, reason)

    async def _objection_to_logprobs(self, *, strict: bool) -> str | None:
        try:
            trial = await self._trial("logprobs")
        except NoLogprobs:
            return _NO_LOGPROBS
        method = Logprobs(self._task, self._dialect)
        spots = [spot for spot in map(method.locate, trial.choices) if spot.positions]
        positions = [position for spot in spots for position in spot.positions]
        enough = strict or len(spots) >= _ROWS_TO_SHOW_FALSE_CERTAINTY
        if spots and enough and not any(map(is_graded, positions)):
            for key in trial.keys:  # or they would outlive a repair of the server
                self._sender.store.delete(key)
            return _FALSE_CERTAINTY
        if joins_digits(positions):
            self._dialect = replace(self._dialect, joins_digits=True)
        self.is_conclusive = trial.answered > 0
        if not strict:
            return None
        if not trial.answered and any(spot.written for spot in spots):
            return "the server's logprobs do not lead to the answers that the model writes"
        return self._why_labels_are_out_of_sight(method, positions)

    def _why_labels_are_out_of_sight(
        self, method: Logprobs, positions: list[Position]
    ) -> str | None:
        assert method.labels is not None
        words, cap = method.labels.column_of_word, method.details()["top_logprobs"]
        # Some servers cut the list short without a word.
        if positions and min(sum(p for _, p in alternatives(each)) for each in positions) < 0.95:
            cap = max(len(top) for _, _, top, _ in positions)
        if len(words) > 2 * cap and not (self._dialect.continues_prefill and cap >= 10):
            return f"the server lists only {cap} alternatives for {len(words)} labels"
        if self._dialect.continues_prefill:
            return None
        tokens = {token for each in positions for token, p in alternatives(each) if p > 1e-4}
        stems = {method.tree.stem(token) for token in tokens}
        started = tuple(
            method.tree.stem(token)
            for token in tokens
            if method.tree.classify(token)[0] in (Kind.PREFIX, Kind.LABEL_OR_PREFIX)
        )
        for word in words:
            if self._dialect.joins_digits and word.isdecimal() and len(word) <= 3:
                continue
            is_compound = len(word) > 1 and not word.isalnum()
            if is_compound or (word not in stems and word.startswith(started)):
                return (
                    f"the label {word!r} takes several tokens, and the server cannot continue a "
                    "prefill"
                )
        return None

    async def _trial(self, name: str) -> _Trial:
        while True:
            try:
                if self._dialect.prefill == "unknown" and self._needs_prefill(name):
                    self._dialect = replace(self._dialect, prefill=await self._prefill_style())
                if name == "logprobs" and not self._dialect.top_logprobs:
                    raise NoLogprobs(_NO_LOGPROBS)
                return await self._try_rows(Approach(name, self._dialect).build(self._task))
            except _Corrected:
                continue
            except NoLogprobs:
                raise
            except Transient as fault:
                raise ElicitationError(
                    f"The server keeps failing ({fault}). Check base_url, or try again later."
                ) from None

    async def _try_rows(self, method: ElicitationMethod) -> _Trial:
        trial = _Trial()
        for message in self._messages:
            try:
                await self._try_row(method, message, trial)
            except NoLogprobs:
                if not trial.answered:
                    raise
            except Transient:
                raise
            except RowFailure as failure:
                trial.failures.append(failure)
            if trial.answered and not self._needs_more_rows(method, trial):
                break
        if trial.failures and not trial.keys:
            raise ElicitationError(
                f"No request got through; {trial.failures[0]}. Check the model's name and "
                'parameters=, or try method="stated", which asks the least of a server.'
            )
        return trial

    def _needs_more_rows(self, method: ElicitationMethod, trial: _Trial) -> bool:
        """One row shows that logprobs work. It takes more to doubt them, or to see each label."""
        if not isinstance(method, Logprobs):
            return False
        positions = method.locate(trial.choices[-1]).positions
        may_be_split = self._has_long_labels() and not self._dialect.continues_prefill
        return may_be_split or not any(map(is_graded, positions))

    def _has_long_labels(self) -> bool:
        return (
            any(len(word) > 1 for word in self._task.labels.words) if self._task.labels else False
        )

    async def _try_row(self, method: ElicitationMethod, message: str, trial: _Trial) -> None:
        steps, choice = method.answer(message), None
        request = next(steps)
        try:
            while True:
                reply = await self._fetch(request)
                trial.keys.append(request.key)
                if "failure" in reply:
                    raise RowFailure(reply["failure"])
                if request.prefill == method.prefill:
                    choice = reply["choices"][0]
                request = steps.send(reply)
        except StopIteration:
            trial.answered += 1
        finally:
            trial.choices += [choice] if choice else []

    async def _fetch(self, request: Request) -> Reply:
        """The reply, unless it teaches that the request should have been another."""
        # A cached reply may be short only because fewer draws were wanted then.
        is_new = self._sender.store.get(request.key) is None
        try:
            reply = await self._sender.fetch(request, request.key)
        except Rejected as objection:
            self._last_objection = f" ({objection})"
            sent = {k: v for k, v in request.body().items() if k not in self._task.parameters}
            self._correct(self._dialect.after_objection(str(objection), sent))
            raise
        if "failure" in reply:
            return reply
        if is_new and (sent_back := len(reply["choices"])) < request.choices:
            self._dialect = replace(self._dialect, most_choices=sent_back)
        if _ran_out_thinking(reply):
            self._correct(self._dialect.after_thinking())
        return reply

    def _correct(self, dialect: Dialect) -> None:
        if dialect != self._dialect and self._corrections < _MOST_CORRECTIONS:
            self._dialect = dialect
            self._corrections += 1
            raise _Corrected

    def _needs_prefill(self, method: str) -> bool:
        if method == "stated":
            return False
        return bool(self._task.prompt.prefill) or (method == "logprobs" and self._has_long_labels())

    async def _prefill_style(self) -> str:
        # DeepSeek continues a prefill at its /beta address only, and only when told to.
        styles = ["prefix"] if self._task.source.server.endswith("/beta") else ["flags", "trailing"]
        for style in styles:
            try:
                return style if await self._continues(style) else "none"
            except Rejected:
                continue
        return "none"

    async def _continues(self, style: str) -> bool:
        dialect = replace(self._dialect, prefill=style)
        form = self._task.form(dialect, [], tokens=16, temperature=0, logprobs=False)
        started = await self._fetch(Request(form, _COUNTING, _COUNTED))
        text = started["choices"][0]["text"] if "choices" in started else ""
        if not text.removeprefix(_COUNTED).startswith(_NEXT):
            return False
        # A model may also pick the count up in a turn of its own, which shows in the token count.
        bare = await self._fetch(Request(form, _COUNTING))
        added = started["usage"][0] - bare["usage"][0]
        return added < len(_COUNTED.split()) + _TOKENS_OF_A_TURN


def _ran_out_thinking(reply: Reply) -> bool:
    choice = reply["choices"][0]
    if choice["finish"] != "length" or after_thinking(choice["text"]).strip():
        return False
    # One token after a prefill may well be a space.
    return bool(reply.get("reasoned") or choice["text"].strip() or not choice.get("tokens"))
