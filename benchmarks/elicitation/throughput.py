"""Rows a second at 200 ms a reply and 256 in flight, against a plain loop on the SDK."""

import asyncio
import sys
import tempfile
import time

import openai

from benchmarks.elicitation.server import served, texts
from dippi_llm import Prompt, elicit_distributions

LATENCY, CONCURRENCY = 0.2, 256


async def plain_loop(url: str, rows: list[str]) -> None:
    template = Prompt.load("star_rating").template
    slots = asyncio.Semaphore(CONCURRENCY)
    async with openai.AsyncOpenAI(base_url=url, api_key="none") as client:

        async def ask(text: str) -> str | None:
            messages = [{"role": "user", "content": template.format(text=text)}]
            async with slots:
                reply = await client.chat.completions.create(
                    model="benchmark", messages=messages, logprobs=True, top_logprobs=20
                )
            return reply.choices[0].message.content

        await asyncio.gather(*map(ask, rows))


def main(count: int) -> None:
    rows = texts(count)
    with served(LATENCY) as url, tempfile.TemporaryDirectory() as cache:
        start, cpu = time.perf_counter(), time.process_time()
        q = elicit_distributions(
            rows, "star_rating", "benchmark", base_url=url, cache=cache, concurrency=CONCURRENCY
        )
        ours = count / (time.perf_counter() - start)
        assert not q.failed.any()
        print(
            f"dippi_llm, cache on: {ours:,.0f} rows/s, {ours * LATENCY / CONCURRENCY:.0%} of the "
            f"limit, {1000 * (time.process_time() - cpu) / count:.2f} ms of CPU a row",
            flush=True,
        )
        start = time.perf_counter()
        asyncio.run(plain_loop(url, rows))
        plain = count / (time.perf_counter() - start)
    print(f"plain loop: {plain:,.0f} rows/s\nratio: {ours / plain:.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
