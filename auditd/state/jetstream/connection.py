"""The connection to NATS, which moves to another server when its own dies or stalls.

The client's own reconnection waits for a stalled server to read what was sent to it, so each
connection here is a new client.
"""

import asyncio
import contextlib
import logging
import os
import random
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.errors import APIError, NoStreamResponseError, ServiceUnavailableError

from auditd.config import Settings
from auditd.config.cluster import MAX_SERVERS, shown
from auditd.errors import InputError
from auditd.protocol.keyfile import Credentials
from auditd.state.jetstream.cipher import Cipher
from auditd.state.jetstream.options import client_options

# A server that takes longer to answer is left. With the pause, that is well inside a lease.
_PATIENCE, _PING_PAUSE = 1.5, 0.25
_RETRY = 0.2
# For an answer from JetStream. After it, the request is made again.
_REQUEST_SECONDS = 2.0
# A message has this much data, or less if the server says so. Headers and encryption take the rest.
_MAX_PART, _OVERHEAD = 256 << 10, 1 << 10
# How long a command waits for a server and a quorum. An election takes up to 9 s.
COMMAND_SECONDS = 15.0
_NO_QUORUM = "NATS JetStream does not answer; it has no quorum, or is not enabled"

_T = TypeVar("_T")

# The client starts TLS in a way that makes asyncio warn whenever a server hangs up.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received" not in str(record.msg))


class Unavailable(Exception):
    """NATS cannot do this now. Whether a write was made is not known."""

    def __init__(self, reason: str, code: int | None = None) -> None:
        super().__init__(reason)
        self.code = code  # JetStream's, if it has answered


class Connection:
    def __init__(self, settings: Settings, credentials: Credentials) -> None:
        assert settings.cluster is not None
        self.settings, self.cluster, self.cipher = settings, settings.cluster, Cipher(credentials)
        self.prefix = f"bus-auditd.{self.cluster.name}"
        self.problem: str | None = "NATS has not been reached yet"
        self.tried = asyncio.Event()  # it has connected, or failed at each server
        self.part_size = _MAX_PART
        self._options = client_options(settings)
        self._servers = random.sample(self.cluster.nats, len(self.cluster.nats))
        self._subscriptions: dict[str, Callable[[Msg], Awaitable[None]]] = {}
        self._client: Client | None = None
        self._ever_connected = False
        self._closing: set[asyncio.Task[None]] = set()

    def subscribe(self, subject: str, take: Callable[[Msg], Awaitable[None]]) -> None:
        """Before it runs."""
        self._subscriptions[subject] = take

    async def run(self) -> None:
        """Raises InputError if the servers refuse its settings before any has accepted them."""
        refusals = 0
        while True:
            for _ in range(len(self._servers)):
                self._servers.append(url := self._servers.pop(0))
                client, errors = Client(), list[Exception]()
                try:
                    await self._use(client, url, errors)
                except (OSError, nats.errors.Error, ValueError) as error:
                    _stop_if_cancelled()
                    cause = errors[-1] if errors else error
                    refusals += (refused := _is_refusal(cause))
                    what = "signing in to NATS fails" if refused else "NATS cannot be reached"
                    self.problem = f"{what} at {shown(url)}: {_cause(cause)}"
                finally:
                    self._client = None
                    self._closing.add(closing := asyncio.create_task(_close(client)))
                    closing.add_done_callback(self._closing.discard)
                if refusals >= len(self._servers) and not self._ever_connected:
                    raise InputError(f"{self.settings.where('cluster')}: {self.problem}")
            self.tried.set()
            await asyncio.sleep(_RETRY)
            with contextlib.suppress(InputError):  # a file is being replaced
                self._options = client_options(self.settings)

    async def _use(self, client: Client, url: str, errors: list[Exception]) -> None:
        """Until it fails."""

        async def note(error: Exception) -> None:
            errors[:] = [error]
            if self._client is client and "permissions violation" in str(error).lower():
                self.problem = f"NATS refuses this user: {_cause(error)}"

        options: dict[str, Any] = {"connect_timeout": _PATIENCE, **self._options}
        async with asyncio.timeout(2 * _PATIENCE):
            await client.connect(
                url,
                name="bus-auditd",
                error_cb=note,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                pending_size=0,
                **options,
            )
        for subject, take in self._subscriptions.items():
            await client.subscribe(subject, cb=take)
        self.part_size = max(_OVERHEAD, min(_MAX_PART, client.max_payload - _OVERHEAD))
        self._client, self._js = client, client.jetstream(timeout=_REQUEST_SECONDS)
        self.problem, self._ever_connected = None, True
        self.tried.set()
        while True:
            self._discover(client, url)
            await _ping(client)
            _stop_if_cancelled()
            await asyncio.sleep(_PING_PAUSE)

    def _discover(self, client: Client, url: str) -> None:
        """With one address in the settings, its server's peers are the only ones to go to."""
        sign_in = url.rpartition("@")[0] + "@" if "@" in url else url.partition("//")[0] + "//"
        if len(self.cluster.nats) == 1 and "tls" not in self._options:
            found = [
                sign_in + server.netloc.rpartition("@")[2] for server in client.discovered_servers
            ]
            known = dict.fromkeys([*found, *self._servers])
            self._servers = [*known][-MAX_SERVERS:]

    def _connected(self) -> Client:
        if self._client is None:
            raise Unavailable(self.problem or "NATS cannot be reached")
        return self._client

    async def publish(self, subject: str, data: bytes, *, flush: bool = False) -> None:
        """Outside JetStream. With `flush`, it waits until the server has it."""
        client = self._connected()
        try:
            await client.publish(subject, data)
            if flush:
                await _ping(client)
        except (OSError, nats.errors.Error) as error:
            raise Unavailable(f"NATS cannot be reached: {_cause(error)}") from None
        finally:
            _stop_if_cancelled()

    async def call(self, request: Callable[[JetStreamContext], Awaitable[_T]]) -> _T:
        self._connected()
        try:
            return await request(self._js)
        except (TimeoutError, NoStreamResponseError, ServiceUnavailableError, APIError) as error:
            code = getattr(error, "err_code", None)
            if code in (None, 10008):  # it has no leader
                raise Unavailable(self.problem or _NO_QUORUM) from None
            assert isinstance(error, APIError)
            raise Unavailable(f"NATS JetStream refuses: {error.description}", code) from None
        except (OSError, nats.errors.Error) as error:
            raise Unavailable(f"NATS cannot be reached: {_cause(error)}") from None
        finally:
            _stop_if_cancelled()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """For a command."""
        try:
            async with asyncio.TaskGroup() as tasks:
                running = tasks.create_task(self.run())
                yield
                running.cancel()
        except* (InputError, Unavailable) as errors:
            # Before Python 3.11.4, an error that is raised in here is wrapped in a group again.
            failure = errors.exceptions[0]
        else:
            return
        finally:
            await self.closed()
        raise failure

    async def closed(self) -> None:
        """After `run` has ended."""
        if self._closing:
            await asyncio.wait(self._closing, timeout=0.2)


async def patiently(step: Callable[[], Awaitable[_T]]) -> _T:
    """For a command. Raises Unavailable if NATS stays so."""
    end = asyncio.get_running_loop().time() + COMMAND_SECONDS
    while True:
        try:
            return await step()
        except Unavailable:
            if asyncio.get_running_loop().time() > end:
                raise
        await asyncio.sleep(0.05)


async def _ping(client: Client) -> None:
    """Time in which this process did not run is not held against the server."""
    pong = asyncio.create_task(client.flush(3600))
    try:
        for _ in range(round(_PATIENCE / _PING_PAUSE)):
            await asyncio.wait([pong], timeout=_PING_PAUSE)
            if pong.done():
                return pong.result()
            if client.is_closed:
                raise nats.errors.ConnectionClosedError
        raise TimeoutError
    finally:
        pong.cancel()


async def _close(client: Client) -> None:
    # One that never connected lacks parts that `close` counts on.
    with contextlib.suppress(OSError, nats.errors.Error, AssertionError, AttributeError):
        async with asyncio.timeout(_PATIENCE):
            await client.close()


def _stop_if_cancelled() -> None:
    """The client can swallow a cancellation."""
    if (task := asyncio.current_task()) is not None and task.cancelling():
        raise asyncio.CancelledError


def _is_refusal(error: Exception) -> bool:
    certain = ssl.SSLError, nats.errors.SecureConnWantedError, nats.errors.AuthorizationError
    return isinstance(error, certain) or "authorization violation" in str(error).lower()


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if (
        isinstance(error, OSError)
        and not isinstance(error, ssl.SSLError)
        and (error.errno or 0) > 0
    ):
        return os.strerror(error.errno or 0)
    return str(error).removeprefix("nats: ").strip("'") or type(error).__name__
