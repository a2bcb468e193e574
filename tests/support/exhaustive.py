"""Every label scored token by token on llama.cpp's native routes, sharing no code with the walk."""

import math
from contextlib import contextmanager
from functools import cache

import httpx
import numpy as np

from dippi_llm.elicit.local import import_llama
from dippi_llm.elicit.weights import weights_of


@contextmanager
def llama_server(threads=None):
    """The address of a llama.cpp server with the default weights."""
    xllamacpp = import_llama()
    settings = xllamacpp.CommonParams()
    settings.model.path = str(weights_of("local").file())
    settings.n_ctx, settings.verbosity, settings.cache_ram_mib = 2048, -1, 0
    # Without these, llama.cpp's own answers to one question differ by up to 0.04.
    settings.flash_attn_type = xllamacpp.llama_flash_attn_type.LLAMA_FLASH_ATTN_TYPE_DISABLED
    settings.cache_type_k = settings.cache_type_v = xllamacpp.ggml_type.GGML_TYPE_F32
    if threads:
        settings.cpuparams.n_threads = settings.cpuparams_batch.n_threads = threads
    server = xllamacpp.Server(settings)
    yield server.listening_address
    del server


def exhaustive_scores(address, prompt, text):
    """P(a space, the label's digits, and then no further digit), normalised over the labels."""
    with httpx.Client(base_url=address, timeout=120, trust_env=False) as client:

        def post(route, **body):
            return client.post(route, json=body).raise_for_status().json()

        @cache
        def next_tokens(tokens):
            reply = post("/completion", prompt=tokens, n_predict=1, n_probs=500, temperature=0)
            return reply["completion_probabilities"][0]["top_logprobs"]

        messages = [{"role": "user", "content": prompt.template.replace("{text}", text)}]
        opening = post("/apply-template", messages=messages)["prompt"] + prompt.prefill
        start = tuple(post("/tokenize", content=opening)["tokens"])
        scores = []
        for label in prompt.labels:
            tokens, score = start, 1.0
            for token in post("/tokenize", content=f" {label}")["tokens"]:
                score *= sum(
                    math.exp(t["logprob"]) for t in next_tokens(tokens) if t["id"] == token
                )
                tokens += (token,)
            digits = (t for t in next_tokens(tokens) if t["token"][:1].isdigit())
            score *= 1 - sum(math.exp(t["logprob"]) for t in digits)
            scores.append(score)
    return np.array(scores) / sum(scores)
