"""What the other layers may do with `Distributions`, and users need not."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions.contents import Record
from dippi_llm.distributions.distributions import Distributions
from dippi_llm.distributions.forms import Array, Draws, Probabilities


def annotate(
    q: Distributions,
    *,
    index: pd.Index | None = None,
    label_mass: Array | None = None,
    failure_reasons: Mapping[int, str] | None = None,
    in_prompt: Array | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> Distributions:
    """A copy of `q` that also carries what elicitation learned about its rows."""
    record = q._record
    return Distributions(
        replace(
            record,
            index=record.index if index is None else index,
            label_mass=record.label_mass if label_mass is None else np.array(label_mass, float),
            in_prompt=record.in_prompt if in_prompt is None else np.array(in_prompt, bool),
            failure_reasons={int(row): why for row, why in (failure_reasons or {}).items()},
            # Through JSON, so that whatever is accepted here can be saved.
            provenance=json.loads(json.dumps(dict(provenance or record.provenance))),
        )
    )


def record_of(q: Distributions) -> Record:
    """The arrays behind `q`, for the inference layer."""
    return q._record


def answer_words(q: Distributions) -> dict[Any, Any]:
    """What the model could answer with, and the member of the support that each stands for."""
    support = [] if q.support is None else q.support.tolist()
    asked = q._record.provenance.get("prompt", {}).get("labels")
    return {label: label for label in support} | (asked if isinstance(asked, dict) else {})


def stand_in(size: int, support: Any, provenance: Mapping[str, Any]) -> Distributions:
    """A Q that says nothing, with which the checks of a study run before the real one exists."""
    form: Draws | Probabilities = Draws(np.zeros((size, 1)))
    if support is not None:
        form = Probabilities(
            np.broadcast_to(1 / len(support), (size, len(support))), np.array(support)
        )
    return annotate(Distributions(Record.of(form, None)), provenance=provenance)
