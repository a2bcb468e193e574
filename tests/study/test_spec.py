"""Every way in takes the same study, and names its keywords."""

import inspect

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from tests.support.worlds import hide, world

FULL, Q = world(600)
FULL = FULL.assign(w=1 + FULL.index % 3, school=FULL.index // 6, half=FULL.index // 300)
STUDY = {"weights": "w", "clusters": "school", "strata": "half", "subset": "x > -2"}
ON_A_STUDY = [dl.analyze, dl.compare, dl.plan_labels, dl.select_for_labeling, dl.Labeling]


@pytest.mark.parametrize("function", ON_A_STUDY)
def test_the_keywords_of_infer_are_named(function):
    of_infer = inspect.signature(dl.infer).parameters
    own = inspect.signature(function).parameters
    assert all(one.kind is not one.VAR_KEYWORD for one in own.values())
    of_the_estimate = {"method", "alpha", "alternative", "shrink"}
    if function is dl.select_for_labeling:
        of_the_estimate.add("tuned_on")
    for name in of_infer.keys() - {"formula", "data", "q"} - of_the_estimate:
        assert own[name].default == of_infer[name].default


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda **k: dl.infer("y ~ 1", FULL, Q, **k), TypeError),
        (lambda **k: dl.compare("y ~ 1", FULL, Q, **k), TypeError),
        (lambda **k: dl.plan_labels("y ~ 1", FULL, Q, width=1, **k), TypeError),
        (lambda **k: dl.select_for_labeling(Q, 5, **k), TypeError),
        (lambda **k: dl.Labeling("y ~ 1", FULL, Q, **k), dl.InputError),
        (lambda **k: dl.analyze("y ~ 1", FULL, "sentiment", "unused", **k), dl.InputError),
    ],
)
def test_a_misspelt_keyword_gets_the_nearest(call, error):
    with pytest.raises(error, match="Did you mean 'clusters'"):
        call(clustres="school")


@pytest.mark.parametrize(
    ("formula", "label", "family"),
    [("yes ~ x", "yes", "logistic"), ("kind ~ 1", "kind", "shares"), ("income ~ y", "y", "linear")],
)
def test_one_draw_learns_what_a_round_learns(formula, label, family):
    data = hide(FULL, label, np.random.default_rng(0).random(600) < 0.3)
    study = {"family": family, **STUDY}
    labeling = dl.Labeling(formula, data, Q, **study)
    labeling.record(FULL[label][labeling.draw(40)])
    drawn = dl.select_for_labeling(
        Q, 40, formula=formula, data=data, labeled=data[label].notna(), **study
    )
    pd.testing.assert_series_equal(drawn.label_probability, labeling.to_frame().label_probability)


def test_spaces_in_a_formula_do_not_change_a_draw():
    data = hide(FULL, "kind", 100)
    one, other = (
        dl.select_for_labeling(Q, 40, formula=formula, data=data, labeled=data.kind.notna())
        for formula in ("kind ~ 1", "kind~1")
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_term_that_cannot_guide_a_draw_is_pointed_out():
    with pytest.warns(dl.DippiWarning, match="cannot aim at term='y'"):
        dl.select_for_labeling(Q, 40, formula="income ~ y", data=FULL.drop(columns="y"), term="y")


def test_a_covariates_name_does_not_change_agreement():
    def alpha(name):
        data = FULL[["group"]].rename(columns={"group": name})
        labeling = dl.Labeling(f"stars ~ C({name})", data, Q, overlap=1.0)
        rows = labeling.draw(60)
        labeling.record(FULL.stars[rows], coder="first")
        labeling.record((FULL.stars[rows] + rows % 2).clip(1, 5), coder="second")
        return labeling.agreement().alpha

    assert alpha("stars_source") == alpha("group")
