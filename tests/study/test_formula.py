"""A formula means what it says, or is refused."""

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.study.formula import possible_columns
from tests.support.worlds import assert_same, hide, world

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

DATA, Q = world(600)
_rng = np.random.default_rng(0)
DATA = hide(DATA).assign(
    age=_rng.integers(18, 80, 600),
    day=pd.Timestamp("2023-01-01") + pd.to_timedelta(_rng.integers(365, size=600), "D"),
    state=np.where(np.arange(600) == 599, "WY", _rng.choice(["CA", "TX"], 600)),
)
DATA = DATA.assign(**{"Input.age": DATA["age"], "class": DATA["age"] % 3, "the age": DATA["age"]})
DATA = DATA.assign(
    gain=DATA["y"] - DATA["x"],
    squared=DATA["y"] ** 2,
    age2=DATA["age"] ** 2,
    grade=DATA["class"],
    late=(DATA["day"] > "2023-07-01") * 1.0,
    in_ca=(DATA["state"] == "CA") * 1.0,
    typed_day=DATA["day"].astype(str),
    python_day=DATA["day"].dt.date,
    local_day=DATA["day"].dt.strftime("%d/%m/%Y"),
    month=DATA["day"].dt.month,
    young_or_keen=((DATA["age"] < 30) | ((DATA["x"] > 0) & (DATA["age"] > 60))) * 1.0,
    either=((DATA["age"] > 40) ^ (DATA["x"] > 0)) * 1.0,
)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y - x ~ 1", "gain ~ 1"),
        ("(y - x) ~ 1", "gain ~ 1"),
        ("y**2 ~ 1", "squared ~ 1"),
        ("y^2 ~ 1", "squared ~ 1"),
        ("y ~ age + I(age^2)", "y ~ age + age2"),
        ("y ~ I((age > 40) ^ (x > 0))", "y ~ either"),
        ("y ~ (age + x)^2", "y ~ age * x"),
        ("y ~ age * x - age:x", "y ~ age + x"),
        ("y ~ log(Input.age)", "y ~ log(age)"),
        ("y ~ log(the age)", "y ~ log(age)"),
        ("y ~ the age", "y ~ age"),
        ("y ~ C(`class`)", "y ~ C(grade)"),
        ("y ~ C(class)", "y ~ C(grade)"),
        ("y ~ I(day > '2023-07-01')", "y ~ late"),
        ("y ~ I(typed_day > '2023-7-1')", "y ~ late"),
        ("y ~ I(python_day > '2023-07-01')", "y ~ late"),
        ("y ~ I(typed_day.dt.month)", "y ~ month"),
        ("y ~ I(state == 'CA')", "y ~ in_ca"),
        ("y ~ factor(grade) + sqrt(age)", "y ~ C(grade) + I(age**0.5)"),
        ("y ~ as.factor(grade)", "y ~ C(grade)"),
        ("y ~ I(grade & age > 40)", "y ~ I((grade == 1) * (age > 40))"),
        ("y ~ I(age < 30 | state == 'T|X' | (x > 0 & age > 60))", "y ~ I(young_or_keen)"),
        ("y > 2 & y < 4 ~ age", "I((y > 2) & (y < 4)) ~ age"),
        ("y ~ np.where(age > 30 & x > 0, age, 0)", "y ~ I(age * (age > 30) * (x > 0))"),
    ],
)
def test_what_is_typed_is_fitted(typed, meant):
    assert_same(*(dl.infer(formula, DATA, None, method="classical") for formula in (typed, meant)))


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ age + age^2", r"I\(age \*\* 2\)"),
        ("y ~ age + age**2", r"I\(age \*\* 2\)"),
        ("y ~ age * age", r"I\(age \* age\)"),
        ("y ~ age - x", r"I\(age - x\)"),
        ("y ~ age / 10", r"I\(age / 10\)"),
        ("y ~ I(age ^ grade)", r"'\*\*'"),
        ("scale(y) ~ x", "fixed numbers"),
        ("center(y) ~ x", "fixed numbers"),
        ("I(y > y.median()) ~ x", "fixed numbers"),
        ("I(y.rank()) ~ x", "fixed numbers"),
        ("I(y / y.max()) ~ x", "fixed numbers"),
        ("income ~ scale(y)", "fixed numbers"),
        ("y ~ I(local_day > '01/07/2023')", "to_datetime"),
        ("y ~ state", "'WY' of 'state' has no labeled row"),
    ],
)
def test_what_would_mislead_is_refused(formula, remedy):
    with pytest.raises(dl.InputError, match=remedy):
        dl.infer(formula, DATA, Q)


def test_statistics_of_known_columns_and_curves_in_the_label_are_fine():
    scaled = dl.infer("y ~ scale(x)", DATA, Q).params.iloc[1]
    assert scaled == pytest.approx(dl.infer("y ~ x", DATA, Q).params["x"] * DATA["x"].std())
    assert len(dl.infer("income ~ poly(y, 2)", DATA, Q).params) == 3


def test_a_keyword_keeps_its_name_in_the_terms():
    assert dl.infer("y ~ C(`class`)", DATA, Q).params.index[1] == "C(`class`)[T.1]"


def test_a_constant_in_a_contrast_moves_the_estimate():
    result = dl.infer("y ~ 1", DATA, Q)
    moved, tested = result.contrast("Intercept - 3"), result.contrast("Intercept = 3")
    np.testing.assert_allclose(moved.conf_int(), result.conf_int() - 3)
    np.testing.assert_allclose(tested.conf_int(), result.conf_int())
    assert moved.pvalues.iloc[0] == pytest.approx(tested.pvalues.iloc[0])
    assert result.joint_test("Intercept - 3") == pytest.approx(result.joint_test("Intercept = 3"))


def test_the_names_in_a_formula():
    formula = "I(star rating > np.pi) ~ log(Input.age) + C(class) + day.dt.year | state"
    assert possible_columns(formula, ["Input.age", "class", "day"]) == [
        "star rating",
        "Input.age",
        "class",
        "day",
        "state",
    ]
