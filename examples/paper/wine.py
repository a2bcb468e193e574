"""The paper's Wine application: how a critic's points rise with the logarithm of the price.

The file holds US reviews from Wine Enthusiast, as `text`, `y` (the points), `price` and `province`.
"""

from resampling import arguments, distinct_texts, evaluate

import dippi_llm as dl

STATES = ["California", "Washington", "Oregon"]

options = arguments(__doc__, uses_llm=True)
wines = distinct_texts(options)
wines["state"] = wines["province"].where(wines["province"].isin(STATES), "Another")

q = dl.elicit_distributions(wines, "wine_points", options.model, base_url=options.base_url)
print(f"Correlation of Q's mean with the points: {wines['y'].corr(q.to_frame()['mean']):.2f}")
print(evaluate("y ~ log(price) + state", wines, q, ["log(price)"], options))
