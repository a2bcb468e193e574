"""A methods paragraph that is true of the analysis that was run."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dippi_llm import Result, __version__
from dippi_llm.errors import counted
from dippi_llm.inference.postestimation.multiplicity import NOTES
from dippi_llm.inference.result import LabelingFacts
from dippi_llm.report.summary import interval_name, origins_of, qs_of, reference_name
from dippi_llm.study.formula import shown

# The manuscript bears no date.
_PAPER = (
    "Zhang, M., Zhang, J., & He, X. (n.d.). Beyond Point Predictions: Distribution-Informed "
    "Prediction-Powered Inference. Unpublished manuscript, Washington University in St. Louis and "
    "Emory University."
)
_SOFTWARE = (
    "The dippi_llm contributors. dippi_llm: Valid confidence intervals from many texts, an LLM and "
    f"a few human labels. Python package, version {__version__}."
)

_DIPPI = "distribution-informed prediction-powered inference (DiPPI; Zhang et al., n.d.)"
_STUDENT = (
    "a sandwich variance and Student's t distribution, and are lengthened for skewness, "
    "leverage and mistakes that the labels may have missed"
)
_NORMAL = "a sandwich variance and the normal distribution"
_SHRUNK = (
    "the posterior of a nested-error model, which shrinks each subgroup's estimate toward what the "
    "other subgroups predict for it. They cover on average over the subgroups, and not for each"
)
# Each method's description, and what its intervals use.
_METHODS = {
    "dippi": (
        f"a small-sample variant of {_DIPPI}, which puts out-of-fold predictions of the label "
        "into that paper's estimating equation",
        _STUDENT,
    ),
    "dippi-3fold": (f"{_DIPPI}, cross-fitted over three folds as in their Algorithm 1", _NORMAL),
    "reppi": (
        "recalibrated prediction-powered inference (RePPI), from one point prediction a row and "
        "cross-fitted over three folds",
        _NORMAL,
    ),
    "ppi++": (
        "power-tuned prediction-powered inference (PPI++), from one point prediction a row",
        _NORMAL,
    ),
    "ppi": ("prediction-powered inference (PPI), from one point prediction a row", _NORMAL),
    "classical": ("the labeled rows alone", _STUDENT),
}
_ELICITATIONS = {
    "logprobs": "read from its token probabilities",
    "samples": "formed from {samples} sampled answers",
    "stated": "taken from the probabilities that it stated",
}
_OF_PAIRS = {"bradley-terry": "Bradley-Terry strength", "win-rate": "win rate"}
_REGRESSIONS = {
    "poisson": "a Poisson",
    "multinomial": "a multinomial logistic",
    "ordinal": "an ordinal logistic",
}
_DESIGN = {"weights": "sampling weights", "strata": "strata", "clusters": "clusters"}
_STOPS = {
    "width": "The goal was an interval no wider than {goal:g}, which was met at {labels}.",
    "budget": "Labeling stopped at {labels}, having reached the budget of {goal:,}.",
    "stopped": "We stopped labeling by hand at {labels} [say why].",
    "rows": "Labeling stopped when no row was left to draw.",
}
_LONGEST_QUOTED_PROMPT = 200


def references(result: Result) -> list[str]:
    return [_PAPER, _SOFTWARE] if result.method.startswith("dippi") else [_SOFTWARE]


def methods_paragraph(result: Result) -> str:
    """Square brackets mark what only the author can know."""
    parts = (_rows, _drawing, _coders, _predictions, _estimation, _intervals)
    sentences = [sentence for part in parts for sentence in part(result)]
    return " ".join([*sentences, f"The analysis was run with dippi_llm {__version__}."])


def _rows(result: Result) -> Iterator[str]:
    study = result._fitted.study
    size, condition = len(study.prepared), result.design.get("subset")
    left_out = [
        f"{counted(count, 'row')} {why}" + f" ({condition})" * bool(condition and "subset" in why)
        for why, count in study.prepared.left_out.items()
    ]
    if left_out:
        yield f"We left out {_and(left_out)}."
    yield (
        f"Of the {'remaining ' * bool(left_out)}{size:,} rows, {result.n_labeled:,} had a human "
        f"label for {_and(study.annotated)}."
    )
    if result._fitted.is_sum_of_fits:
        yield "The outcome's other variables were labeled on rows of their own."
    if skips := size - result.n_labeled - result.n_unlabeled:
        yield (
            f"Coders skipped {counted(skips, 'further row')}, and the estimates are about the rows "
            "that they would not skip."
        )


def _drawing(result: Result) -> Iterator[str]:
    facts = result._labeling
    design = facts.design_of_earlier if facts else result.design
    rows = "The labeled rows"
    if facts and facts.earlier and facts.rounds:
        rows = f"The first {counted(facts.earlier, 'labeled row')}"
    if not facts or facts.earlier:
        if "label_strata" in design:
            yield f"{rows} were drawn at random within each group of {design['label_strata']}."
        elif "label_probability" in design:
            yield f"{rows} were drawn at random, each with a known probability."
        else:
            yield f"{rows} were treated as a random sample [say how they were drawn]."
    if not facts or not facts.rounds:
        return
    chances = "equal probabilities in each round"
    if not facts.has_equal_chances:
        chances = "recorded probabilities that were higher where a label was expected to tell more"
    yield (
        f"{'The others' if facts.earlier else rows} were drawn at random in "
        f"{counted(facts.rounds, 'round')}, {'as whole clusters and ' * facts.whole_clusters}with "
        f"{chances}."
    )
    if facts.added_rows:
        yield f"The table grew by {counted(facts.added_rows, 'row')} after labeling had begun."
    yield from _stopping(facts)


def _stopping(facts: LabelingFacts) -> Iterator[str]:
    for number, (reason, goal, labels) in enumerate(facts.stops):
        if number and labels > facts.stops[number - 1][2]:
            yield "Labeling was then resumed."
        yield _STOPS[reason].format(goal=goal, labels=counted(labels, "label"))
    if not facts.stops:
        yield "[Say how you decided when to stop labeling.]"
    elif (more := facts.labels - facts.stops[-1][2]) > 0:
        yield f"We took {counted(more, 'more label')} after that."


def _coders(result: Result) -> Iterator[str]:
    facts, joins = result._labeling, result._fitted.study.prepared.joins
    join = next((one for one in joins if one.kind != "codes"), None)
    if facts and facts.coders:
        which = "drawn in rounds " * bool(facts.earlier)
        yield f"The rows {which}were labeled by {counted(facts.coders, 'coder')} [say who]."
    else:
        yield "[Say who labeled them" + ("" if facts else ", and how well coders agreed") + ".]"
    if join:
        yield f"A row's label is the {join.kind} of its coders' labels."
    if not facts:
        return
    for name, one in facts.agreements.items():
        rows = f"the {counted(one.rows, 'row')} with more than one label for {name}"
        if np.isnan(one.alpha):
            yield f"Coders gave one and the same label throughout {rows}."
        else:
            yield (
                f"On {rows}, Krippendorff's alpha ({one.level}) was {one.alpha:.2f}, weighted to "
                f"stand for all rows, and {one.unweighted_alpha:.2f} unweighted."
            )
    if facts.settled:
        yield f"The label was settled on review in {counted(facts.settled, 'row')}."
    disputed = {row for one in facts.agreements.values() for row in one.disagreements.index}
    if disputed and not join:
        rows = counted(len(disputed), "row")
        yield f"In {rows} where coders still disagreed, the first coder's label was used."


def _predictions(result: Result) -> Iterator[str]:
    qs, facts = qs_of(result).values(), result._labeling
    is_used = result.method != "classical" or result.family == "validation"
    if not qs or not (is_used or (facts and facts.rounds)):
        return
    what = "a predictive distribution" if len(qs) == 1 else f"{len(qs)} predictive distributions"
    what += " of the label"
    if all("code" in q.provenance for q in qs):
        what = "the probability of each code"
    origins = [origin for q in qs for origin in origins_of(q)]
    when = "In the last stage, for" if result.revisions else "For"
    yield f"{when} each row we obtained {what} from {_and(map(_source, origins), '; ')}."
    if any("parts" in q.provenance for q in qs):
        yield "These answered for different parts of the table."
    if long := {row for q in qs for row in q.provenance.get("long_rows", ())}:
        yield f"In {counted(len(long), 'row')} the text was too long to be shown whole at once."
    if not is_used:
        return
    if result.n_failed:
        rows = counted(result.n_failed, "row")
        yield f"The model gave no answer for {rows}, which we kept with a neutral prediction."
    if result.revisions:
        yield (
            "The prompt or model was revised while labeling went on, and each version (Q 1, Q 2 "
            "and so on) was corrected only by labels that it had not seen."
        )
        yield from result.revisions
    elif any(q.in_prompt.any() for q in qs):
        yield "Rows that the prompt showed as examples were not used to correct the model."
    if "tuned_on" in result.design:
        yield (
            f"We had seen {result.design['tuned_on']} when we wrote the prompt or chose the model, "
            "and corrected the model with the other labels only."
        )


def _source(origin: dict[str, Any]) -> str:
    if "model" not in origin:
        return "[name the model, its version and the prompt]"
    model, prompt = origin["model"], origin["prompt"]
    details = [f"version {one}" for one in origin.get("model_versions", ()) if one != model]
    if "files" in origin:
        details = [f"weights {origin['files'][0]}"]
    details += [f"revision {origin['revision']}"] if "revision" in origin else []
    details += [f"{name} = {value}" for name, value in origin.get("parameters", {}).items()]
    asked = "the prompt that this report reproduces"
    if prompt.get("name"):
        asked = f"the prompt “{prompt['name']}”"
    elif not prompt.get("system") and len(prompt["template"]) <= _LONGEST_QUOTED_PROMPT:
        asked = f"the prompt “{' '.join(prompt['template'].split())}”"
    if examples := [*(prompt.get("examples") or ()), *prompt.get("labeled_rows", ())]:
        asked += f" and {counted(len(examples), 'labeled example')}"
    how = _ELICITATIONS[origin["method"]].format(samples=origin.get("samples", "repeated"))
    model += f" ({', '.join(details)})" * bool(details)
    return f"the language model {model}, {how} in reply to {asked}"


def _estimation(result: Result) -> Iterator[str]:
    design, spec = result.design, result._fitted.study.spec
    subgroups = f" within each subgroup of {_and(spec.by)}" if "by" in design else ""
    yield f"We estimated {_estimand(result)}{subgroups}, using {_METHODS[result.method][0]}."
    if result.method in ("dippi", "dippi-3fold", "reppi"):
        inputs = ["the model's answers"]
        inputs += [f"other columns ({design['auxiliary']})"] if "auxiliary" in design else []
        inputs += ["the wording of the texts"] if "text" in design else []
        learner = "ridge regression" if spec.learner is None else type(spec.learner).__name__
        yield f"The predictions were learned by {learner}, with {_and(inputs)} as input."
    if "reference" in design:
        yield f"The reference class was {reference_name(result)}."
    if parts := [f"{what} ({design[name]})" for name, what in _DESIGN.items() if name in design]:
        yield f"The estimates account for {_and(parts)}."
    if design.get("target") == "corpus":
        yield "They describe these rows, and not a wider population."
    fitted = result._fitted
    if result.family == "validation":
        yield from fitted.notes[1:]
    elif not fitted.are_coefficients:
        for note in fitted.notes or ["Contrasts between the estimates."]:
            # Most notes are captions, with no verb.
            yield note if note.startswith("Each") else f"We report {note[0].lower()}{note[1:]}"


def _estimand(result: Result) -> str:
    study = result._fitted.study
    formula, outcome = study.formula, study.response.name
    family, _, level = result.family.partition(" ")
    if family == "custom":
        return f"[describe the estimating equation] for {result.formula}"
    if family == "validation":
        return f"how well the model's answers agree with the human labels for {result.labels.name}"
    if family in _OF_PAIRS:
        return f"each system's {_OF_PAIRS[family]} from {outcome} (with a tie as half a win)"
    if family == "shares":
        kind = "code" if study.outcome.are_codes else "class"
        return f"the share of rows with each {kind} of {outcome}"
    if result._fitted.is_mean_or_quantile:
        return f"the {level} quantile of {outcome}" if level else f"the mean of {outcome}"
    terms = [" × ".join(map(shown, term.factors)) for term in formula.terms]
    slopes = [term for term in terms if term != "1"]
    kind = f"a {level}-quantile" if level else _REGRESSIONS.get(family, f"a {family}")
    model = f"{kind} regression of {outcome} on {_and(slopes) or 'a constant'}"
    if formula.absorbed:
        return f"{model}, with fixed effects for {_and(map(' × '.join, formula.absorbed))}"
    return model if "1" in terms else f"{model}, with no intercept"


def _intervals(result: Result) -> Iterator[str]:
    is_shrunk = "shrink" in result.design
    variance = _SHRUNK if is_shrunk else _METHODS[result.method][1]
    yield f"The {interval_name(result)}s use {variance}."
    if result.method != "classical" and not is_shrunk:
        yield (
            "In large samples they are valid whatever the model's bias, given that the labeled "
            "rows were drawn at random."
        )
    if "adjusted" in result.design:
        yield NOTES[result.design["adjusted"]]


def _and(items: Iterable[str], comma: str = ", ") -> str:
    """Each item once. Items with commas of their own are parted by another mark, also the last."""
    *first, last = list(dict.fromkeys(items)) or [""]
    joint = " and " if comma == ", " else f"{comma}and "
    return comma.join(first) + joint + last if first else last
