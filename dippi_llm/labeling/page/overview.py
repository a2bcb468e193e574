"""What only the study's owner sees: the coders' progress and agreement, and the LLM's mistakes."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dippi_llm.cells.spelling import as_text
from dippi_llm.errors import recorded_warnings
from dippi_llm.labeling.labeling import Labeling, history_of, study_of
from dippi_llm.labeling.page.questions import Question

_WINNERS = {1: "A", 0.5: "tie", 0: "B"}


def of(labeling: Labeling, coders: Sequence[str]) -> dict[str, Any]:
    history = history_of(labeling)
    asked = [answers for row, answers in history.answers.items() if row not in history.copies]
    counts = Counter((one.coder, one.kind) for answers in asked for one in answers.values())
    return {
        "coders": [
            {
                "name": name,
                "labels": counts[name, "label"],
                "skips": counts[name, "skip"],
                "hasLink": name in coders,
            }
            for name in dict.fromkeys([*coders, *(name for name, _ in counts)])
        ],
        "copies": len(history.copies),
        "secondOpinions": history.second_opinions_to_come,
        "agreements": agreements(labeling),
    }


def agreements(labeling: Labeling) -> list[dict[str, Any]]:
    """For each variable; none until two coders have labeled one text."""
    found = {name: labeling.agreement(name) for name in _compared(labeling)}
    return [
        {
            "variable": name,
            "rows": one.rows,
            "alpha": None if math.isnan(one.alpha) else one.alpha,
            "unweighted": None if math.isnan(one.unweighted_alpha) else one.unweighted_alpha,
        }
        for name, one in found.items()
        if one.rows
    ]


def disputed(labeling: Labeling) -> list[int]:
    tables = (labeling.agreement(name).disagreements for name in _compared(labeling))
    return sorted({int(row) for one in tables for row in study_of(labeling).rows_named(one.index)})


def estimates(labeling: Labeling) -> dict[str, Any]:
    with recorded_warnings(hold_back=True) as warnings:
        result = labeling.result()
    table = result.tidy(for_display=True)[["term", "estimate", "conf_low", "conf_high"]]
    rows = [
        [term, f"{one:.4g}", f"{low:.4g} to {high:.4g}"] for term, one, low, high in table.values
    ]
    return {"estimates": rows, "level": f"{100 * (1 - result.alpha):g}%", "warnings": warnings}


def mistakes(labeling: Labeling, questions: Sequence[Question]) -> dict[int, dict[str, Any]]:
    with recorded_warnings(hold_back=True):
        table = labeling.mistakes()
    is_pair = study_of(labeling).spec.traits.outcome == "preference"

    def name_of(label: Any) -> str:
        if is_pair and label in _WINNERS:
            return _WINNERS[label]
        label = round(label, 3) if isinstance(label, float) else label
        return questions[0].name_of(label) if len(questions) == 1 else as_text(label)

    rows = study_of(labeling).rows_named(table.index).tolist()
    return {
        row: {"label": name_of(label), "llm": name_of(llm), "reason": reason}
        for row, label, llm, reason in zip(
            rows, table["label"], table["llm"], table["reason"].fillna(""), strict=True
        )
    }


def _compared(labeling: Labeling) -> list[str]:
    has_pairs = any(len(answers) > 1 for answers in history_of(labeling).answers.values())
    return study_of(labeling).annotated * has_pairs
