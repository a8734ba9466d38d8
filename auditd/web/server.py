"""The HTTP server.

It has a thread and a loop of its own, so all that a client can take from the audit is the
interpreter's lock. Bodies are therefore rendered once for each state of the cache, in small
pieces, and the thread sleeps whenever it has had more than its share of a core.
"""

import asyncio
import contextlib
import errno
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

from aiohttp import web

from auditd.errors import InputError
from auditd.web import metrics
from auditd.web.cache import Snapshot, StatusCache
from auditd.web.page import overview

# Far more than scrapers and browsers need. One more evicts an old one, so that idle connections
# cannot lock a scraper out.
MAX_CONNECTIONS = 256
# No route takes a body, so this is room for headers, with a sign-on proxy's cookies.
MAX_REQUEST = 32 << 10
# Seconds for a request to arrive, and then for its answer to be read. Prometheus gives up at 10.
REQUEST_SECONDS = 5.0
ANSWER_SECONDS = 30.0
# The thread's share of one core, and the seconds of it that may be saved up. Savings are small,
# because the audit waits up to 5 ms for the lock after each system call while they are spent.
CPU_SHARE = 0.2
_SAVED_SECONDS = 0.02
# Bytes written at a time, so that a slow reader holds no copy of a whole body.
_CHUNK = 64 << 10

_Render = Callable[[Snapshot], Iterator[bytes]]

_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"
_FILES = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/page.css": ("page.css", "text/css; charset=utf-8"),
    "/page.js": ("page.js", "text/javascript; charset=utf-8"),
}
_RENDERED: dict[str, tuple[_Render, str]] = {
    "/metrics": (metrics.render, metrics.CONTENT_TYPE),
    "/status": (Snapshot.status, _JSON),
    "/overview": (overview.render, _JSON),
}
_HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "Server": "bus-auditd",
    "X-Content-Type-Options": "nosniff",
}
_MENDS = {
    errno.EADDRINUSE: "stop what is using the port, or choose another",
    errno.EACCES: "choose a port above 1023",
}


def _listen(host: str, port: int, setting: str) -> socket.socket:
    mend = "use an address of this machine, such as 127.0.0.1"
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # A name with both kinds of address gets IPv4, which every client tries.
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(address, family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        mend = _MENDS.get(error.errno or 0, mend)
    except ValueError as error:  # a name that cannot be encoded, or no IPv6
        cause = str(error)
    raise InputError(f"{setting}: cannot listen on {_address(host, port)}: {cause}; {mend}")


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Pacer:
    """Holds the thread that calls it to CPU_SHARE of a core."""

    def __init__(
        self,
        sleep: Callable[[float], object],
        clock: Callable[[], float] = time.monotonic,
        cpu: Callable[[], float] = time.thread_time,
    ) -> None:
        self._sleep, self._clock, self._cpu = sleep, clock, cpu
        self._saved, self._then, self._used = _SAVED_SECONDS, clock(), cpu()

    def __call__(self) -> None:
        now, used = self._clock(), self._cpu()
        earned = (now - self._then) * CPU_SHARE
        self._saved = min(_SAVED_SECONDS, self._saved + earned) - (used - self._used)
        self._then, self._used = now, used
        if self._saved < 0:
            self._sleep(-self._saved / CPU_SHARE)


class _Body:
    """One route's body, which all requests share until the cache changes."""

    def __init__(self, cache: StatusCache, render: _Render, pace: Pacer) -> None:
        self._cache, self._render, self._pace = cache, render, pace
        self._edition: object = None
        self._task: asyncio.Task[bytes] | None = None

    async def get(self) -> bytes:
        edition = self._cache.edition
        if self._task is None or (self._task.done() and edition != self._edition):
            self._edition, self._task = edition, asyncio.create_task(self._make())
        return await asyncio.shield(self._task)

    async def _make(self) -> bytes:
        pieces = []
        for piece in self._render(self._cache.snapshot()):
            pieces.append(piece)
            self._pace()
            await asyncio.sleep(0)
        return b"".join(pieces)


class _Connection(asyncio.Protocol):
    """Stands between a socket and aiohttp, and holds the client to the limits."""

    def __init__(self, inner: asyncio.Protocol, peers: list["_Connection"], pace: Pacer) -> None:
        self._inner, self._peers, self._pace = inner, peers, pace
        self._received = 0
        self.asked = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._timer = asyncio.get_running_loop().call_later(REQUEST_SECONDS, self.drop)
        if len(self._peers) >= MAX_CONNECTIONS:
            min(self._peers, key=lambda peer: peer.asked).drop()
        self._peers.append(self)
        self._inner.connection_made(transport)
        self._pace()

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > MAX_REQUEST:
            self.drop()
        else:
            self._inner.data_received(data)
        self._pace()

    def begin_answer(self) -> None:
        self.asked = True
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(ANSWER_SECONDS, self.drop)

    def drop(self) -> None:
        self._forget()
        self._transport.abort()

    def _forget(self) -> None:
        self._timer.cancel()
        if self in self._peers:
            self._peers.remove(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        self._inner.connection_lost(exc)

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()


class HttpServer:
    url: str

    def __init__(self, host: str, port: int, cache: StatusCache, setting: str) -> None:
        """Listen at once, on a thread of its own. Raises InputError that starts with `setting`."""
        page = resources.files("auditd.web.page")
        self._files = {
            path: (page.joinpath(name).read_bytes(), kind) for path, (name, kind) in _FILES.items()
        }
        self._cache = cache
        self._failure: BaseException | None = None
        self._socket = _listen(host, port, setting)
        self.url = f"http://{_address(host, self._socket.getsockname()[1])}"
        self._loop = asyncio.new_event_loop()
        # One wakes the loop, and the other ends a pause of the whole thread.
        self._stop, self._closing = asyncio.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="http", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Returns within 0.2 s."""
        self._closing.set()
        with contextlib.suppress(RuntimeError):  # it is closed already
            self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(0.2)

    def _run(self) -> None:
        with self._socket, asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            self._loop.set_exception_handler(self._on_loop_error)
            runner.run(self._serve())
        if self._failure is not None:
            raise self._failure

    def _fail(self, error: BaseException) -> None:
        """End the thread with this error, which ends the daemon."""
        self._failure = self._failure or error
        self._stop.set()

    def _on_loop_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # Trouble with one connection ends only that, or else a client could end the audit.
        if "exception" not in context or context.keys() & {"socket", "transport", "protocol"}:
            loop.default_exception_handler(context)
        else:
            self._fail(context["exception"])

    async def _serve(self) -> None:
        self._pace = Pacer(self._closing.wait)
        self._bodies = {
            path: (_Body(self._cache, render, self._pace), kind)
            for path, (render, kind) in _RENDERED.items()
        }
        # aiohttp logs a traceback for each malformed request, which would let clients fill a disk.
        silent = logging.Logger("http")
        silent.disabled = True
        handlers = web.Server(
            self._answer,
            handler_cancellation=True,
            logger=silent,
            access_log=None,
            auto_decompress=False,
            lingering_time=0,
            max_field_size=MAX_REQUEST,
        )
        peers: list[_Connection] = []
        server = await self._loop.create_server(
            lambda: _Connection(handlers(), peers, self._pace), sock=self._socket
        )
        await self._stop.wait()
        server.close()
        for peer in peers.copy():
            peer.drop()

    async def _route(self, method: str, path: str) -> tuple[int, bytes, str]:
        if method not in ("GET", "HEAD"):
            return 405, b"bus-auditd is read-only\n", _TEXT
        if path == "/healthz":
            if self._cache.stale:
                return 503, b"reports have stopped\n", _TEXT
            if self._cache.cut_off:
                return 503, b"cut off from its cluster\n", _TEXT
            return 200, b"ok\n", _TEXT
        if path in self._files:
            return 200, *self._files[path]
        if path in self._bodies:
            body, kind = self._bodies[path]
            try:
                return 200, await body.get(), kind
            except Exception as error:  # aiohttp would answer 500 each time, and tell nobody
                self._fail(error)
                raise
        return 404, b"not found; try /, /status, /metrics or /healthz\n", _TEXT

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.transport.get_protocol() if request.transport else None
        if isinstance(connection, _Connection):
            connection.begin_answer()
        code, body, kind = await self._route(request.method, request.path)
        response = web.StreamResponse(status=code, headers=_HEADERS | {"Content-Type": kind})
        response.content_length = len(body)
        response.force_close()  # one request a connection, so its limits are those of a request
        await response.prepare(request)
        if request.method != "HEAD":
            for start in range(0, len(body), _CHUNK):
                await response.write(body[start : start + _CHUNK])
                self._pace()
        return response
