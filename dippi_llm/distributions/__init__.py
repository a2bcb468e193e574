"""`Distributions`: the one thing that elicitation and inference share."""

from dippi_llm.distributions.distributions import Distributions, annotate, answer_words, record_of

__all__ = ["Distributions", "annotate", "answer_words", "record_of"]
