"""A methods paragraph that is true of the analysis that was run."""

from typing import Any

from dippi_llm import Result, __version__
from dippi_llm.errors import counted
from dippi_llm.report.summary import interval_name, qs_of

CITATION = (
    "Maoyu Zhang, Jingfei Zhang and Xuming He. “Beyond Point Predictions: Distribution-Informed "
    "Prediction-Powered Inference.”"
)

_DIPPI = "distribution-informed prediction-powered inference (DiPPI; Zhang, Zhang and He)"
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
        f"a small-sample variant of {_DIPPI}, which puts out-of-fold predictions of the label (by "
        "default from ridge regressions) into that paper's estimating equation",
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
    "samples": "formed from repeated sampled answers",
    "stated": "as stated in its reply",
}
_ALSO_READ = {"auxiliary": "other columns", "text": "the runs of characters in the texts"}
_OF_PAIRS = {"bradley-terry": "Bradley-Terry strength", "win-rate": "win rate"}
_DESIGN = {
    "weights": "sampling weights",
    "strata": "strata",
    "clusters": "clusters",
    "label_probability": "each row's probability of being labeled",
    "label_strata": "the groups within which labels were drawn",
}


def cites_the_paper(result: Result) -> bool:
    return result.method.startswith("dippi")


def methods_paragraph(result: Result) -> str:
    """Square brackets mark what only the author can know."""
    method, variance = _METHODS[result.method]
    design, level = result.design, interval_name(result)
    sentences = [
        f"Of {result.n_labeled + result.n_unlabeled:,} rows, {result.n_labeled:,} had a human "
        f"label for {result.labels.name} [say who labeled them, and how they were drawn at random]."
    ]
    if result.left_out:
        counts = [f"{count:,} rows {reason}" for reason, count in result.left_out.items()]
        sentences.append(f"These counts leave out {_and(counts)}.")
    if result.method != "classical":
        sources = dict.fromkeys(_source(q.provenance) for q in qs_of(result).values())
        count = len(qs_of(result))
        what = "a predictive distribution" if count == 1 else f"{count} predictive distributions"
        what += " of the label"
        if all("code" in q.provenance for q in qs_of(result).values()):
            what = "the probability of each code"
        sentences.append(f"For each row we obtained {what} from {_and([*sources])}.")
        if result.n_failed:
            sentences.append(
                f"Rows without an answer ({result.n_failed:,}) were kept with a neutral prediction."
            )
    subgroups = f" within each subgroup of {design['by']}" if "by" in design else ""
    sentences.append(f"We estimated {_estimand(result)}{subgroups} using {method}.")
    read = [f"{what} ({design[name]})" for name, what in _ALSO_READ.items() if name in design]
    if read and result.method != "classical":
        sentences.append(f"The predictions also drew on {_and(read)}.")
    if "rounds" in design:
        sentences.append(
            f"Rows were drawn for labeling in {counted(int(design['rounds']), 'round')}, with "
            "recorded chances that favoured rows whose labels were hard to predict."
        )
    if result.revisions:
        sentences.append(
            "The prompt or model was revised while labeling went on. Each version was corrected "
            "by labels that it had not seen, and the stages were weighted by their precision."
        )
        sentences += result.revisions
    if "tuned_on" in design:
        sentences.append(
            f"The prompt was written with {design['tuned_on']} in view, which counted for "
            "themselves only."
        )
    if parts := [f"{what} ({design[name]})" for name, what in _DESIGN.items() if name in design]:
        sentences.append(f"The estimates account for {_and(parts)}.")
    if design.get("target") == "corpus":
        sentences.append("Their target is the value in these rows, not in a wider population.")
    if is_shrunk := "shrink" in design:
        variance = _SHRUNK
    sentences.append(f"The {level}s use {variance}.")
    if result.notes:
        sentences.append(f"[What is reported: {' '.join(result.notes)}]")
    if result.method != "classical" and not is_shrunk:
        sentences.append(
            "In large samples they are valid whatever the model's bias, provided that the labeled "
            "rows were drawn at random."
        )
    return " ".join([*sentences, f"We used dippi_llm {__version__}."])


def _source(provenance: dict[str, Any]) -> str:
    if "model" not in provenance:
        return "[name the model and the prompt]"
    versions = list(provenance.get("model_versions") or [])
    model = provenance["model"]
    if versions and versions != [model]:
        model += f", version {_and(versions)}"
    return f"the language model {model} ({_ELICITATIONS[provenance['method']]})"


def _estimand(result: Result) -> str:
    outcome, _, terms = (side.strip() for side in result.formula.partition("~"))
    family, _, level = result.family.partition(" ")
    if family == "custom":
        return f"[describe the estimating equation] for {result.formula}"
    if family == "validation":
        return f"the agreement of {result.formula}"
    if family in _OF_PAIRS:
        return f"each system's {_OF_PAIRS[family]} from {result.formula}, with a tie as half a win,"
    if family == "shares":
        return f"the share of each class of {outcome}"
    if "|" in terms and family == "linear":
        slopes, _, absorbed = (part.strip() for part in terms.rpartition("|"))
        if absorbed.count("(") == absorbed.count(")"):
            return f"the linear regression {outcome} ~ {slopes}, with fixed effects for {absorbed},"
    if terms == "1" and family in ("linear", "quantile"):
        return f"the {level} quantile of {outcome}" if level else f"the mean of {outcome}"
    kind = {
        "poisson": "Poisson",
        "multinomial": "multinomial logistic",
        "ordinal": "ordinal logistic",
    }.get(family, family)
    details = f" at level {level}" if level else ""
    if "reference" in result.design:
        details = f", with {result.design['reference']} as the reference class,"
    return f"the {kind} regression {result.formula}{details}"


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
