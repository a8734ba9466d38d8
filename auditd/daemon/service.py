"""The daemon's life: start, beat, reload, stop."""

import asyncio
import contextlib
import json
import math
import os
import resource
import signal
from typing import Any

from auditd import __version__, config
from auditd.daemon.audit import Audit
from auditd.daemon.board import Board
from auditd.daemon.keeper import MAX_JOURNAL
from auditd.daemon.lines import shortened
from auditd.daemon.log import Log, Sink
from auditd.daemon.reporter import Reporter
from auditd.daemon.systemd import Notifier
from auditd.errors import InputError
from auditd.fingerprint import kernel_name
from auditd.ledger import STATUSES

# How often deadlines are looked at, and so how exact they are.
_LONGEST_TICK = 0.1
_SHORTEST_TICK = 0.01
# `ready` trails the end of start-up by more than the age of a probe's fresh evidence.
_READY_MARGIN = 0.1
# With --duration: the least wait for `ready`, and how long past the last deadline evidence may
# take. Probes report each second, and windows then have to be named.
_READY_PATIENCE = 5.0
_TAP_SLACK = 1.0
_PROBE_SLACK = 5.0
# The size of audit that `started` states its bound for.
_BOUND_MESSAGES = 10**12


def run(settings: config.Settings, duration: float | None, log_format: str) -> str | None:
    """Audit until stopped. Returns the overall status if `duration` ended it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):  # each tap takes four, and each probe one
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 20)), hard))
    return asyncio.run(_serve(settings, duration, log_format))


class _Requests:
    """What signals, and the log's thread, ask of the daemon."""

    def __init__(self) -> None:
        self.stop: str | None = None  # why
        self.reload = False
        self.urgent = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self._ask_stop, number.name)
        self._loop.add_signal_handler(signal.SIGHUP, setattr, self, "reload", True)

    def _ask_stop(self, reason: str) -> None:
        self.stop = self.stop or reason
        self.urgent.set()

    def output_closed(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(self._ask_stop, "standard output was closed")


async def _serve(settings: config.Settings, duration: float | None, log_format: str) -> str | None:
    requests = _Requests()
    log = Log(Sink(requests.output_closed), log_format)
    audit, board = Audit(settings, log), Board()
    # Together these waits stay well inside the two seconds that a stop may take.
    with contextlib.ExitStack() as closing:
        closing.callback(audit.keeper.close, 0.4)
        closing.callback(log.sink.flush, 0.4)
        closing.callback(audit.close)
        reporter = Reporter(audit.clock, audit.keeper, log, board)
        service = _Service(audit, reporter, board, log, requests, duration)
        await audit.keeper.write(reporter.checkpoint(audit.flows.values()))
        fields = _describe(audit)
        if settings.http is not None:
            from auditd.daemon.http import HttpServer  # aiohttp is slow to import

            http = HttpServer(*settings.http.listen, board, settings.where("http", "listen"))
            closing.callback(http.close)
            fields["http"] = http.url
        log.info("started", **fields)
        try:
            return await service.run()
        except InputError as error:
            log.emit("error", "stopped", {"reason": str(error)})
            raise


def _describe(audit: Audit) -> dict[str, Any]:
    size = max(flow.max_message for flow in audit.settings.flows.values())
    fields: dict[str, Any] = {"version": __version__, "kernel": kernel_name(), "pid": os.getpid()}
    fields["false_match_bound"] = audit.key.false_match_bound(_BOUND_MESSAGES, size)
    fields["bound_for"] = {"messages": _BOUND_MESSAGES, "bytes": size}
    fields["taps"] = [
        {"flow": spec.flow, "point": spec.point, "endpoint": tap.endpoint}
        for spec, tap in audit.taps.items()
    ]
    if audit.server is not None:
        fields["probes"] = audit.server.endpoint
    return fields


class _Service:
    def __init__(
        self,
        audit: Audit,
        reporter: Reporter,
        board: Board,
        log: Log,
        requests: _Requests,
        duration: float | None,
    ) -> None:
        self._audit, self._reporter, self._board, self._log = audit, reporter, board, log
        self._requests, self._duration = requests, duration
        self._notifier = Notifier()
        self._ready_at = self._next_report = math.inf
        reporter.last_finding = audit.last_finding
        self._configure()

    def _configure(self) -> None:
        settings = self._audit.settings
        self._reporter.retention = settings.retention
        deadlines = [flow.deadline for flow in settings.flows.values()]
        self._deadline = max(deadlines)
        shortest = min(min(deadlines) / 5, settings.interval)
        self._tick = max(_SHORTEST_TICK, min(_LONGEST_TICK, shortest))
        self._next_report = min(self._next_report, self._audit.clock.now() + settings.interval)
        totals = {
            (flow.name, point): ledger.tally.totals
            for flow in self._audit.flows.values()
            for point, ledger in flow.ledgers.items()
        }
        self._board.configure(settings, totals)

    async def run(self) -> str | None:
        audit = self._audit
        audit.warn_of_pull_taps()
        while audit.unlogged:
            finding = audit.unlogged.pop(0)
            flow = audit.settings.flows.get(finding.flow, config.Flow({}))
            line = shortened(json.loads(finding.line), flow.max_named)
            self._reporter.log_finding(finding.id, line | {"replayed": True})
        self._notifier.tell("READY=1")
        try:
            async with asyncio.TaskGroup() as tasks:
                helpers = [
                    tasks.create_task(audit.pump.run()),
                    tasks.create_task(audit.keeper.watch()),
                ]
                timed_out = await self._beat(tasks)
                audit.stop_naming()
                for helper in helpers:
                    helper.cancel()
        except* InputError as errors:
            raise errors.exceptions[0] from None
        self._notifier.tell("STOPPING=1")
        audit.observe(self._tick)
        await audit.judge(0.3)
        if timed_out:
            for ledger in audit.ledgers():
                ledger.abandon("the audit ended before all evidence was in")
        await self._reporter.report(audit.flows)
        overall = self._reporter.verdict
        if self._ready_at == math.inf:
            overall = max(overall, "inconclusive", key=STATUSES.index)
        self._log.info(
            "stopped", reason=self._requests.stop or "the duration is over", overall=overall
        )
        return overall if timed_out else None

    async def _beat(self, tasks: asyncio.TaskGroup) -> bool:
        """Tick until stopped. True if it was the duration that ran out."""
        audit, started = self._audit, self._audit.clock.now()
        reporting: asyncio.Task[object] | None = None
        while self._requests.stop is None:
            now = audit.observe(self._tick)
            busy = await audit.judge(self._tick)
            audit.start_naming(tasks)
            self._note_ready(now)
            if self._duration is not None and self._time_is_up(self._duration, now, started):
                return True
            # A report waits for the disk, and the ticks must not.
            if reporting is None or reporting.done():
                self._notifier.pat()
                if self._requests.reload:
                    reporting = tasks.create_task(self._reload())
                elif now >= self._next_report:
                    interval = audit.settings.interval
                    self._next_report += interval * (1 + (now - self._next_report) // interval)
                    reporting = tasks.create_task(self._reporter.report(audit.flows))
                elif audit.keeper.journal_bytes > MAX_JOURNAL:
                    audit.keeper.submit(self._reporter.checkpoint(audit.flows.values()))
            after = audit.clock.now()
            pause = min(now + self._tick, max(self._next_report, now + _SHORTEST_TICK)) - after
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0 if busy else pause):
                    await self._requests.urgent.wait()
        return False

    def _note_ready(self, now: float) -> None:
        if self._ready_at == math.inf:
            points = [point for flow in self._audit.flows.values() for point in flow.tapped]
            if all(now >= point.seen_at + _READY_MARGIN for point in points):
                self._ready_at = now
                self._log.info("ready")

    def _time_is_up(self, duration: float, now: float, started: float) -> bool:
        if self._ready_at == math.inf:
            return now - started > max(duration, self._deadline, _READY_PATIENCE)
        cutoff = self._ready_at + duration
        ledgers = list(self._audit.ledgers())
        for ledger in ledgers:
            ledger.end_at(cutoff)
        slack = _TAP_SLACK if self._audit.server is None else _PROBE_SLACK
        return now > cutoff + self._deadline + slack or all(ledger.finished for ledger in ledgers)

    async def _reload(self) -> None:
        audit, self._requests.reload = self._audit, False
        self._notifier.reloading()
        try:
            if audit.settings.file is None:
                raise InputError("there is no file to reload; start with --config")
            removed = audit.reconfigure(config.load(audit.settings.file))
        except InputError as error:
            self._log.emit("error", "reload_failed", {"reason": str(error)})
            return
        finally:
            self._notifier.tell("READY=1")
        # The flows that are gone get a last report, and all are stored under the new settings.
        audit.keeper.submit(self._reporter.checkpoint(audit.flows.values()))
        if removed:
            await self._reporter.report(removed)
        self._configure()
        self._log.info("reloaded", flows=len(audit.flows), removed=list(removed))
