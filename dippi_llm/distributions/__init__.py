"""`Distributions`: the one thing that elicitation and inference share."""

from dippi_llm.distributions.distributions import (
    Distributions,
    annotate,
    answer_words,
    record_of,
    stand_in,
)
from dippi_llm.distributions.named import (
    GivenAnswers,
    by_name,
    distinct_names,
    each_with_each,
    one_or_all,
)
from dippi_llm.distributions.pairing import fingerprints

__all__ = [
    "Distributions",
    "GivenAnswers",
    "annotate",
    "answer_words",
    "by_name",
    "distinct_names",
    "each_with_each",
    "fingerprints",
    "one_or_all",
    "record_of",
    "stand_in",
]
