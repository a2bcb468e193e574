"""What to ask about a row and how to read the replies, by each of three methods."""

from dataclasses import dataclass, replace

from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.methods import codes
from dippi_llm.elicit.methods.base import TOKENS_FOR_PROSE, Method, Task
from dippi_llm.elicit.methods.logprobs import Logprobs
from dippi_llm.elicit.methods.samples import Samples
from dippi_llm.elicit.methods.stated import Stated
from dippi_llm.elicit.prompts import codebook_of
from dippi_llm.errors import either

# Each for a plain prompt, a codebook, and a codebook of which several codes can apply.
METHODS: dict[str, tuple[type[Method], ...]] = {
    "logprobs": (Logprobs, codes.CodeLogprobs, codes.EachCodeLogprobs),
    "samples": (Samples, codes.CodeSamples, codes.EachCodeSamples),
    "stated": (Stated, codes.CodeStated, codes.EachCodeStated),
}


@dataclass(frozen=True)
class Plan:
    """What the probe settles. The cache stores it under these field names."""

    method: str
    dialect: Dialect
    # Why "auto" passed over its first choice.
    fallback_reason: str | None = None
    # The tokens for each sampled chain of reasoning; 0 if the answer comes at once, and None
    # until whole replies have shown which it is.
    room: int | None = None

    def build(self, task: Task) -> Method:
        kind = (codebook_of(task.prompt) is not None) + task.prompt.multiple
        room = self.room or (TOKENS_FOR_PROSE if task.prompt.answer_after else self.room)
        task = replace(task, room=0 if self.method == "stated" else room)
        return METHODS[self.method][kind](task, self.dialect)


def first_method(wanted: str, task: Task) -> str:
    """The method to try first, given the user's choice."""
    if wanted != "auto":
        return wanted
    # Logprobs take a request for each code, which is free only on one's own machine.
    if task.prompt.multiple and task.source.server != "local":
        return "stated"
    return "logprobs" if task.labels else "samples"


def method_option(name: str) -> str:
    """How the user would choose this method."""
    return either(f'method="{name}"', f"--elicitation {name}")
