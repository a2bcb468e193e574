"""`Distributions`: the one thing that elicitation and inference share."""

from dippi_llm.distributions.distributions import (
    AnswerFormat,
    Distributions,
    annotate,
    contents_of,
    formats_of,
    with_provenance,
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
    "AnswerFormat",
    "Distributions",
    "GivenAnswers",
    "annotate",
    "by_name",
    "contents_of",
    "distinct_names",
    "each_with_each",
    "fingerprints",
    "formats_of",
    "one_or_all",
    "with_provenance",
]
