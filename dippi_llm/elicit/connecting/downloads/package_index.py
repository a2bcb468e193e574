"""Downloading one known wheel from wherever the user's installer would."""

import hashlib
import netrc
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from html.parser import HTMLParser
from pathlib import Path
from typing import IO
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

import httpx
import tenacity

from dippi_llm.elicit.connecting.downloads.index_settings import IndexSettings, index_settings
from dippi_llm.elicit.progress import progress_bar
from dippi_llm.elicit.wire.faults import quoted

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
