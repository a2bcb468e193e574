"""Step 4. What to ask about a row and how to read the replies, by each of three methods."""

from dippi_llm.elicit.composing.prompt import codebook_of
from dippi_llm.elicit.requesting import coding
from dippi_llm.elicit.requesting.elicitation_method import Answer, ElicitationMethod, Steps, Task
from dippi_llm.elicit.requesting.logprobs import Logprobs
from dippi_llm.elicit.requesting.samples import Samples
from dippi_llm.elicit.requesting.stated import Stated
from dippi_llm.elicit.wire.dialect import Dialect

# Each for a plain prompt, a codebook, and a codebook of which several codes can apply.
METHODS: dict[str, tuple[type[ElicitationMethod], ...]] = {
    "logprobs": (Logprobs, coding.CodeLogprobs, coding.EachCodeLogprobs),
    "samples": (Samples, coding.CodeSamples, coding.EachCodeSamples),
    "stated": (Stated, coding.CodeStated, coding.EachCodeStated),
}


def method_for(name: str, task: Task, dialect: Dialect) -> ElicitationMethod:
    kind = (codebook_of(task.prompt) is not None) + task.prompt.multiple
    return METHODS[name][kind](task, dialect)


__all__ = ["METHODS", "Answer", "ElicitationMethod", "Logprobs", "Steps", "Task", "method_for"]
