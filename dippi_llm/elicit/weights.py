"""From a local model's name to its weights: a GGUF file, a folder, or a repository on the hub."""

import json
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from dippi_llm.elicit import conversion
from dippi_llm.elicit.chat import digest
from dippi_llm.elicit.downloads import downloads_folder, made_room_for, sha256_of
from dippi_llm.elicit.failures import quoted
from dippi_llm.elicit.runtime import import_local, progress_bar
from dippi_llm.errors import ElicitationError, InputError, listing, note, option
from dippi_llm.files import atomic_write

DEFAULT = "local/HuggingFaceTB/SmolLM2-360M-Instruct"
_ON_THE_HUB = re.compile(r"local/([\w.-]+/[\w.-]+)(?:@([\w./-]+))?(?::([\w./-]+))?", re.ASCII)
_USUAL_QUANTISATIONS = ("Q4_K_M", "Q8_0")
_PART = re.compile(r"-\d{5}-of-\d{5}(?=\.gguf$)")


def is_local(model: str | os.PathLike[str]) -> bool:
    if isinstance(model, os.PathLike) or model == "local" or _ON_THE_HUB.fullmatch(model):
        return True
    if model.lower().endswith(".gguf"):
        return True
    # vLLM names its model after the folder, and a gateway's names may begin with anything.
    folder = Path(model).expanduser() if model.startswith(("~/", "~\\")) else Path(model)
    held = folder.is_dir() and [*folder.glob("*.gguf"), *folder.glob("*.safetensors")]
    return not os.environ.get("OPENAI_BASE_URL") and (model.startswith("local/") or bool(held))


@dataclass(frozen=True)
class Weights:
    """Enough to find a model's replies in the cache. Only `file` needs the weights themselves."""

    name: str
    # By content, so that a cache serves any copy of the weights and no others of their name.
    digest: str
    # Each file's SHA-256, by its name in `place`: a folder, or with a `revision` a repository.
    files: dict[str, str] = field(default_factory=dict)
    place: str = ""
    revision: str | None = None
    size: int = 0
    # What safetensors are converted to. None for GGUF files.
    quantisation: str | None = None

    def file(self, progress: bool | None = None) -> Path:
        """The GGUF file, downloaded and converted if need be."""
        converted = downloads_folder() / "converted" / f"{self.digest.partition(':')[2]}.gguf"
        if self.quantisation and converted.is_file():
            return converted
        paths = (
            self._downloaded(progress)
            if self.revision
            else map(Path(self.place).joinpath, self.files)
        )
        paths = list(paths)
        for path, expected in zip(paths, self.files.values(), strict=True):
            if not path.is_file() or sha256_of(path) != expected:
                raise ElicitationError(
                    f"{str(path)!r} is missing, or is not the file that this run began with. If it "
                    "is a download, delete it and run again. On a cluster, put the model on a file "
                    "system that the workers share with this machine."
                )
        if not self.quantisation:
            return paths[0]
        note(f"Converting {self.name} for llama.cpp. This is done once.")
        conversion.convert(paths[0].parent, made_room_for(converted), self.quantisation)
        return converted

    def _downloaded(self, progress: bool | None) -> list[Path]:
        hub = import_local("huggingface_hub")
        cached = (
            hub.try_to_load_from_cache(self.place, f, revision=self.revision) for f in self.files
        )
        if not all(isinstance(path, str) for path in cached):
            note(f"Downloading {self.name} ({self.size / 1e6:,.0f} MB) from the Hugging Face hub.")
        return [_download(self.place, self.revision, name, progress) for name in self.files]


# What "local" stood for up to version 0.2. Its cached replies are still read.
FORMER_DEFAULT = Weights(
    "SmolLM2-135M-Instruct.Q4_1.gguf",
    "sha256:b179c9523d0e6a0f98a330c7562b682750a6f8c8c15e5bc70ea373728110db53",
)


def weights_of(model: str | os.PathLike[str]) -> Weights:
    if model == "local":
        model = os.environ.get("DIPPI_LOCAL_MODEL") or DEFAULT
    path = Path(model).expanduser().absolute()
    if isinstance(model, str) and model.startswith("local/") and not path.exists():
        if named := _ON_THE_HUB.fullmatch(model):
            return _on_the_hub(*named.groups())
        if path.suffix.lower() != ".gguf":
            raise InputError(
                f"{model!r} names no repository. Write local/OWNER/REPO, as in {DEFAULT}, and "
                "after it perhaps @REVISION and :QUANTISATION."
            )
    if path.is_dir():
        return _in_folder(path, path.name, None)
    try:
        with path.open("rb") as file:
            is_gguf = file.read(4) == b"GGUF"
    except OSError as error:
        raise InputError(
            f"Cannot read the model file {str(path)!r}: {error.strerror}. Check the path. If this "
            f"is the name of a model on a server, give that server as {option('base_url')}."
        ) from None
    if not is_gguf:
        raise InputError(f"{str(path)!r} is not a GGUF model file. Download it again.")
    return _made_of({path.name: sha256_of(path)}, path.name, str(path.parent), None)


def _in_folder(folder: Path, name: str, choice: str | None) -> Weights:
    chosen, quantisation = _choose([path.name for path in folder.iterdir()], name, choice)
    if quantisation:
        conversion.check_convertible(folder, name)
    files = {file: sha256_of(folder / file) for file in chosen}
    return _made_of(files, name, str(folder), quantisation)


def _on_the_hub(repository: str, revision: str | None, choice: str | None) -> Weights:
    """The hub is asked once, so that a study neither needs it again nor changes when it does."""
    key = digest(repository, revision, choice, conversion.VERSION)[:12]
    noted = downloads_folder() / "models" / f"{repository.replace('/', '--')}-{key}.json"
    with suppress(OSError, ValueError, TypeError):
        return Weights(**json.loads(noted.read_bytes()))
    hub = import_local("huggingface_hub")
    try:
        with _errors_explained(repository):
            info = hub.model_info(repository, revision=revision, timeout=30)
            tree = hub.list_repo_tree(repository, revision=info.sha, recursive=True)
            entries = {entry.path: entry for entry in tree if hasattr(entry, "size")}
    except ElicitationError:
        # Another program may have filled the hub's cache.
        with suppress(OSError, InputError):
            where: dict[str, Any] = {
                "revision": revision,
                "local_files_only": True,
                "allow_patterns": [],
            }
            folder = Path(hub.snapshot_download(repository, **where))
            return replace(
                _in_folder(folder, repository, choice), place=repository, revision=folder.name
            )
        raise
    chosen, quantisation = _choose(entries, repository, choice)
    files = {name: entries[name].lfs.sha256 for name in chosen if entries[name].lfs}
    if not quantisation:
        _check_loadable(info.gguf or {}, repository)
    else:
        small = [name for name in chosen if name in conversion.SETTINGS_FILES]
        (folder,) = {_download(repository, info.sha, name, False).parent for name in small}
        conversion.check_convertible(folder, repository)
    for name in set(chosen) - set(files):  # the hub lists the SHA-256 of large files only
        files[name] = sha256_of(_download(repository, info.sha, name, False))
    weights = _made_of(files, repository, repository, quantisation)
    weights = replace(weights, revision=info.sha, size=sum(entries[name].size for name in chosen))
    with atomic_write(made_room_for(noted)) as file:
        file.write(json.dumps(asdict(weights), indent=1).encode())
    return weights


def _made_of(files: dict[str, str], name: str, place: str, quantisation: str | None) -> Weights:
    files = dict(sorted(files.items()))
    first, *others = hashes = list(files.values())
    if quantisation:
        key = f"{quantisation}:{digest(conversion.VERSION, quantisation, hashes)}"
    else:
        key = f"parts:{digest(hashes)}" if others else f"sha256:{first}"
    return Weights(name, key, files, place, quantisation=quantisation)


def _choose(names: Collection[str], model: str, choice: str | None) -> tuple[list[str], str | None]:
    """The files to load, and for safetensors the quantisation to convert them to."""
    parts: dict[str, list[str]] = {}
    for name in sorted(names):
        if name.endswith(".gguf") and not re.search("mmproj|imatrix", name.lower()):
            parts.setdefault(_PART.sub("", name), []).append(name)
    if not parts:
        tensors = [name for name in names if fnmatch(name, conversion.TENSOR_FILES)]
        if not tensors or "config.json" not in names:
            raise InputError(
                f"{model} holds neither a GGUF file nor safetensors with a config.json. Other "
                f"formats can run code as they load, and are not read. {conversion.REMEDY}"
            )
        if (quantisation := (choice or "Q8_0").upper()) not in conversion.QUANTISATIONS:
            raise InputError(
                f"{model} holds safetensors, which convert to {listing(conversion.QUANTISATIONS)} "
                f"only. For {choice}, name a GGUF repository."
            )
        return [
            *tensors,
            *(name for name in conversion.SETTINGS_FILES if name in names),
        ], quantisation
    for wanted in [choice] if choice else [*_USUAL_QUANTISATIONS, None]:
        ending = rf"(?i)(^|[-_./]){re.escape(wanted)}(\.gguf)?$" if wanted else ""
        if len(found := [name for name in parts if re.search(ending, name)]) == 1:
            return parts[found[0]], None
    raise InputError(
        f"Choose one of the files of {model}: {listing(parts, most=30)}. Name a folder's by its "
        "path, and a repository's by its name or the end of it, as in local/OWNER/REPO:Q8_0."
    )


def _check_loadable(header: dict[str, Any], repository: str) -> None:
    """By what the hub has read from one GGUF file. A mirror may not say."""
    # "clip" is the file beside the model that reads images.
    if (architecture := header.get("architecture", "clip")) == "clip":
        return
    is_known = architecture in import_local("gguf").MODEL_ARCH_NAMES.values()
    if not (is_known and header.get("chat_template")):
        lack = "has no chat template" if is_known else "is unknown to this version of llama.cpp"
        raise InputError(
            f"{repository}, of the architecture {architecture!r}, {lack}. Name a chat model of "
            "another family, such as Llama, Qwen or Gemma. For a recent one, upgrade xllamacpp and "
            "gguf; to try it regardless, download its file and name that by its path."
        )


def _download(repository: str, revision: str | None, name: str, progress: bool | None) -> Path:
    def bar(**given: Any) -> Any:
        kept = {key: given[key] for key in ("total", "initial") if key in given}
        return progress_bar(progress, desc=name, unit="B", unit_scale=True, **kept)

    hub = import_local("huggingface_hub")
    with _errors_explained(repository):
        return Path(hub.hf_hub_download(repository, name, revision=revision, tqdm_class=bar))


@contextmanager
def _errors_explained(repository: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the hub's own, its HTTP library's, and a full disk
        status = getattr(getattr(error, "response", None), "status_code", None)
        remedy = (
            "Check its name and revision. For a private or gated model, accept its terms on its "
            "page and set HF_TOKEN."
            if status in (401, 403, 404)
            else "Check the connection, the free disk space, HF_ENDPOINT and HF_HUB_OFFLINE. Or "
            "download the model elsewhere, and name its folder or .gguf file."
        )
        reason = f"status {status}" if status else quoted(str(error).partition("\n")[0])
        raise ElicitationError(
            f"Cannot get {repository} from the Hugging Face hub: {reason}. {remedy}"
        ) from error
