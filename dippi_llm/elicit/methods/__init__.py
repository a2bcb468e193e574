"""What to ask about a row and how to read the replies, by each of three methods."""

from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.methods import codes
from dippi_llm.elicit.methods.base import Answer, ElicitationMethod, Steps, Task
from dippi_llm.elicit.methods.logprobs import Logprobs
from dippi_llm.elicit.methods.samples import Samples
from dippi_llm.elicit.methods.stated import Stated
from dippi_llm.elicit.prompts import codebook_of

# Each for a plain prompt, a codebook, and a codebook of which several codes can apply.
METHODS: dict[str, tuple[type[ElicitationMethod], ...]] = {
    "logprobs": (Logprobs, codes.CodeLogprobs, codes.EachCodeLogprobs),
    "samples": (Samples, codes.CodeSamples, codes.EachCodeSamples),
    "stated": (Stated, codes.CodeStated, codes.EachCodeStated),
}


def method_for(name: str, task: Task, dialect: Dialect) -> ElicitationMethod:
    kind = (codebook_of(task.prompt) is not None) + task.prompt.multiple
    return METHODS[name][kind](task, dialect)


__all__ = ["METHODS", "Answer", "ElicitationMethod", "Logprobs", "Steps", "Task", "method_for"]
