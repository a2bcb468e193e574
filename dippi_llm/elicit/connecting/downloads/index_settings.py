"""Where pip and uv are told to look for packages, read without needing either of them."""

import configparser
import os
import sys
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import platformdirs

_PUBLIC_INDEX = "https://pypi.org/simple"


@dataclass(frozen=True)
class IndexSettings:
    indexes: list[str]
    find_links: list[str]
    trusted_hosts: list[str]
    certificate: str | None
    client_certificate: str | None
    proxy: str | None


def index_settings() -> IndexSettings:
    pip, uv = _pip_settings(), _uv_settings()

    def every(name: str) -> list[str]:
        return list(dict.fromkeys(f"{pip.get(name, '')} {uv.get(name, '')}".split()))

    indexes = [*(every("index-url") or [_PUBLIC_INDEX]), *every("extra-index-url")]
    is_offline = any(flag.lower() in ("1", "true", "yes", "on") for flag in every("no-index"))
    return IndexSettings(
        indexes=[] if is_offline else indexes,
        find_links=every("find-links"),
        trusted_hosts=every("trusted-host"),
        certificate=pip.get("cert") or os.environ.get("REQUESTS_CA_BUNDLE"),
        client_certificate=pip.get("client-cert") or os.environ.get("SSL_CLIENT_CERT"),
        proxy=pip.get("proxy"),
    )


def _pip_settings() -> dict[str, str]:
    parser = configparser.RawConfigParser(strict=False)
    for path in _pip_files():
        # pip itself complains about a broken file; here it only costs a place to look.
        with suppress(configparser.Error, UnicodeError):
            parser.read(path, encoding="utf-8")
    sections = (name for name in ("global", "install", "download") if parser.has_section(name))
    pairs = [pair for section in sections for pair in parser.items(section)]
    pairs += [(name[4:], value) for name, value in os.environ.items() if name.startswith("PIP_")]
    return {name.lower().replace("_", "-"): value for name, value in pairs if value}


def _pip_files() -> list[Path]:
    """From the weakest to the strongest."""
    chosen = os.environ.get("PIP_CONFIG_FILE")
    if chosen == os.devnull:
        return []
    dirs = platformdirs.PlatformDirs("pip", appauthor=False, roaming=True, multipath=True)
    folders = [*map(Path, dirs.site_config_dir.split(os.pathsep)), Path("/etc")]
    if not (chosen and Path(chosen).exists()):
        home = Path.home()
        folders += [home / ".pip", home / "pip", home / ".config/pip", dirs.user_config_path]
    name = "pip.ini" if os.name == "nt" else "pip.conf"
    files = [folder / name for folder in (*folders, Path(sys.prefix))]
    return [*files, Path(chosen)] if chosen else files


def _uv_settings() -> dict[str, str]:
    """uv's settings under pip's names."""
    settings: dict[str, str] = {}
    for path in _uv_files():
        with suppress(OSError, ValueError, LookupError, TypeError):
            settings |= _uv_file_settings(tomllib.loads(path.read_text(encoding="utf-8")))
    env = os.environ.get
    # An entry of UV_INDEX may be written name=url.
    named = [entry.split("=", 1)[-1] for entry in env("UV_INDEX", "").split()]
    variables = {
        "index-url": env("UV_DEFAULT_INDEX") or env("UV_INDEX_URL"),
        "extra-index-url": " ".join([*named, *env("UV_EXTRA_INDEX_URL", "").split()]),
        "find-links": env("UV_FIND_LINKS", "").replace(",", " "),
        "trusted-host": env("UV_INSECURE_HOST"),
        "no-index": env("UV_OFFLINE"),
    }
    return settings | {name: value for name, value in variables.items() if value}


def _uv_files() -> list[Path]:
    if chosen := os.environ.get("UV_CONFIG_FILE"):
        return [Path(chosen)]
    if os.environ.get("UV_NO_CONFIG"):
        return []
    user = os.environ.get("XDG_CONFIG_HOME") or os.environ.get("APPDATA") or Path.home() / ".config"
    return [Path("/etc/uv/uv.toml"), Path(user) / "uv/uv.toml"]


def _uv_file_settings(table: dict[str, Any]) -> dict[str, str]:
    keys = table | table.get("pip", {})
    indexes = keys.get("index", [])
    lists = {
        "index-url": [i["url"] for i in indexes if i.get("default")] or [keys.get("index-url", "")],
        "extra-index-url": [i["url"] for i in indexes] + keys.get("extra-index-url", []),
        "find-links": keys.get("find-links", []),
    }
    return {name: " ".join(values) for name, values in lists.items() if any(values)}
