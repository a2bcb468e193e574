"""Elicit a distribution for each text of a corpus, and keep what a replication needs.

    python examples/elicit_corpus.py                 # a small local model, no key
    python examples/elicit_corpus.py gpt-5.4-nano    # any model on OpenAI or OPENAI_BASE_URL

It writes reviews-cache/, reviews.npz and replies.jsonl.gz in the current folder. A second run sends
no request.
"""

import sys

import pandas as pd

import dippi_llm as dl

model = sys.argv[1] if len(sys.argv) > 1 else "local"
cache = dl.Cache("reviews-cache")

# Made-up reviews. Read your own with pandas.
reviews = pd.DataFrame(
    {
        "review": [
            "I love this coat. It is warm and fits perfectly.",
            "The zip broke on the first day, so I returned it.",
            "A beautiful colour, though the sleeves run long.",
            "Cheap fabric and terrible stitching.",
            "It does the job.",
            "Wonderful! I have ordered a second one.",
        ]
    }
)
job = {"prompt": "sentiment", "model": model, "text": "review", "cache": cache}

# Prices are for a million tokens; put in your provider's.
print(dl.estimate_cost(reviews, **job, input_price=0.2, output_price=1.2))

q = dl.elicit_distributions(reviews, **job, max_requests=100)
print(reviews.join(q.to_frame()[["mean", "sd", "label_mass"]].round(2)).to_string())
print(f"Method: {q.provenance['method']}. Usage: {q.usage}")

q.save("reviews.npz")
print(f"Exported {cache.export_to('replies.jsonl.gz')} replies.")
