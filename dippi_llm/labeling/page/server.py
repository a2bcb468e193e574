"""The page's server. Each coder's link holds a secret, without which nothing is answered."""

import asyncio
import ipaddress
import secrets
import socket
import sys
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from dippi_llm.errors import DippiError, InputError, option
from dippi_llm.labeling.page.session import Session
from dippi_llm.labeling.sheets import write_labeled_table

LOOPBACK = "127.0.0.1"

_FILES = {
    "": "text/html",
    "page.css": "text/css",
    "page.js": "text/javascript",
    "progress.js": "text/javascript",
}
_ACTIONS = ("label", "skip", "undo", "settle", "finish")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_FOR_THE_REPORT = {
    "Content-Security-Policy": "sandbox; default-src 'none'; style-src 'unsafe-inline'; "
    "img-src data:"
}
# Python's usual 5 ms, at each of a request's waits, would add up while a refit runs.
_SWITCH_SECONDS = 2e-4


class Server:
    """Listens from the moment that it is made. `links` has one for each coder."""

    def __init__(self, session: Session, host: str = LOOPBACK, port: int = 0) -> None:
        self._session = session
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._socket = socket.create_server((host, port), family=family)
        except OSError as error:
            raise InputError(
                f"Cannot serve the page at {host}, port {port}: {error.strerror or error}. Give "
                f"an address of this machine as {option('host')}, or a free port as "
                f"{option('port')}."
            ) from error
        name = socket.gethostname() if host in ("0.0.0.0", "::") else host
        self._names = {name.lower(), "localhost"}
        origin = f"http://{f'[{name}]' if ':' in name else name}:{self._socket.getsockname()[1]}"
        self._secrets = {coder: secrets.token_urlsafe(24) for coder in session.coders}
        self.links = {coder: f"{origin}/{secret}/" for coder, secret in self._secrets.items()}
        # A browser's command line is visible to other users, so it gets a link that works once.
        self._once: str | None = secrets.token_urlsafe(24)
        self.link_to_open = f"{origin}/{self._once}/"

    def run(self) -> None:
        """Until Ctrl-C."""
        usual = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        try:
            with suppress(KeyboardInterrupt):
                asyncio.run(self.serve(asyncio.Event().wait))
        finally:
            sys.setswitchinterval(usual)

    async def serve(self, until: Callable[[], Awaitable[object]]) -> None:
        runner = web.ServerRunner(web.Server(self._guarded, access_log=None), shutdown_timeout=1)
        await runner.setup()
        try:
            await web.SockSite(runner, self._socket).start()
            await until()
        finally:
            self._session.sampler.close()
            await runner.cleanup()

    async def _guarded(self, request: web.BaseRequest) -> web.StreamResponse:
        secret, slash, name = request.path.removeprefix("/").partition("/")
        coder = next((c for c, own in self._secrets.items() if _is_same(own, secret)), None)
        if not self._is_from_our_page(request):
            response = web.Response(status=403, text="This page answers only at its own address.")
        elif self._once and _is_same(self._once, secret):
            self._once, response = None, _redirect(self._secrets[self._session.coders[0]])
        elif coder is None:
            text = (
                "This link is not valid. Use the one that dippi label printed when it last began."
            )
            response = web.Response(status=403, text=text)
        elif not slash:
            response = _redirect(secret)
        else:
            try:
                response = await self._answer(request, coder, name)
            except DippiError as error:
                response = web.Response(status=400, text=str(error))
        for header, value in _HEADERS.items():
            response.headers.setdefault(header, value)
        return response

    def _is_from_our_page(self, request: web.BaseRequest) -> bool:
        """Another site can point its own name at this machine, but it cannot pose as an address."""
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if name not in self._names:
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return origin in (None, f"http://{host}")

    async def _answer(self, request: web.BaseRequest, coder: str, name: str) -> web.Response:
        session = self._session
        if request.method == "POST" and name in _ACTIONS:
            session.act(coder, name, await _body(request))
            return web.json_response(session.view(coder))
        if request.method != "GET":
            return web.Response(status=405)
        if name == "view":
            return web.json_response(session.view(coder))
        if name == "assignment":
            return web.json_response(session.task.for_page())
        if name in _FILES:
            body = (files(__package__) / "static" / (name or "index.html")).read_bytes()
            return web.Response(body=body, content_type=_FILES[name], charset="utf-8")
        if name not in ("report", "labeled.csv"):
            return web.Response(status=404)
        if not session.may_see_results(coder):
            text = f"The results are shown to {session.coders[0]}, once the labeling is finished."
            return web.Response(status=403, text=text)
        return await asyncio.to_thread(self._report if name == "report" else self._table)

    def _report(self) -> web.Response:
        result = self._session.labeling.result()
        try:
            page = result.to_html()
        except DippiError as error:
            # Without the extra 'report' there is still the text.
            return web.Response(text=f"{result.summary()}\n\n{error}")
        return web.Response(text=page, content_type="text/html", headers=_FOR_THE_REPORT)

    def _table(self) -> web.Response:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "labeled.csv"
            write_labeled_table(self._session.labeling, path)
            headers = {"Content-Disposition": "attachment"}
            return web.Response(body=path.read_bytes(), content_type="text/csv", headers=headers)


def _is_same(secret: str, given: str) -> bool:
    return secrets.compare_digest(secret.encode(), given.encode(errors="replace"))


def _redirect(secret: str) -> web.Response:
    return web.Response(status=303, headers={"Location": f"/{secret}/"})


async def _body(request: web.BaseRequest) -> dict[str, object]:
    # Another site's form cannot send this type without the browser asking us first.
    if request.content_type == "application/json":
        with suppress(ValueError):
            if isinstance(body := await request.json(), dict):
                return body
    raise InputError("The request must be a JSON object.")
