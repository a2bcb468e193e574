"""What must hold exactly in any study, for the estimate and for all that is derived from it.

All but one test use only the public API. DIPPI_EXAMPLES=200 tries that many studies a test.
"""

import json
import os
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, given, seed, settings

import dippi_llm as dl
from dippi_llm.cli import main
from dippi_llm.distributions import contents_of
from tests.support.references import GLMS, expected_estimates, expected_standard_errors, population
from tests.support.studies import CODERS, MODELS, ROWS, TOPICS, Study, features

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")]

EXAMPLES = int(os.environ.get("DIPPI_EXAMPLES", "7"))
MOST_REFUSED = 0.05


class RefusedError(Exception):
    """The study as it was drawn cannot be estimated. A refusal of its twin is a failure."""


def for_all_studies(**choices):
    """Run a check on studies with these choices of features, and fail if many are refused."""

    def decorate(check):
        def test():
            refusals = []

            @settings(
                max_examples=EXAMPLES,
                derandomize=True,
                database=None,
                deadline=None,
                suppress_health_check=[HealthCheck.too_slow],
            )
            @given(features(**choices))
            def holds(drawn):
                try:
                    check(Study.of(drawn))
                except RefusedError as error:
                    refusals.append(f"{drawn}: {error}")

            # Otherwise every test would get the same studies.
            seed(check.__name__)(holds)()
            assert len(refusals) <= MOST_REFUSED * EXAMPLES, "\n".join(refusals)

        test.check, test.choices = check, choices
        return test

    return decorate


def unless_refused(step):
    try:
        return step()
    except dl.InputError as error:
        raise RefusedError(error) from error


def labeled_and_fitted(study):
    study = unless_refused(study.labeled)
    return study, unless_refused(study.infer)


def derivations(features, word=str):
    """By name, each result that such a study has: how to get it in Python, and by flags."""
    age, covariates = word("age"), [word(name) for name in features.covariates]
    ways = {
        "estimate": (lambda r: r, []),
        "labeled only": (lambda r: r.classical, None),
        "transform": (lambda r: r.transform("exp"), ["--transform", "exp"]),
        "adjusted": (lambda r: r.adjust("holm"), ["--adjust", "holm"]),
        "validation": (lambda r: r.validation(), ["--validation"]),
    }
    if features.subgroups or features.family == "shares":
        ways["differences"] = (lambda r: r.differences(), ["--differences"])
    if covariates:
        ways["marginal effects"] = (
            lambda r: r.marginal_effects(covariates),
            ["--marginal-effects"],
        )
    if covariates and not features.fixed_effects:
        ways["predictions"] = (lambda r: r.predict({age: [30, 60]}), ["--predict", f"{age}=30,60"])
    if covariates and features.family in ("logistic", "poisson", "multinomial"):
        ways["risk ratios"] = (lambda r: r.marginal_effects(ratio=True), ["--risk-ratios"])
    return ways


def numbers(result, features, word=str):
    """By name, a table of each result's terms. `word` gives a column's name in this study."""
    ways = derivations(features, word)
    found = {name: way(result).tidy().set_index("term") for name, (way, _) in ways.items()}
    found["LLM only"] = result.llm_only.set_axis(["estimate"], axis=1)
    counts = {"labeled": result.n_labeled, "unlabeled": result.n_unlabeled}
    found["counts"] = pd.Series(counts).to_frame("estimate")
    slopes = [term for term in result.params.index if not is_intercept(term)]
    if features.covariates:
        contrast = result.contrast(dict.fromkeys(slopes, 1))
        found["contrast"] = contrast.tidy().drop(columns="term").set_axis(["sum of slopes"])
        test = result.joint_test(slopes)
        found["joint test"] = pd.DataFrame(
            {"estimate": test.statistic, "p_value": test.pvalue}, ["F"]
        )
    if features.family == "shares":
        found["ranks"] = result.ranks()
    return found


def is_intercept(term):
    return "Intercept" in term


def assert_same(found, expected, columns=None, near=None):
    """With `near`, the estimates may differ by a part of its standard errors."""
    for name, table in expected.items():
        ours, theirs = (in_one_order(name, one) for one in (found[name], table))
        assert list(ours.index) == list(theirs.index), name
        assert np.isfinite(theirs["estimate"]).all(), name
        for column in theirs.columns.intersection(columns or theirs.columns):
            slack = 1e-6 if column == "p_value" else 1e-8
            if near is not None and name not in ("validation", "counts"):
                errors = near["estimate" if name == "LLM only" else name]
                slack = in_one_order(name, errors)["std_error"].to_numpy() * 0.75
            is_close = np.isclose(ours[column], theirs[column], 1e-5, slack, equal_nan=True)
            both = pd.DataFrame({"found": ours[column], "expected": theirs[column]})
            assert is_close.all(), f"{name}, {column}:\n{both[~is_close]}"


def in_one_order(name, table):
    """Sorted by term, and with "b - a" turned into "a - b"."""
    if name == "differences":
        table, terms = table.copy(), []
        for term in list(table.index):
            start, later, earlier = re.fullmatch(r"(.* \| )?(.*) - (.*)", term).groups("")
            if later > earlier:
                table.loc[term, "estimate"] *= -1
                if "conf_low" in table:
                    ends = ["conf_low", "conf_high"]
                    table.loc[term, ends] = -table.loc[term, ends[::-1]].to_numpy()
            terms.append(start + " - ".join(sorted([later, earlier])))
        table.index = terms
    return table.sort_index()


def translator(words):
    pattern = re.compile("|".join(rf"(?<!\w){re.escape(str(word))}(?!\w)" for word in words))
    return lambda text: pattern.sub(lambda match: str(words[match[0]]), text)


def translated(found, words):
    """With the terms in the study's first words again."""
    back = translator({str(new): old for old, new in words.items()})
    return {name: table.rename(index=back) for name, table in found.items()}


def only(found, *, but):
    return {name: table for name, table in found.items() if name not in but}


# With every row labeled, there is an independent answer.


@for_all_studies(target=["population"])
def test_with_every_row_labeled_the_numbers_are_those_of_other_software(study):
    study = study.labeled_on(True)
    found = numbers(unless_refused(study.infer), study.features)
    expected = expected_estimates(study)
    expected["adjusted"] = expected["estimate"]
    expected["counts"] = pd.Series({"labeled": len(population(study)), "unlabeled": 0})
    slopes = expected["estimate"][lambda terms: ~terms.index.map(is_intercept).to_numpy(bool)]
    expected["contrast"] = pd.Series({"sum of slopes": slopes.sum()})
    expected["ranks"] = expected["estimate"]
    found = only(found, but=["joint test"])
    found["validation"] = found["validation"].loc[expected["validation"].index]
    expected = {name: expected[name].to_frame("estimate") for name in found}
    if study.features.family in GLMS and not study.features.fixed_effects:
        expected["estimate"]["std_error"] = expected_standard_errors(study)
    assert_same(found, expected, near=found if study.features.family == "quantile" else None)


# Weights and subsets mean rows.


@for_all_studies(weights=[True])
def test_whole_weights_give_the_labeled_only_estimates_of_repeated_rows(study):
    study, result = labeled_and_fitted(study)
    repeated = study.on_rows(np.repeat(np.arange(ROWS), study.table.weight)).without("weights")
    found, expected = (
        only(numbers(one.classical, study.features), but=["counts", "joint test"])
        for one in (repeated.infer(), result)
    )
    # A quantile's smoothing and the shrinkage of fixed effects go by the number of labels, which
    # a weight must not raise. With every row labeled, fixed effects are exact: see above.
    counts_labels = study.features.family == "quantile" or study.features.fixed_effects
    assert_same(found, expected, ["estimate"], expected if counts_labels else None)


@for_all_studies(subset=["age >= 25", "band != 2"])
def test_a_subset_gives_the_estimates_of_a_table_without_the_other_rows(study):
    study, result = labeled_and_fitted(study)
    rows = np.flatnonzero(study.in_subset() & study.is_complete())
    alone = study.on_rows(rows).without("subset", "drop_incomplete").infer()
    # The variance still counts the rows outside.
    found, expected = (
        only(numbers(one, study.features), but=["joint test"]) for one in (alone, result)
    )
    assert_same(found, expected, ["estimate"])


# How a study is written down changes nothing.

NAMES = {
    "label": "rating",
    "age": "rating_age",
    "shop": "Shop2",
    "sex": "rating_sex",
    "band": "año",
    "wave": "C_wave",
    "weight": "w",
    "region": "strata",
    "school": "index",
    "income": "y",
    "first": "zoe",
    "second": "ann",
    "third": "anna",
}


def reworded(study, change):
    options = {k: change(v) if isinstance(v, str) else v for k, v in study.options.items()}
    table, answers = (one.rename(columns=change) for one in (study.table, study.answers))
    formula = change(study.formula)
    return replace(study, formula=formula, table=table, answers=answers, options=options)


@for_all_studies()
def test_nothing_changes_when_columns_are_renamed_and_the_formula_is_respaced(study):
    def twin_of(study):
        twin = reworded(study, word)
        formula = re.sub(r" ?([~+|]) ?", r"\1", twin.formula)
        return replace(twin, formula=formula.replace(", ", " ,"), table=twin.table.iloc[:, ::-1])

    word = translator(NAMES)
    labeled, result = labeled_and_fitted(study)
    if study.features.draw == "rounds":
        twin = twin_of(study)
        twin = replace(twin, table=twin.in_rounds().to_frame())
    else:
        twin = twin_of(labeled)
    found = numbers(twin.infer(), study.features, word)
    assert_same(translated(found, NAMES), numbers(result, study.features))


@for_all_studies(
    model=[one for one in MODELS if "topic" not in one[0] or one[1] == "multinomial"],
    covariates=[("age",), ("age", "shop")],
)
def test_only_intercepts_change_when_a_covariate_is_recentred(study):
    def without_intercepts(found):
        found = only(found, but=["adjusted"])
        return {name: one.drop(filter(is_intercept, one.index)) for name, one in found.items()}

    study, result = labeled_and_fitted(study)
    centred = ["I(age - age.mean())", "center(age)", "I(age - 40)"][study.features.seed % 3]
    twin = replace(study, formula=translator({"age": centred})(study.formula))
    found = translated(numbers(twin.infer(), study.features), {"age": centred})
    assert_same(without_intercepts(found), without_intercepts(numbers(result, study.features)))


def label_columns(study):
    return [name for name in study.table if name == "label" or re.search("|".join(CODERS), name)]


def recoded(study, codes):
    """With other codes for the topics, the shops and the sexes, in the table and in Q."""
    table, q, change = study.table.copy(), study.q, translator(codes)
    for name in ["shop", "sex", *label_columns(study) * (study.features.kind == "topic")]:
        table[name] = table[name].astype(object).map(codes)
    if study.features.kind == "several topics":
        for number, name in enumerate(label_columns(study)):
            sets = table[name].astype(object).dropna().map(change).str.split("; ")
            table[name] = sets.map(
                (";", " | ")[number % 2].join if number != 2 else lambda one: "; ".join(one[::-1])
            )
        q = {str(codes[code]): q[code] for code in reversed(TOPICS)}
    elif study.features.kind == "topic":
        order = np.argsort([codes[topic] for topic in TOPICS])
        support = [codes[TOPICS[place]] for place in order]
        q = dl.Distributions.from_probabilities(q.probabilities[:, order], support)
    options = {k: codes[v] if k == "reference" else v for k, v in study.options.items()}
    return replace(study, table=table, q=q, options=options)


# The first shop stays first, since the others are compared with it.
WORDS = {"delay": "wait", "price": "cost", "staff": "crew", "man": "male", "woman": "female"}
WORDS |= {"east": "dock", "north": "mall", "south": "kiosk"}
CODES = {"delay": 21, "price": 7, "staff": 12, "man": 92, "woman": 91}
CODES |= {"east": 101, "north": 109, "south": 105}


@for_all_studies(model=MODELS + [one for one in MODELS if "topic" in one[0]] * 2)
def test_nothing_changes_when_codes_are_renumbered_or_reordered(study):
    study, result = labeled_and_fitted(study)
    expected, drawn = numbers(result, study.features), study.features
    # Rounds spread their draws along the topics in Q's order, and the variance takes credit for
    # that unless there are strata or clusters. So there the order is a fact about the sample.
    follows_q = drawn.draw == "rounds" and not (drawn.strata or drawn.clusters)
    columns = None
    if follows_q and "topic" in drawn.kind:
        columns, expected = ["estimate"], only(expected, but=["joint test"])
    table = study.table.assign(
        school=1000 - study.table.school, region=-study.table.region, wave=study.table.wave**2
    )
    study = replace(study, table=table)
    found = numbers(recoded(study, WORDS).infer(), study.features)
    assert_same(translated(found, WORDS), expected, columns)

    twin = recoded(study, CODES)
    # Plain numbers are quantities, unless the study says that they are classes.
    options = twin.options | ({"family": "shares"} if study.features.family == "shares" else {})
    twin = replace(twin, formula=twin.formula.replace("shop", "C(shop)"), options=options)
    found = translated(numbers(twin.infer(), study.features), CODES | {"shop": "C(shop)"})
    assert_same(found, expected, columns)


def write(table, path, value_labels=None):
    """As other software would."""
    table = table.astype(dict.fromkeys(table.select_dtypes("category"), object))
    if path.suffix in (".sav", ".dta"):
        words = table.select_dtypes(exclude="number").columns
        table = table.astype(dict.fromkeys(table.columns.difference(words), float))
        table[words] = table[words].astype(object).fillna("")
        save = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
        save(table, str(path), variable_value_labels=value_labels)
    elif path.suffix == ".jsonl":
        table.to_json(path, orient="records", lines=True, double_precision=15)
    elif path.suffix == ".parquet":
        table.to_parquet(path, index=False)
    elif path.suffix == ".xlsx":
        table.to_excel(path, index=False)
    else:
        table.to_csv(path, index=False, sep="," if path.suffix == ".csv" else "\t")
    return path


def with_plain_names(study):
    """SPSS and Stata take no brackets in a name, as an export's "mean(a, b)" has."""
    joined = [name for name in study.table if "(" in name]
    if not joined or study.features.file_format not in ("sav", "dta"):
        return study, {"label": "label"}
    return reworded(study, translator({joined[0]: "label"})), {joined[0]: "label"}


@for_all_studies(file_format=["sav", "dta"])
def test_nothing_changes_when_the_table_comes_from_a_value_labelled_file(study):
    study, result = labeled_and_fitted(study)
    twin, names = with_plain_names(study)
    table = twin.table.copy()
    value_labels = {"band": {1: "low", 2: "middle", 3: "high"}}
    for name in ["shop", "sex", *label_columns(twin) * (study.features.kind == "topic")]:
        words = table[name].astype(object)
        table[name] = words.map(CODES)
        value_labels[name] = {CODES[word]: word for word in words.dropna().unique()}
    with tempfile.TemporaryDirectory() as folder:
        path = write(table, Path(folder, f"table.{study.features.file_format}"), value_labels)
        twin = replace(twin, table=dl.read_table(path))
    found = numbers(twin.infer(), study.features)
    assert_same(translated(found, names), numbers(result, study.features))


# Every way in gives the same result.


@for_all_studies(draw=["rounds"])
def test_an_exported_table_gives_the_result_of_its_rounds(study):
    labeling = unless_refused(study.in_rounds)
    expected = numbers(unless_refused(labeling.result), study.features)
    exported = replace(study, table=labeling.to_frame())
    assert_same(numbers(exported.infer(), study.features), expected)


@for_all_studies()
def test_a_labeling_that_starts_from_a_labeled_table_gives_the_result_of_infer(study):
    study, result = labeled_and_fitted(study)
    labeling = dl.Labeling(study.formula, study.table, study.q, **study.options)
    found, expected = (numbers(one, study.features) for one in (labeling.result(), result))
    assert_same(found, expected)


@for_all_studies()
def test_rows_shown_to_the_llm_stand_for_fewer_rows_and_move_the_estimates_little(study):
    study, result = labeled_and_fitted(study)
    known = study.table.index.isin(result.label_weights[result.label_weights > 0].index[::25])
    taught = study.with_each_q(lambda q: dl.Distributions(replace(contents_of(q), known=known)))
    found, rows = taught.infer(), study.table.index[known]
    assert found.label_weights[rows].sum() < 0.9 * result.label_weights[rows].sum()
    moved = (found.params - result.params).abs().to_numpy()
    assert not (moved > result.tidy().std_error.to_numpy()).any()


@for_all_studies()
def test_rows_that_the_prompt_was_tuned_on_are_as_rows_shown_to_the_llm(study):
    study, result = labeled_and_fitted(study)
    known = study.table.index.isin(result.label_weights[result.label_weights > 0].index[::5])
    taught = study.with_each_q(lambda q: dl.Distributions(replace(contents_of(q), known=known)))
    tuned = study.having("tuned_on", pilot=known)
    found, expected = (numbers(one.infer(), study.features) for one in (tuned, taught))
    # A pilot may have been picked by hand, so the labels alone count it for itself too.
    assert_same(found, only(expected, but=["labeled only"]), ["estimate", "conf_low", "conf_high"])


# A study that is revised half way.


@for_all_studies(draw=["rounds"], revised=[True])
def test_a_revised_study_reopens_with_the_same_result_which_is_near_the_truth(study):
    with tempfile.TemporaryDirectory() as folder:
        labeling = unless_refused(lambda: study.in_rounds(Path(folder, "labels.db")))
        result, table = unless_refused(labeling.result), labeling.to_frame()
        q = study.learned_by_heart(np.flatnonzero(table.dippi_stage.fillna(0) == 1))
        again = dl.Labeling(
            study.formula, study.table, q, Path(folder, "labels.db"), **study.options
        )
        assert_same(numbers(again.result(), study.features), numbers(result, study.features))
    with pytest.raises(dl.InputError, match="was revised"):
        replace(study, table=table, q=q).infer()
    whole = replace(study, options=study.options | {"target": "population"}).labeled_on(True)
    assert ((result.params - whole.infer().params).abs() < 4.5 * result.bse).all()


@for_all_studies(draw=["rounds"], revised=[True], extended=[False])
def test_what_a_revised_q_says_of_the_rows_that_it_has_seen_hardly_matters(study):
    def reversed_there(study, rows):
        order = np.arange(ROWS)
        order[rows] = rows[::-1]
        return (
            replace(study, q=Study.learned_by_heart(study, rows)).with_each_q(lambda q: q[order]).q
        )

    right, wrong = (
        unless_refused(lambda one=one: study.in_rounds(revision=one).result())
        for one in (None, reversed_there)
    )
    # Not quite nothing, since the learner standardises its features on all rows.
    assert ((wrong.params - right.params).abs() < 0.05 * right.bse).all()
    np.testing.assert_allclose(wrong.bse, right.bse, rtol=0.05)


def as_flags(study, folder):
    """The file and the flags of `dippi infer`."""
    table, q, flags = study.table.copy(), study.q, ["--formula", study.formula, "--json"]
    if isinstance(q, dict):
        for code, one in q.items():
            one.save(Path(folder, f"{code}.npz"))
            flags += ["--q", str(Path(folder, f"{code}.npz"))]
    elif q.support is None:
        table["llm"] = q.mean()
        flags += ["--verdict", "llm"]
    else:
        names = [f"p_{one}" if isinstance(one, str) else f"p_{one:g}" for one in q.support]
        table[names] = q.probabilities
        flags += ["--probabilities", "p_"]
    for keyword, value in study.options.items():
        value = f"quantile:{value.level}" if isinstance(value, dl.Quantile) else value
        flags += ["--" + keyword.replace("_", "-"), *[value] * (value is not True)]
    return [str(write(table, Path(folder, f"table.{study.features.file_format}"))), *flags]


@for_all_studies()
def test_the_command_gives_the_result_of_python_from_any_file(study):
    study, result = labeled_and_fitted(study)
    ways, (twin, names) = derivations(study.features), with_plain_names(study)
    if study.features.kind == "covariate" and study.features.covariates:
        # The flag cannot name some of the covariates.
        ways["marginal effects"] = (lambda r: r.marginal_effects(), ["--marginal-effects"])
    found, expected = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        command = ["infer", *as_flags(twin, folder)]
        for name, (way, flags) in only(ways, but=["labeled only"]).items():
            run = CliRunner().invoke(main, command + flags, catch_exceptions=False)
            assert run.exit_code == 0, run.stderr
            expected[name] = way(result).tidy().set_index("term")
            # Subgroups are followed by their differences.
            records = json.loads(run.stdout)[: len(expected[name])]
            found[name] = pd.DataFrame(records).set_index("term").astype(float)
    assert_same(translated(found, names), expected)


# Subgroups that borrow from each other.

SHRINKING = {
    "shrink": [True],
    "model": [
        one for one in MODELS if one[1] in (None, "linear", "shares") and one[0] != "covariate"
    ],
    "covariates": [()],
    "clusters": [False],
    "fixed_effects": [False],
}


@for_all_studies(**SHRINKING)
def test_shrinking_moves_large_subgroups_little_and_leaves_the_labels_alone(study):
    study, result = labeled_and_fitted(study)
    plain = study.without("shrink").infer()
    assert ((result.params - plain.params).abs() < 3 * plain.classical.bse).all()
    assert (result.params != plain.params).any()
    for way in (lambda r: r.classical, lambda r: r.validation()):
        pd.testing.assert_frame_equal(way(result).tidy(), way(plain).tidy())
        assert way(result).notes == way(plain).notes


@for_all_studies(**SHRINKING)
def test_shrunk_results_do_not_depend_on_the_order_of_rows_or_subgroups(study):
    study, result = labeled_and_fitted(study)
    twin = study.on_rows(np.arange(ROWS)[::-1])
    twin = replace(twin, table=twin.table.assign(wave=20 - twin.table.wave))
    names = {f"wave={wave}": f"wave={20 - wave}" for wave in range(1, 7)}
    found = translated(numbers(twin.infer(), study.features), names)
    assert_same(found, numbers(result, study.features))
