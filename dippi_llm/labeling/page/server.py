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

from dippi_llm.errors import DippiError, InputError, option, warn
from dippi_llm.labeling.page.links import Links
from dippi_llm.labeling.page.session import ACTIONS, Session
from dippi_llm.labeling.page.tasks import StaleError
from dippi_llm.labeling.sheets import write_labeled_table

LOOPBACK = "127.0.0.1"

_STATIC = {file.name: file for file in (files(__package__) / "static").iterdir()}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_FOR_THE_OWNER = ("overview", "results", "report", "labeled.csv", "revoke")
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
    """Listens from the moment that it is made: with no `port`, where it did last time."""

    def __init__(self, session: Session, host: str = LOOPBACK, port: int | None = None) -> None:
        self._session, self.secrets = session, Links(session.record, session.coders)
        last = session.record.setting("port") if port is None else None
        try:
            self._socket = _listening(host, port or last or 0)
        except InputError:
            if not last:
                raise
            self._socket = _listening(host, 0)
            warn(f"Port {last} is taken, perhaps by this study. The links below have another.")
        port = self._socket.getsockname()[1]
        session.record.replace_setting("port", port)
        name = socket.gethostname() if host in ("0.0.0.0", "::") else host
        self._names = {name.lower(), "localhost"}
        self._origin = f"http://{f'[{name}]' if ':' in name else name}:{port}"
        # A browser's command line is visible to other users, so it gets a link that works once.
        self._once: str | None = secrets.token_urlsafe(24)
        self.link_to_open = f"{self._origin}/{self._once}/"

    @property
    def links(self) -> dict[str, str]:
        return {one: f"{self._origin}/{self.secrets.of(one)}/" for one in self._session.coders}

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
        coders = self._session.coders
        coder = next((one for one in coders if _is_same(self.secrets.of(one), secret)), None)
        if not self._is_from_our_page(request):
            response = web.Response(status=403, text="This page answers only at its own address.")
        elif self._once and _is_same(self._once, secret):
            self._once, response = None, _redirect(self.secrets.of(coders[0]))
        elif coder is None:
            text = "This link is not valid, or no longer. Ask the study's owner for yours."
            response = web.Response(status=403, text=text)
        elif not slash:
            response = _redirect(secret)
        else:
            try:
                response = await self._answer(request, coder, name)
            except DippiError as error:
                status = 409 if isinstance(error, StaleError) else 400
                response = web.Response(status=status, text=str(error))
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
        if name in _FOR_THE_OWNER and coder != session.coders[0]:
            return web.Response(status=403, text=f"That is for {session.coders[0]} alone.")
        if request.method == "POST" and name in ACTIONS:
            session.act(coder, name, await _body(request))
            return web.json_response(session.view(coder))
        if request.method == "POST" and name == "revoke":
            self.secrets.revoke(other := (await _body(request)).get("coder"))
            return web.json_response({"link": self.links[str(other)]})
        if request.method != "GET":
            return web.Response(status=405)
        if name == "view":
            return web.json_response(session.view(coder))
        if name == "assignment":
            return web.json_response(session.for_page)
        if name == "answers":
            return web.json_response(session.answers(coder))
        if name in ("overview", "results"):
            work = session.overview if name == "overview" else session.results
            return web.json_response(await asyncio.to_thread(work))
        if file := _STATIC.get(name or "index.html"):
            kind = _TYPES[Path(file.name).suffix]
            return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8")
        if name not in ("report", "labeled.csv"):
            return web.Response(status=404)
        if not session.sampler.stop_reason(session.record.history()):
            return web.Response(status=403, text="That is offered once the labeling is finished.")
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


def _listening(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(
            f"Cannot serve the page at {host}, port {port}: {error.strerror or error}. Give an "
            f"address of this machine as {option('host')}, or a free port as {option('port')}."
        ) from error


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
