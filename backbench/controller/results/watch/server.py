"""Serves the live page, to this computer alone."""

from __future__ import annotations

import asyncio
import errno
import json
import socket
import time
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, RequestHandler

from backbench.common.errors import InputError
from backbench.controller.results.watch.follower import Follower
from backbench.controller.results.watch.page import TEMPLATES, page_state

USUAL_PORT = 8915
_ADDRESS = "127.0.0.1"
# Any other name may be a web site's, pointed at this computer. The port is free, for an SSH tunnel's sake.
_HOSTS = (_ADDRESS, "localhost")
_REST_S = 0.15
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class _State:
    """All viewers share one look, so that many cost no more than one."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._text = ""
        self._fresh_until_s = 0.0

    def __call__(self) -> str:
        if time.monotonic() >= self._fresh_until_s:
            try:
                self._text = json.dumps(page_state(self._follower.look()))
            except InputError as error:
                self._text = json.dumps({"error": str(error)})
            self._fresh_until_s = time.monotonic() + _REST_S
        return self._text


class _Guarded(RequestHandler):
    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        if "Host" not in self.request.headers or self.request.host_name not in _HOSTS:
            self.send_error(403)


class _Missing(_Guarded):
    def get(self) -> None:
        self.send_error(404)


class _Content(_Guarded):
    def initialize(self, kind: str, read: Callable[[], str | bytes]) -> None:
        self._kind, self._read = kind, read

    def get(self) -> None:
        self.set_header("Content-Type", f"{self._kind}; charset=utf-8")
        self.write(self._read())


def _application(follower: Follower) -> Application:
    contents = {
        "/": ("text/html", TEMPLATES.get_template("watch.html").render),
        "/state": ("application/json", _State(follower)),
        r"/watch\.js": ("text/javascript", (files(__package__) / "watch.js").read_bytes),
        r"/plotly\.js": ("text/javascript", (files("plotly") / "package_data/plotly.min.js").read_bytes),
    }
    return Application(
        [(path, _Content, {"kind": kind, "read": read}) for path, (kind, read) in contents.items()],
        default_handler_class=_Missing,
        log_function=lambda _: None,
    )


def _listen(port: int) -> list[socket.socket]:
    try:
        return bind_sockets(port, _ADDRESS)
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise InputError(f"port {port}: {cause}; choose another --port, or 0 for any free one") from None


def serve(run: Path, port: int | None, announce: Callable[[str], None]) -> None:
    """Announce the page's address, and serve until interrupted. Without a port, prefer the usual one."""
    application = _application(Follower(run))
    try:
        sockets = _listen(USUAL_PORT if port is None else port)
    except InputError:
        if port is not None:
            raise
        sockets = _listen(0)

    async def listen() -> None:
        HTTPServer(application, max_body_size=1024).add_sockets(sockets)
        announce(f"http://{_ADDRESS}:{sockets[0].getsockname()[1]}/")
        await asyncio.Event().wait()

    asyncio.run(listen())
