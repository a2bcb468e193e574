"""Downloading one known wheel from wherever pip or uv would, without needing either."""

import configparser
import hashlib
import netrc
import os
import ssl
import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from html.parser import HTMLParser
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

import httpx
import platformdirs
import tenacity

from dippi_llm.elicit.failures import quoted
from dippi_llm.elicit.runtime import progress_bar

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


_TIMEOUT = httpx.Timeout(120, connect=15)


class WheelNotFound(Exception):
    pass


def download_wheel(name: str, sha256: str, file: IO[bytes], *, progress: bool | None) -> None:
    """Fill `file` with the wheel from the first place that has it with the right hash."""
    settings = index_settings()
    project = name.partition("-")[0].replace("_", "-")
    pages = [*settings.find_links, *(f"{url.rstrip('/')}/{project}/" for url in settings.indexes)]
    complaints = []
    # Folders first: they cost no download.
    for page in sorted(pages, key=_is_remote):
        try:
            if not _copy_from(page, name, file, settings, progress):
                continue
            file.seek(0)
            if hashlib.sha256(file.read()).hexdigest() == sha256:
                return
            complaint = "its copy has the wrong SHA-256"
        except httpx.HTTPStatusError as error:
            complaint = f"status {error.response.status_code}"
        except (httpx.HTTPError, httpx.InvalidURL, ssl.SSLError, FileNotFoundError) as error:
            complaint = type(error).__name__ + f" {error}".rstrip()
        complaints.append(quoted(f"{page.partition('?')[0]}: {complaint}"))
    raise WheelNotFound("; ".join(complaints) or "no configured package index lists it")


@tenacity.retry(
    retry=tenacity.retry_if_exception(
        lambda error: (
            isinstance(error, httpx.ReadError | httpx.ReadTimeout | httpx.RemoteProtocolError)
            or (isinstance(error, httpx.HTTPStatusError) and error.response.is_server_error)
        )
    ),
    stop=tenacity.stop_after_attempt(3),
    wait=tenacity.wait_random_exponential(0.5),
    reraise=True,
)
def _copy_from(
    page: str, name: str, file: IO[bytes], settings: IndexSettings, progress: bool | None
) -> bool:
    url = _link_to(name, page, settings)
    if url is None:
        return False
    file.seek(0)
    file.truncate()
    if not _is_remote(url):
        file.write(_as_path(url).read_bytes())
        return True
    with _response(url, page, settings) as response:
        size = int(response.headers.get("content-length", 0)) or None
        with progress_bar(progress, desc=name, total=size, unit="B", unit_scale=True) as bar:
            for chunk in response.iter_bytes():
                bar.update(file.write(chunk))
    return True


def _link_to(name: str, page: str, settings: IndexSettings) -> str | None:
    if _is_remote(page):
        with _response(page, page, settings) as response:
            response.read()
            base, html = str(response.url), response.text
    else:
        path = _as_path(page).absolute()
        if (path / name).is_file():
            return (path / name).as_uri()
        listing = path / "index.html" if path.is_dir() else path
        if not listing.is_file():
            return None
        base, html = listing.as_uri(), listing.read_text(encoding="utf-8", errors="replace")
    links = _Links()
    links.feed(html)
    urls = (urljoin(base, target) for target in links.targets)
    return next((url for url in urls if unquote(urlsplit(url).path).endswith(f"/{name}")), None)


@contextmanager
def _response(url: str, page: str, settings: IndexSettings) -> Iterator[httpx.Response]:
    with (
        httpx.Client(
            verify=_verification(url, settings),
            auth=_credentials(url, page),
            proxy=settings.proxy,
            timeout=_TIMEOUT,
            follow_redirects=True,
        ) as client,
        client.stream("GET", url, headers={"Accept": "text/html, */*;q=0.1"}) as response,
    ):
        yield response.raise_for_status()


def _verification(url: str, settings: IndexSettings) -> ssl.SSLContext | bool:
    parts = urlsplit(url)
    if {parts.hostname, f"{parts.hostname}:{parts.port}"} & set(settings.trusted_hosts):
        return False  # the hash still vouches for the wheel
    context = httpx.create_ssl_context()
    context.load_default_certs()
    if settings.certificate:
        bundle = Path(settings.certificate).expanduser()
        context.load_verify_locations(*((None, bundle) if bundle.is_dir() else (bundle,)))
    if settings.client_certificate:
        context.load_cert_chain(Path(settings.client_certificate).expanduser())
    return context


def _credentials(url: str, page: str) -> httpx.Auth | None:
    """The index's own credentials for its own host, or else those in .netrc."""
    target, index = httpx.URL(url), httpx.URL(page)
    if index.userinfo and (target.scheme, target.netloc) == (index.scheme, index.netloc):
        return httpx.BasicAuth(index.username, index.password)
    with suppress(OSError, netrc.NetrcParseError):
        return None if target.userinfo else httpx.NetRCAuth()
    return None


def _is_remote(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def _as_path(location: str) -> Path:
    is_url = location.startswith("file:")
    return Path(url2pathname(urlsplit(location).path) if is_url else location).expanduser()


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.targets: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (target := dict(attrs).get("href")):
            self.targets.append(target)
