"""The disagreements between labels and answers that the labeled rows may have missed.

They move the means behind the validation table, which are, in this order: for each class, being
both label and answer; being the label; being the answer; and then a row's being wholly right.
"""

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study.study import Study
from dippi_llm.inference.unseen import Mistakes, OtherLabel


def other_classes(study: Study, cells: Array) -> Mistakes:
    """A row keeps the LLM's answer, or its lack of one, and could have had any other label."""
    design, (_, true, said) = study.design, np.hsplit(cells[:, :-1], 3)
    weights = (design.label_weights * design.left_to_chance)[:, None]
    by_answer = weights * np.column_stack([said, 1 - said.sum(axis=1)])
    answer = np.eye(true.shape[1] + 1, true.shape[1])
    chances = np.maximum(design.label_weights @ true, 1 / len(true))
    others = []
    for chance, label in zip(chances, answer[:-1], strict=True):
        changed = [answer * label, np.broadcast_to(label, answer.shape), answer, answer @ label]
        others.append(OtherLabel(chance, by_answer, np.column_stack(changed)))
    # Without this, the recall of an answer that no labeled row got would be zero for certain.
    label = np.eye(true.shape[1])
    for unseen in label[~said.any(axis=0)]:
        changed = [label * unseen, label, np.broadcast_to(unseen, label.shape), unseen]
        others.append(OtherLabel(1 / len(true), weights * true, np.column_stack(changed)))
    return Mistakes(weights * cells, others)


def missed_codes(study: Study, true: Array, said: Array) -> Mistakes:
    """A row could have had any one code more, or less. Pulls count from its actual label."""
    design, count = study.design, true.shape[1]
    weights, wrong = design.label_weights * design.left_to_chance, np.sum(true != said, axis=1)
    shares = np.clip(design.label_weights @ true, 1 / len(true), 1 - 1 / len(true))
    cells, others = np.eye(3 * count + 1), []
    for code, share in enumerate(shares):
        for label, chance in ((0, 1 - share), (1, share)):
            change = label - true[:, code]
            now_wrong = wrong - (true[:, code] != said[:, code]) + (label != said[:, code])
            moves = [change * said[:, code], change, 1.0 * (now_wrong == 0) - (wrong == 0)]
            left = weights[:, None] * np.column_stack(moves)
            others.append(OtherLabel(chance, left, cells[[code, count + code, -1]]))
        if not said[:, code].any():
            left = weights[:, None] * np.column_stack([true[:, code], np.ones(len(true))])
            others.append(OtherLabel(1 / len(true), left, cells[[code, 2 * count + code]]))
    return Mistakes(np.zeros((len(true), len(cells))), others)
