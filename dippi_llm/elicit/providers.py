"""Which server answers, and which key it may be given."""

import base64
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

from dippi_llm.elicit.chat import Source
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.errors import InputError, either, listing, option


class Provider(NamedTuple):
    url: str
    # The environment variables that may hold its key; none for a server on one's own machine.
    key_variables: tuple[str, ...] = ()


PROVIDERS = {
    "openai": Provider("https://api.openai.com/v1", ("OPENAI_API_KEY",)),
    "anthropic": Provider("https://api.anthropic.com/v1", ("ANTHROPIC_API_KEY",)),
    "cerebras": Provider("https://api.cerebras.ai/v1", ("CEREBRAS_API_KEY",)),
    "deepseek": Provider("https://api.deepseek.com/v1", ("DEEPSEEK_API_KEY",)),
    "fireworks": Provider("https://api.fireworks.ai/inference/v1", ("FIREWORKS_API_KEY",)),
    "gemini": Provider(
        "https://generativelanguage.googleapis.com/v1beta/openai",
        ("GEMINI_API_KEY", "GOOGLE_API_KEY"),
    ),
    "groq": Provider("https://api.groq.com/openai/v1", ("GROQ_API_KEY",)),
    "mistral": Provider("https://api.mistral.ai/v1", ("MISTRAL_API_KEY",)),
    "openrouter": Provider("https://openrouter.ai/api/v1", ("OPENROUTER_API_KEY",)),
    "together": Provider("https://api.together.ai/v1", ("TOGETHER_API_KEY",)),
    "xai": Provider("https://api.x.ai/v1", ("XAI_API_KEY",)),
    "ollama": Provider("http://localhost:11434/v1"),
    "lmstudio": Provider("http://localhost:1234/v1"),
}


# Sent in place of a key: some servers that check none still want the header.
NO_KEY = "none"

_SHORTEST_SECRET = 6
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


class Endpoint(ABC):
    """A model, and the place where it answers."""

    # As the user is shown it.
    name: str
    # As the cache knows it.
    source: Source
    # Where the probe starts.
    default_dialect: Dialect
    concurrency: int
    timeout: float

    @abstractmethod
    def opened(self) -> AbstractContextManager[Address | None]:
        """Finds the key or loads the model. None if each worker of a cluster serves it itself."""

    @abstractmethod
    def description(self) -> dict[str, str]:
        """The lines that a check prints about it."""

    def provenance(self) -> dict[str, Any]:
        return {"model": self.name, "server": self.source.server}

    @staticmethod
    def escape(message: str) -> str:
        """`message`, with nothing in it that the model would take for a control token."""
        return message


class RemoteEndpoint(Endpoint):
    """A model on a server that someone else runs."""

    default_dialect = Dialect()
    concurrency = 64
    timeout = 120.0

    def __init__(self, model: str, base_url: str | None, api_key: str | None, client: Any) -> None:
        self._api_key, self._has_client = api_key, client is not None
        self._configured_url = os.environ.get("OPENAI_BASE_URL")
        given = base_url if client is None else client.base_url
        url = str(given or self._configured_url or "").strip()
        prefix, _, rest = model.partition("/")
        # At a named server a slash is part of the model's name, as it is at OpenRouter.
        if not url and rest and prefix in PROVIDERS:
            url, model = prefix, rest
        provider = PROVIDERS.get(url.lower() or "openai")
        self.url, self._is_named = provider.url if provider else url, provider is not None
        self.name = model
        self.source = Source(_origin(self.url) + urlsplit(self.url).path.rstrip("/"), model)

    def description(self) -> dict[str, str]:
        source = self._key_source()
        return {"Server": self.source.server, "Key": f"from {source}" if source else "none"}

    @contextmanager
    def opened(self) -> Iterator[Address]:
        source, variables = self._key_source(), self._own_variables()
        key = self._api_key or os.environ.get(source or "")
        if not source and variables and (self._is_named or "OPENAI_API_KEY" in variables):
            raise InputError(
                f"The model {self.name!r} would be asked at {self.source.server}, which needs a "
                f"key. Set {variables[0]} or pass {option('api_key')}. Or name another provider, "
                f'as in "gemini/MODEL", or a server with {option("base_url")}; or try things out '
                + either('with model="local".', "with --model local.")
            )
        yield Address(self.url, _checked_key(key), "OPENAI_API_KEY" in self._key_variables())

    def _key_source(self) -> str | None:
        if self._api_key or self._has_client:
            return "the caller"
        return next((name for name in self._key_variables() if os.environ.get(name)), None)

    def _own_variables(self) -> tuple[str, ...]:
        """Those of the well-known provider at this very address."""
        origin = _origin(self.url)
        if origin.startswith("https:") and origin.endswith(".api.openai.com"):
            return PROVIDERS["openai"].key_variables
        own = (each.key_variables for each in PROVIDERS.values() if _origin(each.url) == origin)
        return next(own, ())

    def _key_variables(self) -> list[str]:
        origin, names = _origin(self.url), list(self._own_variables())
        if origin.startswith("https:") and origin.endswith(_AZURE_DOMAINS):
            names.append("AZURE_OPENAI_API_KEY")
        if self._configured_url and origin == _origin(self._configured_url):
            names.append("OPENAI_API_KEY")
        return names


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
            f"{option('base_url')} (or OPENAI_BASE_URL) must be a full address, such as "
            f"http://localhost:8000/v1, or one of the names {listing(PROVIDERS, most=20)}."
        ) from None
    return f"{parts.scheme}://{host}{port}"
