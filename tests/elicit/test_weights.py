"""Models from an imitation of the hub on loopback, from folders, and from the former `local`."""

import hashlib
import json
import logging
import shutil
import threading
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import huggingface_hub.hf_api
import pytest
from huggingface_hub import constants

from dippi_llm import Cache, DippiWarning, ElicitationError, InputError, Prompt, estimate_cost
from dippi_llm.elicit.weights import weights_of
from tests.elicit.helpers import ask, assert_same

MODEL = "local/maker/toy"
NAMES = ["toy-Q4_K_M.gguf", "toy.Q8_0.gguf", "toy-f16.gguf", "toy-bf16.gguf", "mmproj-f16.gguf"]
PARTS = [f"Q6_K/toy-Q6_K-0000{n}-of-00002.gguf" for n in (1, 2)]
LLAMA = {"architectures": ["LlamaForCausalLM"]}


@cache
def sha256(body):
    return hashlib.sha256(body).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path, status = self.server, unquote(urlsplit(self.path).path), 200
        hashes = {name: sha256(body) for name, body in hub.files.items()}
        headers = {"X-Repo-Commit": hub.commit}
        if "maker/toy" not in path or hub.token not in (None, self.headers["Authorization"]):
            status, body = 401, b""
        elif "/tree/" in path:
            entries = [
                {"type": "file", "path": name, "size": len(body), "oid": "0" * 40}
                | {"lfs": {"oid": hashes[name], "size": len(body), "pointerSize": 1}}
                for name, body in hub.files.items()
            ]
            body = json.dumps(entries).encode()
        elif path.startswith("/api/"):
            body = json.dumps({"id": "maker/toy", "sha": hub.commit, "gguf": hub.header}).encode()
        else:
            name = path.split("/", 5)[5]
            body, headers["ETag"] = hub.tampered or hub.files[name], f'"{hashes[name]}"'
            hub.sent += [name] * (self.command == "GET")
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    do_HEAD = do_GET

    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def real_file():
    return weights_of("local").file()


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as served:
        served.files = {name: b"GGUF" + name.encode() for name in NAMES + PARTS}
        served.header = {"architecture": "llama", "chat_template": "{{ messages }}"}
        served.commit, served.token, served.tampered, served.sent = "a" * 40, None, None, []
        url = f"http://127.0.0.1:{served.server_port}"
        # What the library reads from HF_ENDPOINT and HF_HUB_CACHE as it is imported.
        monkeypatch.setattr(constants, "ENDPOINT", url)
        monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", url)
        template = url + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setenv("HF_TOKEN", "hf_other")
        monkeypatch.setenv("DIPPI_DOWNLOADS", str(tmp_path / "downloads"))
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


def test_a_gguf_repository_answers_and_then_works_offline(
    real_file, hub, monkeypatch, caplog, capsys
):
    hub.files["toy.Q8_0.gguf"] = real_file.read_bytes()
    assert estimate_cost(["A joy."], "film_verdict", f"{MODEL}:q8_0").requests and not hub.sent
    with caplog.at_level(logging.INFO, "dippi_llm"):
        q = ask(["A joy."], "film_verdict", f"{MODEL}:q8_0", progress=True)
    assert hub.sent == ["toy.Q8_0.gguf"] and "Downloading maker/toy (145 MB)" in caplog.text
    assert "toy.Q8_0.gguf: 100%" in capsys.readouterr().err
    assert q.provenance["revision"] == hub.commit and q.mean()[0] > 0
    assert_same(ask(["A joy."], "film_verdict", real_file, max_requests=0), q)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert ask(["A bore."], "film_verdict", f"{MODEL}:q8_0").mean()[0] < 0


@pytest.mark.parametrize(
    ("ending", "files"),
    [("", NAMES[:1]), (":F16", NAMES[2:3]), (":toy-bf16.gguf", NAMES[3:4]), (":Q6_K", PARTS)],
)
def test_only_the_chosen_files_are_downloaded(hub, ending, files):
    assert weights_of(MODEL + ending).file().read_bytes() == hub.files[files[0]]
    assert hub.sent == files


def test_a_model_stays_at_its_revision_until_another_is_named(hub):
    first = weights_of(MODEL)
    hub.commit, hub.files[NAMES[0]] = "b" * 40, b"GGUF anew"
    assert weights_of(MODEL) == first
    later = weights_of(f"{MODEL}@{hub.commit}")
    assert later.revision == hub.commit and later.digest != first.digest


def test_offline_the_hubs_own_cache_serves(hub, monkeypatch):
    path = Path(huggingface_hub.hf_hub_download("maker/toy", NAMES[1]))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert weights_of(MODEL).file() == path and weights_of(MODEL).revision == hub.commit
    with pytest.raises(ElicitationError, match="HF_HUB_OFFLINE"):
        weights_of(f"{MODEL}:F16")


def test_a_gated_model_takes_the_token(hub, monkeypatch):
    hub.token = "Bearer hf_secret"
    with pytest.raises(ElicitationError, match="set HF_TOKEN"):
        weights_of(MODEL)
    monkeypatch.setenv("HF_TOKEN", "hf_secret")
    assert weights_of(MODEL).file().is_file()


def test_a_damaged_download_is_not_loaded(hub):
    hub.tampered = b"GGUF something else"
    with pytest.raises(ElicitationError, match="delete it and run again"):
        weights_of(MODEL).file()


def safetensors(config):
    return {"model.safetensors": b"weights", "config.json": json.dumps(config).encode()}


@pytest.mark.parametrize(
    ("model", "traits", "message"),
    [
        (f"{MODEL}:Q3_K", {}, "Choose one of .*toy-Q4_K_M.gguf"),
        ("local/toy", {}, "local/OWNER/REPO"),
        (MODEL, {"header": {"architecture": "novel"}}, "'novel', is unknown .* Qwen"),
        (MODEL, {"header": {"architecture": "bert"}}, "no chat template"),
        (MODEL, {"files": {"pytorch_model.bin": b"", "config.json": b"{}"}}, "can run code"),
        (MODEL, {"files": safetensors({"architectures": ["T5"]})}, "T5.* GGUF repository"),
        (MODEL, {"files": safetensors(LLAMA | {"rope_scaling": {"factor": 8}})}, "rope_scaling"),
        (MODEL, {"files": safetensors(LLAMA)}, "tokenizer"),
        (f"{MODEL}:Q4_K_M", {"files": safetensors(LLAMA)}, "convert to 'Q8_0'"),
    ],
)
def test_what_cannot_be_loaded_is_refused_before_the_download(hub, model, traits, message):
    vars(hub).update(traits)
    with pytest.raises(InputError, match=message):
        ask(model=model)
    assert set(hub.sent) <= {"config.json"}


def test_a_folder_is_a_model_unless_a_server_may_know_that_name(tmp_path, serve):
    (tmp_path / "toy.gguf").write_bytes(b"GGUF")
    with pytest.warns(match="not in the cache"):
        q = ask(["A joy."], "film_verdict", str(tmp_path), cache_only=True)
    assert q.provenance["weights"] == f"sha256:{hashlib.sha256(b'GGUF').hexdigest()}"
    server = serve()
    assert ask(model=str(tmp_path)).provenance["server"] == server.url


def test_a_cache_of_the_former_local_is_never_mixed_with_the_new(hub, monkeypatch):
    monkeypatch.setenv("DIPPI_LOCAL_MODEL", MODEL)
    Cache().folder.mkdir()
    shutil.copy(Path(__file__).parents[1] / "fixtures/cache-v1.db", Cache().folder / "cache.db")
    prompt = Prompt("Review: {text}", {"bad": 0, "good": 1}, prefill="The film is")
    q = ask(["A joy.", "A bore."], prompt, "local")
    assert q.provenance["model"] == "SmolLM2-135M-Instruct.Q4_1.gguf" and not q.failed.any()
    with pytest.warns(DippiWarning) as warned:
        q = ask(["A joy.", "A bore.", "New."], prompt, "local", cache_only=True)
    assert "holds 2 of these 3" in (said := str(warned[0].message)) and "Q4_1.gguf'" in said
    assert q.failed.all() and q.provenance["model"] == "maker/toy"
