"""The server that the elicitation benchmarks talk to: in its own process, and cheap per reply."""

import asyncio
import json
import math
import random
import subprocess
import sys
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import httpx
from aiohttp import web

# With the five labels, these make the twenty alternatives that a hosted model lists.
OTHER_TOKENS = ["**", "Rating", "The", " ", "I", "Based", "\n", "This", "A", '"', "0", "6", "Four"]
OTHER_TOKENS += ["Five", "It"]
FAULTS = ["429", "500", "503", "drop", "hang", "html", "cut off", "no choices", "error in 200"]
SENTENCE = "The fabric is softer than it looks, but the sleeves run long and the colour fades. "


def texts(count: int) -> list[str]:
    """Distinct texts of about 340 characters, as long as a typical product review."""
    return [f"Review {number}. {SENTENCE * 4}" for number in range(count)]


@contextmanager
def served(latency: float = 0, fault_share: float = 0, rate_limit: float = 0) -> Iterator[str]:
    command = [sys.executable, __file__, *map(str, (latency, fault_share, rate_limit))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


def counts(url: str) -> Counter[str]:
    return Counter(httpx.get(f"{url}/counts", trust_env=False).json())


def reply(seed: int) -> bytes:
    rng = random.Random(seed)
    weights = {str(stars): rng.random() ** 3 for stars in range(1, 6)}
    weights |= {token: 1e-4 * rng.random() for token in OTHER_TOKENS}
    total = sum(weights.values())
    top = [
        {"token": token, "logprob": math.log(weight / total), "bytes": list(token.encode())}
        for token, weight in sorted(weights.items(), key=lambda pair: -pair[1])
    ]
    choice = {
        "index": 0,
        "message": {"role": "assistant", "content": top[0]["token"]},
        "logprobs": {"content": [top[0] | {"top_logprobs": top}]},
        "finish_reason": "stop",
    }
    usage = {"prompt_tokens": 120, "completion_tokens": 1, "total_tokens": 121}
    return json.dumps({"model": "benchmark", "choices": [choice], "usage": usage}).encode()


async def serve(latency: float, fault_share: float, rate_limit: float) -> None:
    replies = [reply(seed) for seed in range(1009)]
    tally: Counter[str] = Counter()
    answered: set[str] = set()
    rng = random.Random(0)
    # A bucket that holds one second's worth of requests.
    tokens, filled_at = rate_limit, time.monotonic()

    async def fault(kind: str, request: web.Request) -> web.Response:
        if kind == "hang":
            await asyncio.sleep(5)
        if kind in ("drop", "hang") and request.transport:
            request.transport.abort()
        bodies = {"html": b"<html>Busy</html>", "cut off": replies[0][:99], "no choices": b"{}"}
        return web.Response(
            status=int(kind) if kind.isdigit() else 200,
            body=bodies.get(kind, b'{"error": {"message": "Try again"}}'),
            headers={"Retry-After": "1"} if kind == "429" else {},
        )

    async def chat(request: web.Request) -> web.Response:
        nonlocal tokens, filled_at
        due = time.monotonic() + latency
        message = json.loads(await request.read())["messages"][-1]["content"]
        tally["requests"] += 1
        if rate_limit:
            now = time.monotonic()
            tokens, filled_at = min(rate_limit, tokens + (now - filled_at) * rate_limit), now
            if tokens < 1:
                tally["refused"] += 1
                return await fault("429", request)
            tokens -= 1
        if fault_share:
            if rng.random() < fault_share:
                tally["faults"] += 1
                return await fault(rng.choice(FAULTS), request)
            tally["repeated"] += message in answered
            answered.add(message)
        await asyncio.sleep(due - time.monotonic())
        body = replies[zlib.crc32(message.encode()) % len(replies)]
        return web.Response(body=body, content_type="application/json")

    async def report(request: web.Request) -> web.Response:
        return web.json_response(tally)

    app = web.Application()
    app.add_routes([web.post("/v1/chat/completions", chat), web.get("/v1/counts", report)])
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start()
    print(f"http://127.0.0.1:{runner.addresses[0][1]}/v1", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(*map(float, sys.argv[1:])))
