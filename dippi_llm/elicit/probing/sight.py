"""Whether a server's logprobs show enough of the labels."""

from dippi_llm.elicit.composing.prompt import codebook_of
from dippi_llm.elicit.requesting import Logprobs
from dippi_llm.elicit.requesting.label_tree import Kind, alternatives
from dippi_llm.elicit.wire.replies import Position

_NEARLY_ALL = 0.95


def why_labels_are_out_of_sight(method: Logprobs, positions: list[Position]) -> str | None:
    assert method.labels is not None
    dialect, words = method.dialect, method.labels.column_of_word
    cap = method.details()["top_logprobs"]
    listed = [sum(p for _, p in alternatives(each)) for each in positions]
    # Some servers cut the list short without a word.
    if listed and min(listed) < _NEARLY_ALL:
        cap = max(len(top) for _, _, top, _ in positions)
    # A scale needs its tails. Of many codes only a few are in question for any one text.
    is_enough = codebook_of(method.task.prompt) and sum(listed) >= _NEARLY_ALL * len(listed)
    if len(words) > 2 * cap and not (dialect.continues_prefill and cap >= 10) and not is_enough:
        return f"the server lists only {cap} alternatives for {len(words)} labels"
    if dialect.continues_prefill:
        return None
    tokens = {token for each in positions for token, p in alternatives(each) if p > 1e-4}
    stems = {method.tree.stem(token) for token in tokens}
    started = tuple(
        method.tree.stem(token)
        for token in tokens
        if method.tree.classify(token)[0] in (Kind.PREFIX, Kind.LABEL_OR_PREFIX)
    )
    for word in words:
        if dialect.joins_digits and word.isdecimal() and len(word) <= 3:
            continue
        is_compound = len(word) > 1 and not word.isalnum()
        if is_compound or (word not in stems and word.startswith(started)):
            return (
                f"the label {word!r} takes several tokens, and the server cannot continue a prefill"
            )
    return None
