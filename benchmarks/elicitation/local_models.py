"""A local model: its time a row, with and without examples, and its distance from transformers.

The rows are film snippets, on one thread, after two rows that load the prompt's common beginning.
The distance is the total variation from the makers' weights in 32 bits. It needs torch.
"""

import argparse
import tempfile
import time

import numpy as np

import dippi_llm as dl
from benchmarks.elicitation.examples import EXAMPLES, task
from dippi_llm.elicit import taught
from dippi_llm.elicit.local import LocalEndpoint
from dippi_llm.elicit.weights import weights_of


def by_transformers(repository: str, prompt: dl.Prompt, texts: list[str]) -> np.ndarray:
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    class Widened(torch.nn.Module):
        """One weight at a time, which halves the memory."""

        def forward(self, weight):
            return weight.float()

    tokenizer = AutoTokenizer.from_pretrained(repository, padding_side="left")
    model = AutoModelForCausalLM.from_pretrained(repository, dtype=torch.bfloat16)
    for module in [one for one in model.modules() if hasattr(one, "weight")]:
        torch.nn.utils.parametrize.register_parametrization(
            module, "weight", Widened(), unsafe=True
        )
    chats = [[{"role": "user", "content": prompt.template.format(text=text)}] for text in texts]
    starts = tokenizer.apply_chat_template(chats, add_generation_prompt=True, tokenize=False)
    batch = tokenizer([one + prompt.prefill for one in starts], padding=True, return_tensors="pt")
    words = [token for (token,) in (tokenizer.encode(f" {word}") for word in prompt.labels)]
    with torch.inference_mode():
        return model(**batch, logits_to_keep=1).logits[:, -1, words].softmax(dim=1).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("repository", help="such as HuggingFaceTB/SmolLM2-360M-Instruct")
    parser.add_argument("--rows", type=int, default=20)
    parser.add_argument("--distance", action="store_true")
    options, prompt, (table, _) = parser.parse_args(), dl.Prompt.load("film_verdict"), task(None)
    texts, shown = table["text"][: options.rows].tolist(), table[-EXAMPLES:]
    prompts = prompt, taught(prompt, [([r.text], int(2 * r.y - 1)) for r in shown.itertuples()])
    endpoint = LocalEndpoint(weights_of(f"local/{options.repository}"), 0, None, False)
    seconds, qs = [], []
    with endpoint.served(threads=1) as address, tempfile.TemporaryDirectory() as cache:
        asking = {"base_url": address.base_url, "api_key": address.api_key, "cache": cache}
        asking |= {"concurrency": 1, "parameters": {"top_logprobs": 100, "temperature": 0}}
        for one in prompts:
            dl.elicit_distributions(["A joy.", "A bore."], one, "m", **asking)
            began = time.process_time()
            qs.append(dl.elicit_distributions(texts, one, "m", **asking))
            seconds.append((time.process_time() - began) / len(texts))
    print(f"{seconds[0]:.2f} s a row, and {seconds[1] / seconds[0]:.2f} times that with examples")
    if options.distance:
        exact = by_transformers(options.repository, prompt, texts)
        distances = np.abs(qs[0].probabilities - exact).sum(axis=1) / 2
        print(
            f"Distance from transformers: mean {distances.mean():.3f}, most {distances.max():.3f}"
        )


if __name__ == "__main__":
    main()
