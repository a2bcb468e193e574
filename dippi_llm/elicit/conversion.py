"""From a model's safetensors to a GGUF file that llama.cpp loads. No code of the model's is run."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dippi_llm.elicit.runtime import import_local
from dippi_llm.errors import ElicitationError, InputError

TENSOR_FILES = "model*.safetensors"
# Rounding to 4 bits takes llama.cpp's own tool to do well.
QUANTISATIONS = ("Q8_0", "F16", "F32")
REMEDY = (
    "Name a GGUF repository of a chat model instead, as in local/OWNER/MODEL-GGUF. A model's page "
    "on the hub lists them under Quantizations."
)
# All but the weights. `chat_template.jinja` is optional.
SETTINGS_FILES = ("config.json", "tokenizer.json", "tokenizer_config.json", "chat_template.jinja")
# Part of the cache's keys: raise it when the same weights would give another file.
VERSION = 1

# llama.cpp knows a tokenizer's splitting rules by name. These are the steps of "smollm".
_SPLITTING = ["Digits", "ByteLevel"]
_LLAMA = {
    "architectures": ["LlamaForCausalLM"],
    "hidden_act": "silu",
    "attention_bias": False,
    "mlp_bias": False,
    "rope_scaling": None,
}


def check_convertible(folder: Path, name: str) -> None:
    """Refuse, from its small files alone, a model that `convert` would get wrong."""
    config, tokenizer = _json(folder / "config.json"), _json(folder / "tokenizer.json")
    steps = (tokenizer.get("pre_tokenizer") or {}).get("pretokenizers", [])
    if config.get("rope_parameters", {}).get("rope_type", "default") != "default":
        config["rope_scaling"] = config["rope_parameters"]
    has_template = (folder / "chat_template.jinja").is_file()
    if odd := [key for key, usual in _LLAMA.items() if config.get(key, usual) != usual]:
        reason = f"its {odd[0]} is {config[odd[0]]!r}"
    elif [step["type"] for step in steps] != _SPLITTING:
        reason = "its tokenizer is not SmolLM's"
    elif not has_template and "chat_template" not in _json(folder / "tokenizer_config.json"):
        reason = "it has no chat template"
    else:
        return
    raise InputError(f"{name} has no GGUF file, and cannot be converted here: {reason}. {REMEDY}")


def convert(folder: Path, target: Path, quantisation: str) -> None:
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as drafts:
            _write(folder, draft := Path(drafts) / target.name, quantisation)
            draft.replace(target)
    except (OSError, LookupError, ValueError) as error:
        raise ElicitationError(
            f"Cannot convert {str(folder)!r}: {error!r}. Check that its files are complete, and "
            f"that {str(target.parent)!r} has room (DIPPI_DOWNLOADS moves it). {REMEDY}"
        ) from error


def _write(folder: Path, target: Path, quantisation: str) -> None:
    gguf = import_local("gguf")
    config = _json(folder / "config.json")
    heads, layers = config["num_attention_heads"], config["num_hidden_layers"]
    key_heads = config.get("num_key_value_heads", heads)
    writer = gguf.GGUFWriter(target, "llama", use_temp_file=True)
    writer.add_block_count(layers)
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(heads)
    writer.add_head_count_kv(key_heads)
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config.get("rope_parameters", config).get("rope_theta", 10_000))
    _add_tokenizer(writer, folder, config["vocab_size"])

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, layers)
    for name, values in _tensors(folder):
        # llama.cpp rotates neighbouring coordinates of a head, and transformers its two halves.
        if count := {"q_proj": heads, "k_proj": key_heads}.get(name.split(".")[-2]):
            values = (
                values.reshape(count, 2, -1, values.shape[1]).swapaxes(1, 2).reshape(values.shape)
            )
        kind = gguf.GGMLQuantizationType[quantisation if values.ndim == 2 else "F32"]
        ours = names[name.removesuffix(".weight")] + ".weight"
        writer.add_tensor(ours, gguf.quantize(values, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _add_tokenizer(writer: Any, folder: Path, size: int) -> None:
    from gguf import SpecialVocab, TokenType

    tokenizer = _json(folder / "tokenizer.json")
    known = {n: (token, TokenType.NORMAL) for token, n in tokenizer["model"]["vocab"].items()}
    for added in tokenizer["added_tokens"]:
        kind = TokenType.CONTROL if added["special"] else TokenType.USER_DEFINED
        known[added["id"]] = added["content"], kind
    tokens = [known.get(n, (f"[PAD{n}]", TokenType.UNUSED)) for n in range(size)]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list([token for token, _ in tokens])
    writer.add_token_types([kind for _, kind in tokens])
    SpecialVocab(folder, load_merges=True).add_to_gguf(writer, quiet=True)


def _tensors(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """As 32-bit floats. The safetensors package cannot give bfloat16 without PyTorch."""
    for path in sorted(folder.glob(TENSOR_FILES)):
        content = np.memmap(path, mode="r")
        start = 8 + int(content[:8].view("<u8")[0])
        header = json.loads(content[8:start].tobytes())
        header.pop("__metadata__", None)
        for name, entry in header.items():
            raw = content[start:][slice(*entry["data_offsets"])]
            if entry["dtype"] == "BF16":
                values = (raw.view("<u2").astype("<u4") << 16).view("<f4")
            else:
                values = raw.view({"F16": "<f2", "F32": "<f4"}[entry["dtype"]]).astype("<f4")
            yield name, np.asarray(values).reshape(entry["shape"])


def _json(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_bytes()) if path.is_file() else {}
    except ValueError:
        raise InputError(f"{str(path)!r} is not JSON. Download it again.") from None
