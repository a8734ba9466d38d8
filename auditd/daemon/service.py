"""A daemon that is in no cluster. One runner has all of its flows, and stores them in SQLite."""

import asyncio
import contextlib
from collections.abc import Iterator
from functools import partial

from auditd.audit.core import SHORTEST_TICK
from auditd.config import Settings
from auditd.daemon import control
from auditd.daemon.clock import Clock
from auditd.daemon.listener import Listener
from auditd.daemon.process import Process, read_again
from auditd.daemon.requests import Requests
from auditd.daemon.runner import Runner, load_audit
from auditd.daemon.spool import SpoolReader, is_spooled
from auditd.daemon.stalls import StallMeter
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.protocol import wire
from auditd.state import store
from auditd.state.writer import StateWriter

# A stop may take two seconds in all. These are its shares for judging and for closing the state.
_LAST_JUDGING, _CLOSING = 0.3, 0.4
_LOST_COMMITS = (
    "lacks some of what was stored in it: it was replaced or deleted, or its write-ahead log was "
    "damaged or deleted. Totals may have fallen, and the time since its last record is a gap"
)


def run(settings: Settings, duration: float | None, log_format: str) -> str | None:
    """Audit until stopped. Returns the overall status if `duration` ended it."""

    async def serve() -> str | None:
        with Process(log_format) as process:
            return await _Service(process, settings, duration).run()

    return asyncio.run(serve())


class _Service:
    def __init__(self, process: Process, settings: Settings, duration: float | None) -> None:
        self._process, self._log = process, process.log
        self._listener: Listener | None = None
        self._spool: SpoolReader | None = None
        self.requests = Requests()

        credentials = settings.credentials()
        given = credentials.key if credentials else None
        self._path = store.claim(settings.state_dir) if settings.state_dir else None
        with self.read_store() as reader:
            if reader is not None:
                reader.check()
                reader.rolled_back = reader.has_lost_commits()
            self._rolled_back = reader is not None and reader.rolled_back
            self._unlogged = list(reader.findings(unlogged=True)) if reader else []
            last_finding = reader.last_finding() if reader else 0
            clock = Clock(reader.clock() if reader else None)
            key = reader.key(given) if reader else given or Key.generate()
            self._audit = load_audit(settings, key, reader, clock.now())
        self.store = StateWriter(self._path)
        if self._rolled_back:  # in the first commit, after which the loss would no longer show
            self.store.submit(lambda state: state.mark_copied(True, settings.flows))
        process.callback(self.store.close, _CLOSING)
        process.close_last()
        self._runner = Runner(process, self, self._audit, clock, last_finding, duration)
        self._driver = self._runner.driver
        process.callback(self._driver.close)
        if credentials is not None:
            context, pump = process.context, process.pump
            self._listener = Listener(context, pump, settings, credentials, self._driver)
            process.callback(self._listener.close)
        if settings.spool is not None:
            self._spool = SpoolReader(settings, self._audit, clock, self._log)
            process.callback(self._spool.close)
        self.store.submit(lambda state: state.set_key(key, shared=given is not None))
        self._stalls = StallMeter(clock)
        process.cache.configure(settings, self._driver.totals())

    # The runner's `Home`

    @contextlib.contextmanager
    def read_store(self) -> Iterator[store.Reader | None]:
        if self._path is None:
            yield None
        else:
            with store.reading(self._path), contextlib.closing(store.Reader(self._path)) as reader:
                yield reader

    def send(self, route: bytes, message: wire.FromDaemon) -> None:
        if self._spool is not None and is_spooled(route):
            self._spool.deliver(route, message)
        elif self._listener is not None:
            self._listener.send(route, wire.encode(message))

    def on_ready(self) -> None:
        self._log.info("ready")

    def on_report(self) -> None:
        """There is no other daemon to tell."""

    # From start to stop

    async def run(self) -> str | None:
        process = self._process
        await self._start()
        with process.serving():
            async with asyncio.TaskGroup() as tasks:
                work = process.pump.run(), self.store.watch(), self._read_spool()
                helpers = list(map(tasks.create_task, work))
                tasks.create_task(self._runner.work())
                timed_out = await self._beat()
                self.requests.stop()
                for helper in helpers:
                    helper.cancel()
            await self._stop(timed_out)
        overall = self._audit.run.verdict
        process.log_stop(overall)
        return overall if timed_out else None

    async def _start(self) -> None:
        process, settings = self._process, self._audit.settings
        self._driver.store_flows()
        await self.store.synced()
        fields = {"probes": self._listener.endpoint} if self._listener else {}
        fields |= {"spool": str(settings.spool)} if settings.spool else {}
        fields |= process.serve_http(settings)
        problem = await self._serve_control(settings)
        process.log_start(settings, self._audit.key, self._driver.list_taps(), **fields)
        if problem is not None:
            self._log.emit("warning", "acknowledge_unavailable", {"reason": problem})
        if self._rolled_back:
            self._log.emit("error", "state_lost", {"reason": f"{self._path} {_LOST_COMMITS}"})
        process.warn_of(settings)
        self._runner.log_opening(self._unlogged)

    async def _serve_control(self, settings: Settings) -> str | None:
        """Listen for `bus-auditd acknowledge`. Returns the reason if that is not possible."""
        if settings.file is None:
            return None
        try:
            server = await control.serve(settings, self._acknowledge)
        except OSError as error:
            return f"{error.strerror}; does another daemon use these settings?"
        self._process.callback(server.close)
        return None

    async def _acknowledge(self, flow: str | None) -> list[str]:
        return await asyncio.shield(self.requests.acknowledge(flow))

    async def _read_spool(self) -> None:
        while self._spool is not None:
            await self._spool.wait()
            if self.store.congested:
                await asyncio.sleep(self._audit.period)
            else:
                self._spool.step()
                self._driver.act()

    async def _beat(self) -> bool:
        """Keep the runner's beat until stopped. Returns True if the duration ran out."""
        process, runner, audit = self._process, self._runner, self._audit
        while process.stop is None:
            began = runner.clock.now()
            self._tick()
            more = await runner.judge(audit.period)
            if audit.run.over:
                return True
            # If the disk hangs then so does a job, and the watchdog goes unfed.
            if not runner.has_job:
                process.notifier.feed_watchdog()
                if process.reload:
                    self._reload()
            await process.sleep(0 if more else self._next_beat(began) - runner.clock.now())
        return False

    def _next_beat(self, last: float) -> float:
        """A beat comes early for a report, so that the report is on time."""
        until_report = (self._runner.next_report - last) % self._audit.settings.interval
        return last + min(self._audit.period, max(until_report, SHORTEST_TICK))

    def _tick(self) -> None:
        self._runner.tick(self._stalls.take())
        if self._listener is not None:
            self._listener.tick()
        self._log.report_suppressed()

    def _reload(self) -> None:
        old = self._audit.settings
        self._process.begin_reload()
        try:
            self.requests.reload(read_again(old), partial(self._end_reload, old))
        except InputError as error:
            self._process.log_failed_reload(error)
            self._end_reload(old, False)

    def _end_reload(self, old: Settings, succeeded: bool) -> None:
        self._process.notifier.tell("READY=1")
        if succeeded:
            self._process.show_reload(old, self._audit.settings, self._driver.totals())

    async def _stop(self, timed_out: bool) -> None:
        self._process.notifier.tell("STOPPING=1")
        self._tick()
        await self._driver.judge(_LAST_JUDGING)
        if timed_out:
            self._audit.abandon()
        await self._runner.report()
