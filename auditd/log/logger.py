"""The log. A thread writes it, so a reader that stops reading never stops the audit."""

import asyncio
import json
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import structlog
from structlog.typing import EventDict

from auditd.dates import iso
from auditd.log import console
from auditd.log.fitting import MAX_LINE, fitted

# Lines that wait for a blocked reader. Past this, the oldest are dropped and counted.
MAX_WAITING = 16 << 20
# A line that others can provoke is logged once in this time, with this many kinds of each event.
QUIET_SECONDS = 10.0
MAX_KINDS = 20
# How long a crash waits for its line to leave. The traceback comes after it.
_LAST_LINE_SECONDS = 0.5

_STDOUT = 1


class Sink:
    """Standard output, behind a bounded queue."""

    def __init__(self, on_closed: Callable[[], None]) -> None:
        self.dropped = 0
        self.terminal = os.isatty(_STDOUT)
        self._on_closed = on_closed
        self._lines: deque[tuple[bytes, Callable[[], None] | None]] = deque()
        self._waiting = 0
        self._ended = False
        self._changed = threading.Condition()
        threading.Thread(target=self._run, name="log", daemon=True).start()

    def put(self, line: str, written: Callable[[], None] | None = None) -> None:
        data = line.encode("utf-8", "backslashreplace") + b"\n"
        with self._changed:
            if self._ended:
                return
            self._lines.append((data, written))
            self._waiting += len(data)
            while self._waiting > MAX_WAITING and len(self._lines) > 1:
                self._waiting -= len(self._lines.popleft()[0])
                self.dropped += 1
            self._changed.notify_all()

    info = warning = error = put

    def end(self, line: str, timeout: float) -> None:
        """Write a last line, whatever other threads still have to say."""
        with self._changed:
            self.put(line)
            self._ended = True
        self.flush(timeout)

    def flush(self, timeout: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, timeout)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                data, written = self._lines.popleft()
            failed = False
            try:
                _write(data)
            except OSError as error:
                # A full disk may pass. A closed pipe or terminal does not.
                if isinstance(error, BrokenPipeError) or self.terminal:
                    self._on_closed()
                failed = True
            else:
                if written is not None:
                    written()
            with self._changed:
                self._waiting -= len(data)
                self.dropped += failed
                self._changed.notify_all()


def _write(data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(_STDOUT, rest) :]
        except BlockingIOError:
            select.select([], [_STDOUT], [])


@dataclass
class _Quiet:
    """The lines of one event since `start`."""

    start: float
    kinds: set[str] = field(default_factory=set)
    suppressed: int = 0
    last: tuple[str, str, dict[str, Any]] | None = None  # of those: its kind, level and fields


class Log:
    def __init__(self, sink: Sink, log_format: str) -> None:
        self.sink = sink
        self._colour = sink.terminal and not os.environ.get("NO_COLOR")
        self._console = log_format == "console"
        self._logger = structlog.wrap_logger(
            sink,
            processors=[structlog.processors.add_log_level, self._render],
            wrapper_class=structlog.BoundLogger,
            cache_logger_on_first_use=True,
        )
        self._quiet: dict[str, _Quiet] = {}
        self._dropped = 0

    def _render(
        self, _: object, __: str, fields: EventDict
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        written = fields.pop("_written", None)
        return (self._text(fields), written), {}

    def _text(self, fields: Mapping[str, Any]) -> str:
        head = {"event": fields["event"], "level": fields["level"], "timestamp": iso(time.time())}
        line = head | dict(fields)
        if not self._console:
            # JSON in pure ASCII is inert on any terminal and in any log store.
            text = json.dumps(line)
            return text if len(text) <= MAX_LINE else json.dumps(fitted(line))
        text = console.render(line, self._colour)
        # Here each message has a line of its own.
        if max(map(len, text.encode("utf-8", "backslashreplace").split(b"\n"))) <= MAX_LINE:
            return text
        return console.render(fitted(line), self._colour)

    def crashed(self, reason: str) -> None:
        """The last line. Any thread may call this."""
        line = self._text({"event": "stopped", "level": "error", "reason": reason})
        self.sink.end(line, _LAST_LINE_SECONDS)

    def emit(
        self,
        level: str,
        event: str,
        fields: Mapping[str, Any],
        written: Callable[[], None] | None = None,
    ) -> None:
        """`written` is called, on the log's thread, once the line has left the process."""
        getattr(self._logger, level)(**{**fields, "event": event, "_written": written})

    def info(self, event: str, **fields: Any) -> None:
        self.emit("info", event, fields)

    def limited(
        self, event: str, level: str = "warning", extra: Mapping[str, Any] = {}, **fields: Any
    ) -> None:
        """Log a line unless one with the same `fields` was logged lately. `extra` may differ."""
        self.report_suppressed()
        quiet, kind = self._quiet.setdefault(event, _Quiet(time.monotonic())), repr(fields)
        if kind in quiet.kinds or len(quiet.kinds) >= MAX_KINDS:
            quiet.suppressed += 1
            quiet.last = kind, level, {**fields, **extra}
        else:
            quiet.kinds.add(kind)
            counted = {"suppressed": quiet.suppressed} if quiet.suppressed else {}
            quiet.suppressed, quiet.last = 0, None
            self.emit(level, event, {**fields, **extra, **counted})

    def report_suppressed(self, *, everything: bool = False) -> None:
        """End the quiet times that are over. The last line held back counts the others."""
        now = time.monotonic()
        for event, quiet in list(self._quiet.items()):
            if everything or now - quiet.start >= QUIET_SECONDS:
                del self._quiet[event]
                if quiet.last is not None:
                    kind, level, fields = quiet.last
                    others = {"suppressed": quiet.suppressed - 1} if quiet.suppressed > 1 else {}
                    self.emit(level, event, fields | others)
                    self._quiet[event] = _Quiet(now, {kind})

    async def written(self, timeout: float = 0.2) -> None:
        """Wait until the lines so far have left the process, and that has been passed on."""
        await asyncio.to_thread(self.sink.flush, timeout)

    def report_dropped(self) -> None:
        """Say how many lines were dropped since this was last said."""
        if dropped := self.sink.dropped - self._dropped:
            self._dropped += dropped
            self.emit("warning", "log_dropped", {"lines": dropped})
