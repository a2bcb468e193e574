"""Step 4. What to ask about a row and how to read the replies, by each of three methods."""

from dippi_llm.elicit.requesting.elicitation_method import Answer, ElicitationMethod, Steps, Task
from dippi_llm.elicit.requesting.logprobs import Logprobs
from dippi_llm.elicit.requesting.samples import Samples
from dippi_llm.elicit.requesting.stated import Stated

METHODS: dict[str, type[ElicitationMethod]] = {
    method.name: method for method in (Logprobs, Samples, Stated)
}

__all__ = ["METHODS", "Answer", "ElicitationMethod", "Logprobs", "Steps", "Task"]
