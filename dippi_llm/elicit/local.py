"""A GGUF model served by llama.cpp inside this process, on a loopback port."""

import os
import platform
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dippi_llm.elicit.chat import Source
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.providers import Address, Endpoint
from dippi_llm.elicit.runtime import import_local
from dippi_llm.elicit.weights import Weights
from dippi_llm.errors import ElicitationError, option

_CONTEXT_TOKENS = 8192
# As the version of its kernel, since Python can report every recent macOS as 10.16.
_MACOS_13 = 22
# llama.cpp takes these for control tokens wherever they stand, also in a user's text.
_CONTROL_TOKEN_START = re.compile(
    r"<(?=[|｜][^\s<>]+[|｜]>|/?s>|(?:bos|eos|start_of_turn|end_of_turn)>)|\[(?=/?INST\])"
)


class LocalEndpoint(Endpoint):
    # llama.cpp's logprobs are raw, so greedy decoding changes none and makes a run repeatable.
    default_dialect = Dialect(
        top_logprobs=100, thinking="off", most_choices=1, prefill="trailing", logprobs_temperature=0
    )
    # One slot keeps a row's prompt in memory for its next request, and is the fastest on a CPU.
    concurrency = 1
    timeout = 1800.0

    def __init__(
        self, weights: Weights, shared_characters: int, progress: bool | None, is_on_workers: bool
    ) -> None:
        self._weights, self.name = weights, weights.name
        self.source = Source("local", weights.digest)
        self._progress, self._is_on_workers = progress, is_on_workers
        # A long codebook and examples come on top, as far as the model allows.
        self._context = _CONTEXT_TOKENS + 1024 * (shared_characters // 3072)

    def description(self) -> dict[str, str]:
        if self._is_on_workers:
            return {"Server": "llama.cpp on the cluster's workers"}
        return {"Server": f"llama.cpp in this process, on {', '.join(gpus()) or 'the CPU'}"}

    def provenance(self) -> dict[str, Any]:
        weights = self._weights
        known = {
            "weights": weights.digest,
            "files": list(weights.files),
            "revision": weights.revision,
        }
        return super().provenance() | {key: value for key, value in known.items() if value}

    @staticmethod
    def escape(message: str) -> str:
        """With a zero-width space in anything that would end the user's turn."""
        return _CONTROL_TOKEN_START.sub("\\g<0>\u200b", message)

    @contextmanager
    def opened(self) -> Iterator[Address | None]:
        if self._is_on_workers:
            self._weights.file(self._progress)  # compute nodes often cannot download
            yield None
        else:
            with self.served(_thread_count()) as address:
                yield address

    @contextmanager
    def served(self, threads: int) -> Iterator[Address]:
        llama = import_llama()
        path = self._weights.file(self._progress)
        # Other users and web pages can reach a loopback port too.
        key = secrets.token_hex(16)
        try:
            server = llama.Server(self._llama_params(llama, path, key, threads))
        except RuntimeError as error:
            raise ElicitationError(
                f"llama.cpp cannot load {str(path)!r}. Check that the file is a complete chat "
                "model that fits in memory; a recent architecture may need a newer xllamacpp."
            ) from error
        try:
            yield Address(f"{server.listening_address}/v1", key)
        finally:
            del server  # its only way to stop

    def _llama_params(self, llama: Any, path: Path, key: str, threads: int) -> Any:
        params = llama.CommonParams()
        params.model.path = str(path)
        params.model_alias = {self.name}
        params.api_keys = [key]
        params.n_ctx, params.n_parallel = self._context, 1
        # As many layers as fit go to the GPUs that this build of llama.cpp can use.
        params.n_gpu_layers = -1 if gpus() else 0
        params.verbosity, params.ui, params.warmup = -1, False, False
        # Rows never come back, so copies of their states would only fill the memory.
        params.cache_ram_mib = 0
        # Otherwise a probability moves by several hundredths with the row that came before.
        params.flash_attn_type = llama.llama_flash_attn_type.LLAMA_FLASH_ATTN_TYPE_DISABLED
        params.cache_type_k = params.cache_type_v = llama.ggml_type.GGML_TYPE_F32
        # Draws come from the model's whole distribution.
        params.sampling.top_k, params.sampling.min_p = 0, 0.0
        for pool in (params.cpuparams, params.cpuparams_batch):
            pool.n_threads = threads
        return params


def import_llama() -> Any:
    # OpenMP reads this as it loads. Its threads otherwise spin while they wait for each other,
    # which makes the model many times slower as soon as another program needs a core.
    is_ours = not {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys()
    if is_ours:
        os.environ["GOMP_SPINCOUNT"] = "1000"
    try:
        return import_local("xllamacpp", _why_there_is_no_build())
    finally:
        if is_ours:
            del os.environ["GOMP_SPINCOUNT"]


def _why_there_is_no_build() -> str | None:
    """pyproject.toml leaves xllamacpp out on the same machines."""
    if platform.system() == "Darwin" and int(platform.release().partition(".")[0]) < _MACOS_13:
        reason = "It needs macOS 13 or later. Update macOS and install dippi_llm again"
    elif platform.machine() == "ARM64":
        reason = "It is not built for Windows on ARM. Install dippi_llm in WSL"
    else:
        return None
    return f"{reason}, or use a hosted model, or a server such as Ollama with {option('base_url')}."


def gpus() -> list[str]:
    devices = import_llama().get_device_info()
    return [device["description"] for device in devices if "GPU" in device["type"].name]


def _thread_count() -> int:
    # Physical cores within a container's limits: threads that share a core wait on each other.
    from joblib import cpu_count

    return cpu_count(only_physical_cores=True)
