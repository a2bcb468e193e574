"""Which server answers, and which key it may be given."""

import base64
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from dippi_llm.elicit.settings import Settings
from dippi_llm.elicit.wire.dialect import Dialect
from dippi_llm.elicit.wire.request import Source
from dippi_llm.errors import InputError

# Sent in place of a key: some servers that check none still want the header.
NO_KEY = "none"

_SHORTEST_SECRET = 6
_OPENAI = "https://api.openai.com/v1"
_AZURE_DOMAINS = (".openai.azure.com", ".cognitiveservices.azure.com", ".services.ai.azure.com")
_DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Address:
    """What it takes to connect."""

    base_url: str = field(repr=False)
    api_key: str | None = field(repr=False)
    # Whether the OPENAI_... variables of the environment are meant for this server.
    is_configured_server: bool = False

    def headers(self) -> dict[str, str]:
        url = urlsplit(self.base_url)
        authorization = f"Bearer {self.api_key or NO_KEY}"
        if url.username:
            login = unquote(f"{url.username}:{url.password or ''}")
            authorization = f"Basic {base64.b64encode(login.encode()).decode()}"
        ambient = ambient_headers() if self.is_configured_server else {}
        return ambient | {"Authorization": authorization}

    def secrets(self, *others: str | None) -> list[str]:
        """What to blot out of a server's messages."""
        url = urlsplit(self.base_url)
        given = [self.api_key, unquote(url.password or ""), *dict(parse_qsl(url.query)).values()]
        return [each for each in (*given, *others) if each and len(each) >= _SHORTEST_SECRET]


def ambient_headers() -> dict[str, str]:
    """The headers that OpenAI's SDK takes from the environment."""
    lines = os.environ.get("OPENAI_CUSTOM_HEADERS", "").splitlines()
    pairs = [line.split(":", 1) for line in lines if ":" in line]
    pairs.append(["OpenAI-Organization", os.environ.get("OPENAI_ORG_ID", "")])
    pairs.append(["OpenAI-Project", os.environ.get("OPENAI_PROJECT_ID", "")])
    headers = {name.strip(): value.strip() for name, value in pairs if value.strip()}
    return {name: value for name, value in headers.items() if name.lower() != "authorization"}


class Remote:
    """A model on a server that someone else runs."""

    first_guess = Dialect()
    concurrency = 64
    timeout = 120.0

    def __init__(self, model: str, settings: Settings) -> None:
        self._settings = settings
        self._configured_url = os.environ.get("OPENAI_BASE_URL") or _OPENAI
        given = settings.base_url if settings.client is None else settings.client.base_url
        self._url = str(given or self._configured_url).strip()
        self.name = model
        self.source = Source(_origin(self._url) + urlsplit(self._url).path.rstrip("/"), model)

    def neutralised(self, message: str) -> str:
        return message

    @contextmanager
    def opened(self) -> Iterator[Address]:
        origin = _origin(self._url)
        is_openai = origin.startswith("https:") and origin.endswith(
            ("//api.openai.com", ".api.openai.com")
        )
        is_configured = is_openai or origin == _origin(self._configured_url)
        key = self._settings.api_key
        if not key and origin.startswith("https:") and origin.endswith(_AZURE_DOMAINS):
            key = os.environ.get("AZURE_OPENAI_API_KEY")
        if not key and is_configured:
            key = os.environ.get("OPENAI_API_KEY")
        if not key and is_openai and self._settings.client is None:
            raise InputError(
                f"The model {self.name!r} would be asked at OpenAI, which needs a key. Set "
                "OPENAI_API_KEY or pass api_key=; or give base_url= for another server, or "
                'model="local" to try things out without one.'
            )
        yield Address(self._url, _checked_key(key), is_configured)


def _checked_key(key: Any) -> str | None:
    if not key:
        return None
    # Left to the HTTP library, this fault would be reported with the key in the message.
    if not (isinstance(key, str) and key.isascii() and key.strip().isprintable()):
        raise InputError("The API key holds characters that no key has. Copy it again.")
    return key.strip()


def _origin(url: str) -> str:
    """The scheme, host and port, without credentials."""
    try:
        parts = urlsplit(url)
        if not parts.hostname:
            raise ValueError
        host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
        port = "" if parts.port in (None, _DEFAULT_PORTS[parts.scheme]) else f":{parts.port}"
    except (KeyError, ValueError):
        raise InputError(
            "base_url (or OPENAI_BASE_URL) must be a full address, such as "
            "http://localhost:8000/v1."
        ) from None
    return f"{parts.scheme}://{host}{port}"
