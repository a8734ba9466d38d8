"""What a daemon's process has, alone or in a cluster: signals, the log, and the HTTP routes."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import zmq

from auditd import __version__, config, crash
from auditd.config import Settings
from auditd.daemon.pump import Pump
from auditd.daemon.sockets import Context
from auditd.daemon.systemd import Notifier
from auditd.errors import InputError
from auditd.fingerprint import Key, kernel_name
from auditd.log.logger import Log, Sink
from auditd.probe.limits import raise_file_limit
from auditd.web.cache import Place, StatusCache

# Three for each peer of a tap.
_MAX_SOCKETS = 65_000
# The size of audit that `started` states its bound for.
_BOUND_MESSAGES = 10**12


def _on_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """asyncio would only log a callback that failed, and the audit would go on without its work."""
    error = context.get("exception")
    # The control socket accepts again by itself, once there is a descriptor to spare.
    passing = isinstance(error, OSError) and "socket" in context
    if error is None or passing or isinstance(error, InputError):
        loop.default_exception_handler(context)
    else:
        crash.die(error)


def _fixed(settings: Settings) -> dict[str, object]:
    """What a reload cannot change."""
    probes = settings.probes and (settings.probes.bind, settings.probes.key)
    fixed = {name: getattr(settings, name) for name in ("state_dir", "http", "spool", "cluster")}
    return fixed | {"probes": probes}


def read_again(settings: Settings) -> Settings:
    """For a reload. Raises InputError."""
    if settings.file is None:
        raise InputError("there is no file to reload; start with --config")
    fresh = config.load(settings.file)
    for name, value in _fixed(fresh).items():
        if value != _fixed(settings)[name]:
            raise InputError(f"{fresh.where(name)}: changing this takes a restart")
    return fresh


class Process(contextlib.ExitStack):
    def __init__(self, log_format: str) -> None:
        super().__init__()
        raise_file_limit()
        # What signals and the log's thread ask for.
        self.stop: str | None = None  # why
        self.reload = False
        self._urgent = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self._ask_stop, number.name)
        self._loop.add_signal_handler(signal.SIGHUP, setattr, self, "reload", True)
        self.log = Log(Sink(self._output_closed), log_format)
        crash.before_exit(self.log.crashed)
        self._loop.set_exception_handler(_on_loop_error)
        self.cache, self.pump, self.notifier = StatusCache(), Pump(), Notifier()
        self.context: Context = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, min(_MAX_SOCKETS, self.context.get(zmq.SOCKET_LIMIT)))

    def _ask_stop(self, reason: str) -> None:
        self.stop = self.stop or reason
        self._urgent.set()

    def _output_closed(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(self._ask_stop, "standard output was closed")

    async def sleep(self, seconds: float) -> None:
        """Or less, if a stop is asked for."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._urgent.wait()

    def close_last(self) -> None:
        """Call it before any socket is made. The wait is well inside the 2 s that a stop has."""
        self.callback(self.log.sink.flush, 0.4)
        self.callback(self.context.destroy, linger=0)

    def serve_http(self, settings: Settings) -> dict[str, str]:
        """Returns the fields for `started`."""
        if settings.http is None:
            return {}
        from auditd.web.server import HttpServer  # aiohttp is slow to import

        http = HttpServer(*settings.http.listen, self.cache, settings.where("http", "listen"))
        self.callback(http.close)
        return {"http": http.url}

    def log_start(
        self, settings: Settings, key: Key, taps: Iterable[dict[str, str]], **more: object
    ) -> None:
        size = max(flow.max_message for flow in settings.flows.values())
        self.log.info(
            "started",
            version=__version__,
            kernel=kernel_name(),
            pid=os.getpid(),
            false_match_bound=key.false_match_bound(_BOUND_MESSAGES, size),
            bound_for={"messages": _BOUND_MESSAGES, "bytes": size},
            taps=list(taps),
            **more,
        )

    def warn_of(self, settings: Settings) -> None:
        for warning in settings.warnings():
            self.log.emit("warning", "settings_warning", {"reason": warning})

    @contextlib.contextmanager
    def serving(self) -> Iterator[None]:
        """Tell systemd that the daemon is up, and log an InputError that ends it from now on."""
        self.notifier.tell("READY=1")
        try:
            yield
        except* InputError as errors:
            failure = errors.exceptions[0]
        else:
            return
        self.log.emit("error", "stopped", {"reason": str(failure)})
        raise failure

    def log_stop(self, overall: str) -> None:
        self.log.report_suppressed(everything=True)
        self.log.info("stopped", reason=self.stop or "the duration is over", overall=overall)

    def begin_reload(self) -> None:
        """systemd then waits to be told `READY=1`, whether or not the reload succeeds."""
        self.reload = False
        self.notifier.reloading()

    def log_failed_reload(self, error: InputError) -> None:
        self.log.emit("error", "reload_failed", {"reason": str(error)})

    def show_reload(
        self, old: Settings, new: Settings, totals: Mapping[Place, Mapping[str, int]]
    ) -> None:
        """Put the new settings on the HTTP routes, and log that they are in use."""
        self.cache.configure(new, totals)
        self.warn_of(new)
        removed = [name for name in old.flows if name not in new.flows]
        self.log.info("reloaded", flows=len(new.flows), removed=removed)
