"""Q through a real LiteLLM proxy with its response cache on, against llama.cpp asked directly.

    python -m benchmarks.elicitation.gateway PATH_OF_THE_LITELLM_COMMAND

LiteLLM pins many libraries, so install "litellm[proxy]" in an environment of its own. Everything
listens on loopback, and LiteLLM's telemetry and downloads are off.
"""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np

from dippi_llm import Distributions, Prompt, elicit_distributions
from tests.support.exhaustive import llama_server

KEY = f"sk-{secrets.token_hex(16)}"
PROMPT = Prompt(
    'Review: "{text}"\nWas the film good? Answer yes or no.', {"no": 0, "yes": 1}, prefill="Answer:"
)
REVIEWS = ["A joy.", "A bore.", "Long, but it has its moments."]
DRAWS = 100
# llama.cpp otherwise never draws a token with under 5% of the likeliest one's probability.
WHOLE_DISTRIBUTION = {"top_k": 0, "min_p": 0, "max_tokens": 2}
OFFLINE = {
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "LITELLM_LOCAL_AUTOROUTER_PRESETS": "True",
    "LITELLM_LOCAL_BLOG_POSTS": "True",
    "LITELLM_LOCAL_POLICY_TEMPLATES": "True",
    "LITELLM_TELEMETRY": "False",
    "DISABLE_ADMIN_UI": "True",
    "HF_HUB_OFFLINE": "1",
    "DO_NOT_TRACK": "1",
}


@contextmanager
def gateway(command: str, upstream: str) -> Iterator[str]:
    model = {"model": "openai/smollm", "api_base": upstream, "api_key": "none"}
    settings = {
        "model_list": [{"model_name": "pool", "litellm_params": model}],
        "litellm_settings": {"cache": True, "cache_params": {"type": "local"}, "telemetry": False},
        "router_settings": {"num_retries": 0, "disable_cooldowns": True},
        "general_settings": {"master_key": KEY},
    }
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        Path(folder, "config.yaml").write_text(json.dumps(settings))
        arguments = [command, "--config", "config.yaml", "--host", "127.0.0.1", "--port", str(port)]
        arguments += ["--telemetry", "False"]
        bare = {"PATH": os.environ["PATH"], "HOME": folder} | OFFLINE
        with subprocess.Popen(arguments, cwd=folder, env=bare, stdout=log, stderr=log) as process:
            try:
                while process.poll() is None:
                    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                        break
                    time.sleep(0.5)
                else:
                    sys.exit(Path(folder, "log").read_text())
                yield f"http://127.0.0.1:{port}/v1"
            finally:
                process.terminate()


def replays(url: str) -> bool:
    body = {"model": "pool", "messages": [{"role": "user", "content": "Hello"}], "max_tokens": 4}
    with httpx.Client(headers={"Authorization": f"Bearer {KEY}"}, trust_env=False) as client:
        first = client.post(f"{url}/chat/completions", json=body, timeout=120).json()
        time.sleep(0.5)
        return first["id"] == client.post(f"{url}/chat/completions", json=body).json()["id"]


def ask(url: str, **keywords: object) -> Distributions:
    return elicit_distributions(
        REVIEWS, PROMPT, "pool", base_url=url, api_key=KEY, cache=False, concurrency=1, **keywords
    )


def main(command: str) -> None:
    warnings.simplefilter("always")
    with llama_server(threads=1) as address, gateway(command, f"{address}/v1") as proxy:
        print(f"the gateway replays a repeated request: {replays(proxy)}")
        routes = {"direct": f"{address}/v1", "gateway": proxy}
        exact = {name: ask(url, method="logprobs") for name, url in routes.items()}
        for name, q in exact.items():
            print(f"logprobs, {name}: P(yes) {q.mean().round(4)}", q.provenance["model_versions"])
        print(f"largest gap: {np.abs(exact['direct'].mean() - exact['gateway'].mean()).max():.1e}")
        truth = exact["direct"].mean()
        runs = [(name, url, WHOLE_DISTRIBUTION) for name, url in routes.items()]
        runs += [(f"{n}, seed 1", u, WHOLE_DISTRIBUTION | {"seed": 1}) for n, u in routes.items()]
        runs += [("direct, the server's own top_k and min_p", routes["direct"], {"max_tokens": 2})]
        for name, url, parameters in runs:
            q = ask(url, method="samples", samples=DRAWS, parameters=parameters)
            errors = (q.mean() - truth) / np.sqrt(truth * (1 - truth) / (DRAWS * q.label_mass))
            print(
                f"samples, {name}: P(yes) {q.mean().round(2)}, from logprobs by "
                f"{np.abs(errors).max():.1f} standard errors at most, "
                f"{q.label_mass.mean():.0%} of the draws valid",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1])
