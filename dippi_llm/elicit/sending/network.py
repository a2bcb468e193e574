"""The way out of this machine: certificates, proxies, and what a failed connection means."""

import os
import ssl
import sys
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import certifi
import truststore

from dippi_llm.elicit.wire.error_replies import proxy_wants_a_login
from dippi_llm.elicit.wire.faults import TimedOut, Transient, Unreachable, quoted
from dippi_llm.errors import ElicitationError, InputError

CONNECT_TIMEOUT = 15

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_CERTIFICATE_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


def certificates() -> ssl.SSLContext:
    """Trusts the system's store, and what the environment names or else certifi's list."""
    # Elsewhere OpenSSL's store is the system's, and truststore would reload it for each connection.
    context: ssl.SSLContext = (
        truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if sys.platform in ("darwin", "win32")
        else ssl.create_default_context()
    )
    named = {name: path for name in _CERTIFICATE_VARIABLES if (path := os.environ.get(name))}
    for name, path in (named or {"certifi": certifi.where()}).items():
        # OpenSSL takes a list of folders.
        is_folder = name == "SSL_CERT_DIR" or Path(path).is_dir()
        try:
            context.load_verify_locations(*((None, path) if is_folder else (path, None)))
        except OSError as error:
            raise InputError(
                f"{name} names {path!r}, from which no certificate can be read "
                f"({error.strerror}). Point it at a PEM file, or unset it."
            ) from None
    return context


def proxy_for(url: str) -> str | None:
    """Looked up once: aiohttp's own `trust_env` does it, and reads .netrc, for each request."""
    target = urlsplit(url)
    if target.hostname in _LOOPBACK or urllib.request.proxy_bypass(target.hostname or ""):
        return None
    proxies = urllib.request.getproxies()
    proxy = proxies.get(target.scheme) or proxies.get("all")
    if proxy and proxy.lower().startswith("socks"):
        raise InputError(
            "The environment (ALL_PROXY or HTTPS_PROXY) names a SOCKS proxy, which needs a client "
            'of your own: run pip install "httpx[socks]" and pass http_client=httpx.Client(). Or '
            "name an HTTP proxy, or list the server in NO_PROXY."
        )
    return proxy if proxy is None or "://" in proxy else f"http://{proxy}"


def connection_fault(error: BaseException, secrets: list[str]) -> Exception:
    """The fault for an error of aiohttp, httpx or httpx2, whose classes are known by name."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    said = str(error) or type(error).__name__
    detail = quoted(said, secrets)
    if kinds & {"ClientHttpProxyError", "ProxyError"}:
        if said.startswith("407"):
            return proxy_wants_a_login()
        return Unreachable(f"the proxy in HTTPS_PROXY does not pass the request on: {detail}")
    if "ClientProxyConnectionError" in kinds:
        return Unreachable(f"cannot connect to the proxy that the environment names: {detail}")
    if "ClientConnectorCertificateError" in kinds or "CERTIFICATE_VERIFY_FAILED" in said:
        return ElicitationError(
            f"The server's certificate is not trusted: {detail}. If your institution signs or "
            "inspects traffic, add its certificate to the system's store, or name its PEM file "
            "in SSL_CERT_FILE."
        )
    if kinds & {"ClientConnectorError", "ConnectionTimeoutError", "ConnectError", "ConnectTimeout"}:
        return Unreachable(f"cannot connect: {detail}")
    if kinds & {"TimeoutError", "TimeoutException"}:
        return TimedOut("the request timed out: raise timeout=, or lower concurrency=")
    return Transient(f"the connection dropped: {detail}")
