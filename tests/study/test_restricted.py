"""Formulas and conditions from a file keep to a stated set, and data are never code."""

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm import InputError
from dippi_llm.study import check_restricted
from dippi_llm.study.expressions import truth_of
from dippi_llm.study.formula import Formula, evaluate

ORDINARY = {
    "formula": [
        "y ~ 1",
        "star rating ~ age * shop + log(the age) + log(Input.age) | state^year + C(firm)",
        "I(stars > 3) ~ C(class) + factor(g) + C(g, Treatment('a')) + C(g, contr.sum) - 1",
        "y ~ poly(x, 2) + bs(x, df=4):g + scale(x) + center(x) + offset(np.log(w))",
        "y - z ~ (a + b + c)^2 + I(x^2) + {x ** (1/3)} + I(2 ** x) + I(x % 2) + a / b",
        "mean(a, `coder 2`) ~ np.where(age > 30 & x > 0, age, 0) + I(day.dt.year)",
        "majority(a, b, c) ~ `What's your age?` + log(`Q1 (open)`) + I(x > np.pi)",
        "y ~ I(x - x.groupby(g).transform('mean')) + I(g.map({'a': 1})) + I(x.astype(float))",
        "price + staff ~ I(((a - b)**2 + c**2)**0.5) + C(g.str[:2]) + round(x, 1)",
    ],
    "subset": [
        "age >= 18 and country == 'NL' or not `Q 1`.isna()",
        "g in ['a', \"Don't know\"] & class != 2 & ~x.between(1, 5) & g.isin(('a', 'b'))",
        r"text.str.contains(r'\b(tax|levy)\b', case=False, na=False) & text.str.len() > 9",
        "text.str.contains('a++ (b)*', regex=False)",
    ],
    "contrast": ["C(g)[T.a (b)] - 2 * np.log(x) = 1", "age | shop=b - age | shop=a", "`f(x)`"],
    "transform": ["exp", "expit(`1/2:Intercept` - 10 * x) / g[T.b] ** 2", "-x / (2 * I(x ** 2))"],
}
REFUSED = [
    "__import__('os').getcwd()",
    "open('f')",
    "`eval`('1')",
    "ｅval('1')",
    "np.load('f')",
    "np.lib.npyio",
    "x.__class__",
    "x.values.ctypes",
    "x.str.cat",
    "x.to_csv('f')",
    "x.map(eval)",
    "x.groupby(open).transform('mean')",
    "(('a' + 'a') * 99999999999).max()",
    "x.transform('to_pickle')",
    "x.astype('S999999999')",
    "(lambda: 1)()",
    "[a for a in x]",
    "f'{x}'",
    "(a := 1)",
    "x @ x",
    "center(x, _state=x)",
    "log(**x)",
    "9 ** 9 ** 9",
    "(9 ** 40) ** 40",
    "9 ** (x.nunique() * 999999999)",
    "1 << 99999999999",
    "'a' * 99999999999",
    "[0] * 99999999999",
    "round(5, -999999999)",
    "poly(x, 100000)",
    "bs(x, df=9 * 99999)",
    "x.str.contains('(a|a)+$')",
    "x.str.contains(x.max())",
    "-" * 4000 + "x",
]


@pytest.mark.parametrize(("kind", "text"), [(k, t) for k in ORDINARY for t in ORDINARY[k]])
def test_what_researchers_write_passes_and_no_call_can_be_added(kind, text):
    check_restricted(text, kind)
    with pytest.raises(InputError, match=r"the function 'open'.*column of the data"):
        check_restricted(f"open('f') + {text}", kind)


@pytest.mark.parametrize("code", REFUSED, ids=lambda code: code[:30])
def test_all_else_is_refused_wherever_it_stands(code):
    for formula in (f"y ~ I({code})", f"y ~ a:{{{code}}} | g", f"log({code}) ~ 1"):
        with pytest.raises(InputError):
            check_restricted(formula, "formula")
    with pytest.raises(InputError):
        check_restricted(f"x > 0 and ({code})", "subset")


@pytest.mark.parametrize(
    "terms",
    ["(a + b + c) ** 40", "*".join("abcdefghijklmnop"), "bs(bs(bs(x, df=50), df=50), df=50)"],
)
def test_a_short_formula_cannot_have_countless_terms(terms):
    with pytest.raises(InputError, match="more than 2,000 terms"):
        check_restricted(f"y ~ {terms}", "formula")


@pytest.mark.parametrize("kind", ["contrast", "transform"])
@pytest.mark.parametrize("text", ["x * 9**9**9", "'a' * 9999999999", "x.__class__", "exec('1')"])
def test_arithmetic_on_terms(kind, text):
    with pytest.raises(InputError, match="not allowed"):
        check_restricted(text, kind)


@pytest.mark.parametrize(
    "formula", ["y ~ ` + mean(`open(0)`, b) + `", "{a # ) ~ open(0) + b}", "open (0) ~ x"]
)
def test_no_reading_that_the_data_could_choose_holds_code(formula):
    with pytest.raises(InputError):
        check_restricted(formula, "formula")


def fit(formula, columns=(), **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.normal(size=200), "x": rng.normal(size=200), "g": ["a", "b"] * 100}
    )
    data.loc[100:, "y"] = np.nan
    data = data.assign(**dict.fromkeys(columns, data.y))
    return dl.infer(formula, data, None, method="classical", **options)


@pytest.mark.parametrize(
    "code",
    ["g * 99999999999", "g.str.lower() * 99999999999", "x.astype('str') * 99999999999", "g % x"],
)
def test_text_is_not_repeated_though_only_the_data_show_it_to_be_text(code):
    with pytest.raises(InputError, match="holds text"):
        fit(f"y ~ I({code})")
    with pytest.raises(InputError, match="holds text"):
        fit("y ~ x", subset=f"{code} == 'a'")


@pytest.mark.parametrize("code", ["Don't", 'a" + str(print(1)) + "', "a\\", "`g`", "'\"`\\"])
def test_the_datas_value_labels_stay_text(code, capsys):
    frame, labels = pd.DataFrame({"g": ["Yes", "No", "No", "No"]}), {"g": {"Yes": code, "No": "`"}}
    terms = Formula("~ 0 + center((g == 'Yes') * 1)", ("g",), labels).terms
    assert np.ravel(evaluate(terms, frame)).tolist() == [0.75, -0.25, -0.25, -0.25]
    assert truth_of("g.isin(['Yes', 'No'])", frame, labels).all()
    assert truth_of("g == 'Yes'", frame, labels).tolist() == [True, False, False, False]
    assert not capsys.readouterr().out


def test_the_datas_spelling_of_a_coders_column_stays_a_name(capsys):
    typed = "a\uff40:print(1):\uff40b"
    formula = f"mean(`{typed}`, y) ~ x"
    check_restricted(formula, "formula")
    result = fit(formula, [typed.replace("\uff40", "`")])
    assert np.allclose(result.params, fit("y ~ x").params)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("text", ["g[T.b] * 9**9**9", "(+'a') * 99999999999"])
def test_a_transform_does_its_sums_in_numbers_of_a_fixed_size(text):
    with pytest.raises(InputError, match="Cannot"):
        fit("y ~ g").transform(text)
