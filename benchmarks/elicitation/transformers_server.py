"""Serve a chat model from the hub on loopback, through transformers in bfloat16.

On a processor with bfloat16 instructions this is several times quicker than the llama.cpp of
`model="local"`, whose wheel uses AVX2 alone. Waiting requests share one forward pass, and a
beginning that was read before is not read again. Decoding is greedy, so it serves logprobs only.

It needs torch, transformers and aiohttp, and not dippi_llm.
"""

import argparse
import asyncio
import operator
from dataclasses import dataclass, field
from itertools import takewhile

import torch
from aiohttp import web
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer

TOKENS_A_PASS, SEQUENCES_KEPT = 384, 600


@dataclass
class Sequence:
    tokens: list[int]
    # Runs of keys and values that other sequences share: (layer, 2, head, token, coordinate).
    runs: list[torch.Tensor] = field(default_factory=list)

    @property
    def known(self):
        return sum(run.shape[3] for run in self.runs)

    def reuse(self, earlier):
        def common(other):
            same = map(operator.eq, self.tokens[:-1], other.tokens)
            return sum(takewhile(bool, same))

        best = earlier.get(tuple(self.tokens[:-1]))
        best = best or max(earlier.values(), key=common, default=Sequence([]))
        shared = common(best)
        for run in best.runs:
            if (left := shared - self.known) > 0:
                self.runs.append(run[:, :, :, :left])


def attend(module, query, key, value, mask, *, sequences, sizes, scaling, **_):
    """The new tokens of all sequences stand in one line. Each attends to its own sequence."""
    outputs = []
    parts = (each[0].split(sizes, dim=1) for each in (query, key, value))
    for sequence, q, k, v in zip(sequences, *parts, strict=True):
        sequence.runs[-1][module.layer_idx] = torch.stack([k, v])
        k, v = torch.cat([run[module.layer_idx] for run in sequence.runs], dim=2)
        visible = torch.ones(q.shape[1], k.shape[1], dtype=bool).tril(k.shape[1] - q.shape[1])
        outputs.append(
            torch.nn.functional.scaled_dot_product_attention(
                q[None], k[None], v[None], visible, scale=scaling, enable_gqa=True
            )
        )
    return torch.cat(outputs, dim=2).transpose(1, 2), None


class Model:
    def __init__(self, name):
        AttentionInterface.register("packed", attend)
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.model = AutoModelForCausalLM.from_pretrained(
            name, dtype=torch.bfloat16, attn_implementation="packed", use_safetensors=True
        )
        self.output = self.model.lm_head.weight.detach().float()
        self.earlier, self.waiting = {}, asyncio.Queue()

    @torch.inference_mode()
    def logprobs(self, sequences):
        config, tokens, positions, sizes = self.model.config, [], [], []
        for sequence in sequences:
            new = sequence.tokens[sequence.known :]
            tokens += new
            positions += range(sequence.known, len(sequence.tokens))
            sizes.append(len(new))
            shape = config.num_hidden_layers, 2, config.num_key_value_heads, len(new)
            sequence.runs.append(torch.empty(*shape, config.head_dim, dtype=torch.bfloat16))
        states = self.model.model(
            torch.tensor([tokens]),
            position_ids=torch.tensor([positions]),
            use_cache=False,
            sequences=sequences,
            sizes=sizes,
        ).last_hidden_state[0, torch.tensor(sizes).cumsum(0) - 1]
        # In bfloat16 a logit of 20 would be rounded by up to 0.06.
        return (states.float() @ self.output.T).log_softmax(dim=1)

    async def work(self):
        while True:
            batch, size = [], 0
            while not batch or (size < TOKENS_A_PASS and not self.waiting.empty()):
                sequence, _ = entry = await self.waiting.get()
                sequence.reuse(self.earlier)
                size += len(sequence.tokens) - sequence.known
                batch.append(entry)
            sequences = [sequence for sequence, _ in batch]
            lines = await asyncio.to_thread(self.logprobs, sequences)
            self.earlier |= {tuple(one.tokens): one for one in sequences}
            self.earlier = dict([*self.earlier.items()][-SEQUENCES_KEPT:])
            for (_, future), line in zip(batch, lines, strict=True):
                future.set_result(line)
            await asyncio.sleep(0.03)  # for the next requests of the same rows

    async def complete(self, request):
        body, tokenizer = await request.json(), self.tokenizer
        messages = body["messages"]
        prefill = messages.pop()["content"] if messages[-1]["role"] == "assistant" else ""
        text = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
        read = tokenizer.encode(text + prefill, add_special_tokens=False)
        written, positions, finish = [], [], "length"
        for _ in range(body.get("max_tokens") or body["max_completion_tokens"]):
            future = asyncio.get_running_loop().create_future()
            self.waiting.put_nowait((Sequence(read + written), future))
            logprobs, tokens = (
                x.tolist() for x in (await future).topk(body.get("top_logprobs", 1))
            )
            top = [
                {"token": tokenizer.decode([token], skip_special_tokens=True), "logprob": logprob}
                for token, logprob in zip(tokens, logprobs, strict=True)
            ]
            positions.append(top[0] | {"top_logprobs": top})
            if tokens[0] == tokenizer.eos_token_id:
                finish = "stop"
                break
            written.append(tokens[0])
        message = {"role": "assistant", "content": tokenizer.decode(written)}
        choice = {"message": message, "finish_reason": finish, "logprobs": {"content": positions}}
        usage = {"prompt_tokens": len(read), "completion_tokens": len(positions)}
        return web.json_response({"model": body["model"], "choices": [choice], "usage": usage})


async def serve(name, port):
    model, app = Model(name), web.Application()
    app.router.add_post("/v1/chat/completions", model.complete)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    print(f"Serving {name} at http://127.0.0.1:{port}/v1", flush=True)
    await model.work()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="such as HuggingFaceTB/SmolLM2-1.7B-Instruct")
    parser.add_argument("--port", type=int, default=8000)
    options = parser.parse_args()
    asyncio.run(serve(options.model, options.port))
