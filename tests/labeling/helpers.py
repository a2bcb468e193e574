import dippi_llm as dl
from tests.support.worlds import world

DATA, Q = world(900)


def begin(formula="y ~ x", label="y", data=DATA, q=Q, **keywords):
    return dl.Labeling(formula, data.drop(columns=label), q, **keywords)


def labeled(labeling, truth, rounds=(40, 30, 30), **keywords):
    for count in rounds:
        labeling.record(truth.loc[labeling.draw(count)], **keywords)
    return labeling
