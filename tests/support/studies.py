"""A hypothesis strategy for made-up studies that cross every feature with every other.

To add a feature, give `Features` a field with its choices, and let `Study.of` act on it.
"""

from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy.special import expit, softmax

import dippi_llm as dl

ROWS, LABELS, FIRST_WAVE = 480, 240, 330
TOPICS = ["delay", "price", "staff"]
CODERS = ["first", "second", "third"]
# The kind of label, and the family. With None, the package chooses.
MODELS = [
    ("amount", "linear"),
    ("amount", "quantile"),
    ("rating", None),
    ("rating", "ordinal"),
    ("yes or no", "linear"),
    ("yes or no", "logistic"),
    ("count", "poisson"),
    ("topic", None),
    ("topic", "shares"),
    ("topic", "multinomial"),
    ("several topics", "shares"),
    ("covariate", "linear"),
]


def one_of(*choices):
    """The first choice is the plainest, which a failing study shrinks toward."""
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class Features:
    model: tuple = one_of(*MODELS)
    covariates: tuple = one_of((), ("age",), ("age", "shop"))
    weights: bool = one_of(False, True)
    strata: bool = one_of(False, True)
    clusters: bool = one_of(False, True)
    draw: str = one_of("uniform", "chances", "quotas", "rounds")
    # Between the rounds. A test asks for it by name, since such a table does not give its result.
    revised: bool = one_of(False)
    # Whether the last rows join after the first round.
    extended: bool = one_of(False, True)
    skips: bool = one_of(False, True)
    subset: str | None = one_of(None, "age >= 25", "band != 2")
    incomplete: bool = one_of(False, True)
    subgroups: bool = one_of(False, True)
    # `Labeling` does not take it, so a test asks for it by name.
    shrink: bool = one_of(False)
    fixed_effects: bool = one_of(False, True)
    coders: bool = one_of(False, True)
    target: str = one_of("population", "corpus")
    file_format: str = one_of("csv", "tsv", "xlsx", "jsonl", "parquet", "sav", "dta")
    seed: int = one_of(*range(100))

    @property
    def kind(self):
        return self.model[0]

    @property
    def family(self):
        return self.model[1] or ("shares" if self.kind == "topic" else "linear")

    def possible(self):
        """Without the features that the model has no place for."""
        covariates = () if self.family == "shares" else self.covariates
        absorbs = self.fixed_effects and self.family == "linear" and self.kind != "covariate"
        covariates = covariates or ("age",) * absorbs
        is_a_mean = self.family in ("linear", "shares") and self.kind != "covariate"
        shrinks = self.shrink and is_a_mean and not (covariates or self.clusters)
        return replace(
            self,
            shrink=shrinks,
            subgroups=self.subgroups or shrinks,
            covariates=covariates,
            incomplete=self.incomplete and bool(covariates),
            fixed_effects=absorbs,
        )


def features(**choices):
    """A keyword narrows that feature's choices."""
    choices = {one.name: one.metadata["choices"] for one in fields(Features)} | choices
    drawn = {name: st.sampled_from(own) for name, own in choices.items()}
    return st.builds(Features, **drawn).map(Features.possible)


@dataclass(frozen=True)
class Study:
    """`table` is what the user has. `answers` has what each coder would say of every row."""

    features: Features
    formula: str
    table: pd.DataFrame
    q: dl.Distributions | dict
    options: dict
    answers: pd.DataFrame
    # The rows that coders would skip.
    unreadable: pd.Series
    # What coders and the LLM both see through noise.
    trait: np.ndarray

    @classmethod
    def of(cls, features):
        """Before any row is labeled."""
        rng = np.random.default_rng(features.seed)
        table = _people(rng)
        trait = 0.015 * (table.age - 50) + 0.4 * (table.shop == "north") + 0.2 * table.weight
        trait = (trait + 0.3 * (table.sex == "man") - 0.7).to_numpy()[:, None]
        trait = trait * [1, -1, 0] + rng.normal(size=(ROWS, 3))
        table["income"] = (2 * trait[:, 0] + rng.normal(size=ROWS)).round(3)
        q = _llm(features.kind, trait + 0.3 + 0.6 * rng.normal(size=trait.shape))
        coders = CODERS if features.coders else ["label"]
        answers = pd.DataFrame({name: _coder(features.kind, trait, rng) for name in coders})
        if features.coders and not _takes_a_mean(features):
            # Two of the three agree on each row, so that there is always a majority.
            answers["third"] = answers["first"].where(rng.random(ROWS) < 0.5, answers["second"])
        skip_rate = features.skips * np.where((table.sex == "man") & (table.age > 45), 0.3, 0.04)
        unreadable = pd.Series(rng.random(ROWS) < skip_rate)
        if features.incomplete:
            table["age"] = table.age.mask(rng.random(ROWS) < 0.04)
        return cls(
            features, _formula(features), table, q, _options(features), answers, unreadable, trait
        )

    def infer(self):
        return dl.infer(self.formula, self.table, self.q, **self.options)

    def labeled(self):
        """With the labels of a sample, drawn as the features say."""
        draw, table = self.features.draw, self.table
        if draw == "rounds":
            return replace(self, table=self.in_rounds().to_frame())
        rng = np.random.default_rng([self.features.seed, 1])
        chance = np.where(table.income > 0.5, 0.75, 0.35)
        if draw == "uniform":
            return self.labeled_on(rng.permutation(ROWS) < LABELS)
        if draw == "chances":
            study = self.having("label_probability", chance=chance)
            return study.labeled_on(rng.random(ROWS) < chance)
        pile = np.where(chance > 0.5, "thin", "thick")
        place = pd.Series(rng.random(ROWS)).groupby(pile).rank()
        return self.having("label_strata", pile=pile).labeled_on(place <= LABELS / 2)

    def labeled_on(self, drawn):
        drawn = pd.Series(drawn, self.table.index)
        table = self.table.join(self.answers[drawn & ~self.unreadable])
        if self.features.skips:
            table["dippi_skipped"] = pd.Series("unreadable", table.index)[drawn & self.unreadable]
        return replace(self, table=table)

    def in_rounds(self, path=None, revision=None):
        """`revision` makes the second Q from the study and the rows of the first round."""
        first = self.on_rows(np.arange(FIRST_WAVE)) if self.features.extended else self
        options = self.without("shrink").options
        labeling = dl.Labeling(self.formula, first.table, first.q, path, **options)
        rows = self._label_a_round(labeling)
        if self.features.extended:
            later = self.with_each_q(lambda q: q[FIRST_WAVE:].with_index(range(FIRST_WAVE, ROWS)))
            labeling.extend(self.table[FIRST_WAVE:], later.q)
        if self.features.revised:
            labeling.revise((revision or Study.learned_by_heart)(self, rows))
        self._label_a_round(labeling)
        return labeling

    def _label_a_round(self, labeling):
        rows = labeling.draw(LABELS // 2)
        skipped = self.unreadable[rows].to_numpy()
        labeling.record(self.answers.loc[rows[~skipped]])
        if skipped.any():
            labeling.skip(rows[skipped], "unreadable")
        return rows

    def learned_by_heart(self, rows):
        """A better Q, which on these rows has no noise at all."""
        noise = np.random.default_rng([self.features.seed, 2]).normal(size=self.trait.shape)
        noise[rows] = 0
        return _llm(self.features.kind, self.trait + 0.3 * noise)

    def having(self, keyword, **column):
        options = self.options | {keyword: next(iter(column))}
        return replace(self, table=self.table.assign(**column), options=options)

    def without(self, *keywords):
        return replace(self, options={k: v for k, v in self.options.items() if k not in keywords})

    def on_rows(self, positions):
        table = self.table.iloc[positions].reset_index(drop=True)
        return replace(self, table=table).with_each_q(lambda q: q[positions])

    def with_each_q(self, change):
        if isinstance(self.q, dict):
            return replace(self, q={code: change(q) for code, q in self.q.items()})
        return replace(self, q=change(self.q))

    def in_subset(self):
        """A mask. A condition on a missing value is not true."""
        condition = self.features.subset
        if condition is None:
            return pd.Series(True, self.table.index)
        return self.table.eval(condition) & self.table[condition.split()[0]].notna()

    def is_complete(self):
        return self.table[list(self.features.covariates)].notna().all(axis=1)

    def true_labels(self):
        if _takes_a_mean(self.features):
            return self.answers.mean(axis=1)
        return self.answers.iloc[:, -1]


def _people(rng):
    school = np.arange(ROWS) // 6
    return pd.DataFrame(
        {
            "age": rng.integers(18, 80, ROWS),
            "shop": rng.choice(["east", "north", "south"], ROWS),
            "sex": rng.choice(["man", "woman"], ROWS),
            "band": rng.choice([1, 2, 3, np.nan], ROWS, p=[0.4, 0.15, 0.4, 0.05]),
            "wave": rng.integers(1, 7, ROWS),
            "school": school,
            "region": school % 3,
            "weight": rng.integers(1, 4, ROWS),
        }
    )


def _coder(kind, trait, rng):
    seen = trait + 0.5 * rng.normal(size=trait.shape)
    if kind == "topic":
        return np.array(TOPICS)[seen.argmax(axis=1)]
    if kind == "several topics":
        return ["; ".join(np.array(TOPICS)[row >= min(0.5, row.max())]) for row in seen]
    if kind == "rating":
        return np.clip(np.round(3 + seen[:, 0]), 1, 5)
    if kind == "count":
        return rng.poisson(np.exp(0.7 + 0.4 * seen[:, 0])) * 1.0
    return (10 + seen[:, 0]).round(4) if kind == "amount" else (seen[:, 0] > 0) * 1.0


def _llm(kind, seen):
    def yes_or_no(values):
        p = expit(2 * values)
        return dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])

    if kind == "topic":
        return dl.Distributions.from_probabilities(softmax(2 * seen, axis=1), TOPICS)
    if kind == "several topics":
        return {code: yes_or_no(own - 0.5) for code, own in zip(TOPICS, seen.T, strict=True)}
    if kind == "rating":
        p = softmax(-((3 + seen[:, :1] - np.arange(1, 6)) ** 2), axis=1)
        return dl.Distributions.from_probabilities(p, range(1, 6))
    if kind == "count":
        return dl.Distributions.from_points(np.exp(0.7 + 0.4 * seen[:, 0]))
    if kind == "amount":
        return dl.Distributions.from_points(10 + seen[:, 0])
    return yes_or_no(seen[:, 0])


def _takes_a_mean(features):
    return features.family in ("linear", "quantile") and features.kind in ("amount", "rating")


def label_in_formula(features):
    joined = "mean" if _takes_a_mean(features) else "majority"
    return f"{joined}({', '.join(CODERS)})" if features.coders else "label"


def _formula(features):
    left, right = label_in_formula(features), list(features.covariates)
    if features.kind == "covariate":
        left, right = "income", [left, *right]
    return f"{left} ~ {' + '.join(right) or 1}" + " | wave" * features.fixed_effects


def _options(features):
    options = {
        "family": dl.Quantile(0.6) if features.family == "quantile" else features.model[1],
        "reference": features.family == "multinomial" and "price",
        "annotated": features.kind == "covariate" and label_in_formula(features),
        "weights": features.weights and "weight",
        "strata": features.strata and "region",
        "clusters": features.clusters and "school",
        "by": "wave" if features.shrink else features.subgroups and "sex",
        "shrink": features.shrink,
        "subset": features.subset,
        "drop_incomplete": features.incomplete,
        "target": features.target,
    }
    return {keyword: value for keyword, value in options.items() if value}
