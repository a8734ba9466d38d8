"""The connection to NATS, which moves to another server when its own dies or stalls.

The client's own reconnection waits for a stalled server to read what was sent to it, so each
connection here is a new client.
"""

import asyncio
import contextlib
import random
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NoReturn, TypeVar

import nats.errors
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.errors import APIError, NoStreamResponseError, ServiceUnavailableError

from auditd.config import Settings
from auditd.config.cluster import MAX_SERVERS, shown
from auditd.errors import InputError
from auditd.protocol.keyfile import Credentials
from auditd.state.jetstream.cipher import Cipher
from auditd.state.jetstream.client import Client, cause, is_plain_greeting, is_refusal
from auditd.state.jetstream.options import client_options, sign_in_from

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


class Unavailable(Exception):
    """NATS cannot do this now. Whether a write was made is not known."""

    def __init__(self, reason: str, code: int | None = None) -> None:
        super().__init__(reason)
        self.code = code  # JetStream's, if it has answered


class TooLarge(Unavailable):
    """A message is over the `max_payload` of the server or the account, and was not sent."""

    def __init__(self, limit: int) -> None:
        super().__init__(f"a message is over NATS's max_payload of {limit:,} bytes; raise that")


class Connection:
    def __init__(self, settings: Settings, credentials: Credentials) -> None:
        assert settings.cluster is not None
        self.settings, self.cluster, self.cipher = settings, settings.cluster, Cipher(credentials)
        self.prefix = f"bus-auditd.{self.cluster.name}"
        self.problem: str | None = "NATS has not been reached yet"
        self.tried = asyncio.Event()  # it has connected, or failed at each server
        self._options = client_options(settings)
        self._servers = random.sample(self.cluster.nats, len(self.cluster.nats))
        self._subscriptions: dict[str, Callable[[Msg], Awaitable[None]]] = {}
        self._client: Client | None = None
        self._ever_connected = False
        # Whether to start TLS before the server's greeting, as `handshake_first` demands.
        self._tls_first = False
        self._closing: set[asyncio.Task[None]] = set()

    @property
    def part_size(self) -> int:
        """How much data fits into one message. It can change at any time."""
        if self._client is None:
            return _MAX_PART
        limit = self._client.max_payload
        return min(_MAX_PART, max(limit // 2, limit - _OVERHEAD))

    def subscribe(self, subject: str, take: Callable[[Msg], Awaitable[None]]) -> None:
        """Before it runs."""
        self._subscriptions[subject] = take

    async def run(self) -> None:
        """Raises InputError if the servers refuse its settings before any has accepted them."""
        refusals = 0
        while True:
            # A lone server is tried twice, so that it is tried with TLS first too.
            for _ in range(max(2, len(self._servers))):
                self._servers.append(url := self._servers.pop(0))
                refusals += await self._visit(url)
                if refusals >= len(self._servers) and not self._ever_connected:
                    raise InputError(f"{self.settings.where('cluster')}: {self.problem}")
            self.tried.set()
            await asyncio.sleep(_RETRY)
            with contextlib.suppress(InputError):  # a file is being replaced
                self._options = client_options(self.settings)

    async def _visit(self, url: str) -> bool:
        """Use a server until that fails, and note why. Returns True if it refused to connect."""
        client, errors = Client(), list[Exception]()
        try:
            await self._use(client, url, errors)
        except (OSError, nats.errors.Error, ValueError) as error:
            _stop_if_cancelled()
            failure = errors[-1] if errors else client.last_error or error
            reason = client.explain(failure)
        finally:
            self._client = None
            self._closing.add(closing := asyncio.create_task(_close(client)))
            closing.add_done_callback(self._closing.discard)
        # A server with `handshake_first` is silent until TLS has started, and any other greets
        # in plain text. So each of the two ways to connect shows when the other is needed.
        if self._tls_first and is_plain_greeting(failure):
            self._tls_first = False
            return await self._visit(url)
        if isinstance(failure, TimeoutError) and not client.greeted:
            self._tls_first = not self._tls_first
        refused = is_refusal(failure)
        what = "signing in to NATS fails" if refused else "NATS cannot be reached"
        self.problem = f"{what} at {shown(url)}: {reason}"
        return refused

    async def _use(self, client: Client, url: str, errors: list[Exception]) -> NoReturn:
        """Until it fails."""

        async def note(error: Exception) -> None:
            errors[:] = [error]
            if "permissions violation" in str(error).lower() and not client.is_closed:
                is_inbox = self.cluster.inbox_prefix in client.last_said
                mend = "; allow that, or set cluster.inbox_prefix" if is_inbox else ""
                self.problem = f"NATS refuses this user: {client.last_said}{mend}"

        options: dict[str, Any] = {"connect_timeout": _PATIENCE, **self._options}
        if not self.cluster.signs_in:
            options |= sign_in_from(url)
        async with asyncio.timeout(2 * _PATIENCE):
            await client.connect(
                shown(url),
                tls_handshake_first=self._tls_first,
                inbox_prefix=self.cluster.inbox_prefix,
                name="bus-auditd",
                error_cb=note,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                pending_size=0,
                **options,
            )
        # The server tells the account's limits just after it has let the client in.
        await _ping(client)
        self.problem = None  # before it subscribes, as the server may refuse that
        for subject, take in self._subscriptions.items():
            await client.subscribe(subject, cb=take)
        self._client, self._js = client, client.jetstream(timeout=_REQUEST_SECONDS)
        self._ever_connected = True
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
            raise Unavailable(f"NATS cannot be reached: {cause(error)}") from None
        finally:
            _stop_if_cancelled()

    async def call(self, request: Callable[[JetStreamContext], Awaitable[_T]]) -> _T:
        client = self._connected()
        try:
            return await request(self._js)
        except (TimeoutError, NoStreamResponseError, ServiceUnavailableError, APIError) as error:
            code = getattr(error, "err_code", None)
            if code in (None, 10008):  # it has no leader
                raise Unavailable(self.problem or self._why_silent(client)) from None
            assert isinstance(error, APIError)
            raise Unavailable(f"NATS JetStream refuses: {error.description}", code) from None
        except nats.errors.MaxPayloadError:
            raise TooLarge(client.max_payload) from None
        except (OSError, nats.errors.Error) as error:
            raise Unavailable(f"NATS cannot be reached: {cause(error)}") from None
        finally:
            _stop_if_cancelled()

    @staticmethod
    def _why_silent(client: Client) -> str:
        """A request that the server turns down, as for a limit, gets no answer either."""
        return f"NATS refuses: {client.last_said.lower()}" if client.last_said else _NO_QUORUM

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
