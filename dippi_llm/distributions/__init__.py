"""`Distributions`: the one thing that elicitation and inference share."""

from dippi_llm.distributions.distributions import (
    Distributions,
    annotate,
    answer_words,
    record_of,
    stand_in,
)

__all__ = ["Distributions", "annotate", "answer_words", "record_of", "stand_in"]
