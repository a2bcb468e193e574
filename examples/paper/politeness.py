"""The paper's Politeness application: are requests that hedge rated as more polite?

The file holds the Stanford Politeness Corpus, as `text` and `y` (the raters' mean, 1 to 25). The
paper does not list its hedging expressions, so the list here is our own.
"""

from resampling import arguments, distinct_texts, evaluate

import dippi_llm as dl

HEDGES = (
    r"\b(?:think|guess|suppose|believe|seems?|appears?|maybe|perhaps|possibly|probably|might)\b"
)

options = arguments(__doc__, uses_llm=True)
requests = distinct_texts(options)
requests["hedge"] = requests["text"].str.contains(HEDGES, case=False).astype(int)

q = dl.elicit_distributions(requests, "politeness", options.model, base_url=options.base_url)
print(f"Correlation of Q's mean with the rating: {requests['y'].corr(q.to_frame()['mean']):.2f}")
print(evaluate("y ~ hedge", requests, q, ["hedge"], options))
