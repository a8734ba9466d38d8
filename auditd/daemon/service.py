"""The life of a daemon that is in no cluster: start, beat, reload, stop."""

import asyncio
import contextlib
import math
from collections.abc import Iterator
from functools import partial

from auditd.audit import Audit
from auditd.audit.core import SHORTEST_TICK
from auditd.config import Settings
from auditd.daemon import control
from auditd.daemon.clock import Clock
from auditd.daemon.driver import Driver
from auditd.daemon.listener import Listener
from auditd.daemon.process import Process, read_again
from auditd.daemon.reporter import Reporter
from auditd.daemon.spool import SpoolReader, is_spooled
from auditd.daemon.stalls import StallMeter
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.protocol import wire
from auditd.state import store
from auditd.state.writer import StateWriter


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
        self._acknowledgements: list[tuple[str | None, asyncio.Future[list[str]]]] = []
        self._next_report = math.inf

        credentials = settings.credentials()
        given = credentials.key if credentials else None
        self._path = store.claim(settings.state_dir) if settings.state_dir else None
        with self._reader() as reader:
            if reader is not None:
                reader.check()
            self._unlogged = list(reader.findings(unlogged=True)) if reader else []
            last_finding = reader.last_finding() if reader else 0
            self._clock = clock = Clock(reader.clock() if reader else None)
            key = reader.key(given) if reader else given or Key.generate()
            self._audit = audit = Audit(settings, key, reader, clock.now())
        for _ in audit.gather():  # the first checkpoint is whole, and nothing waits yet
            pass
        self._writer = StateWriter(self._path)
        process.callback(self._writer.close, 0.4)
        process.close_last()
        ready = partial(self._log.info, "ready")
        self._driver = Driver(process, audit, clock, self._writer, self._send, ready)
        process.callback(self._driver.close)
        self._driver.start(duration)
        if credentials is not None:
            context, pump = process.context, process.pump
            self._listener = Listener(context, pump, settings, credentials, self._driver)
            process.callback(self._listener.close)
        if settings.spool is not None:
            self._spool = SpoolReader(settings, audit, clock, self._log)
            process.callback(self._spool.close)
        self._writer.submit(lambda state: state.set_key(key, shared=given is not None))
        self._stalls = StallMeter(clock)
        self._reporter = Reporter(self._driver, self._log, process.cache, last_finding)
        self._configure()

    @contextlib.contextmanager
    def _reader(self) -> Iterator[store.Reader | None]:
        if self._path is None:
            yield None
        else:
            with store.reading(self._path), contextlib.closing(store.Reader(self._path)) as reader:
                yield reader

    def _configure(self) -> None:
        settings, self._period = self._audit.settings, self._audit.period
        self._next_report = min(self._next_report, self._clock.now() + settings.interval)
        self._process.cache.configure(settings, self._driver.totals())

    def _send(self, route: bytes, message: wire.FromDaemon) -> None:
        if self._spool is not None and is_spooled(route):
            self._spool.deliver(route, message)
        elif self._listener is not None:
            self._listener.send(route, wire.encode(message))

    async def run(self) -> str | None:
        process, settings = self._process, self._audit.settings
        await self._reporter.publish(self._audit.checkpoint(self._clock.now()))
        fields = {"probes": self._listener.endpoint} if self._listener else {}
        fields |= {"spool": str(settings.spool)} if settings.spool else {}
        fields |= process.serve_http(settings)
        unreachable = None
        if settings.file is not None:
            try:
                process.callback((await control.serve(settings, self._ask_acknowledge)).close)
            except OSError as error:
                unreachable = f"{error.strerror}; does another daemon use these settings?"
        process.log_start(settings, self._audit.key, self._driver.list_taps(), **fields)
        if unreachable is not None:
            self._log.emit("warning", "acknowledge_unavailable", {"reason": unreachable})
        try:
            return await self._audit_until_stopped()
        except InputError as error:
            self._log.emit("error", "stopped", {"reason": str(error)})
            raise

    async def _audit_until_stopped(self) -> str | None:
        process, audit = self._process, self._audit
        self._driver.warn_of_taps()
        process.warn_of(audit.settings)
        self._reporter.replay(self._unlogged)
        process.notifier.tell("READY=1")
        try:
            async with asyncio.TaskGroup() as tasks:
                work = process.pump.run(), self._writer.watch(), self._read_spool()
                helpers = list(map(tasks.create_task, work))
                timed_out = await self._beat(tasks)
                for helper in helpers:
                    helper.cancel()
        except* InputError as errors:
            raise errors.exceptions[0] from None
        process.notifier.tell("STOPPING=1")
        self._tick()
        await self._driver.judge(0.3)
        if timed_out:
            audit.abandon()
        await self._reporter.report()
        self._log.report_suppressed(everything=True)
        reason, overall = process.stop or "the duration is over", audit.run.verdict
        self._log.info("stopped", reason=reason, overall=overall)
        return overall if timed_out else None

    async def _read_spool(self) -> None:
        while self._spool is not None:
            await self._spool.wait()
            if not self._writer.congested:
                self._spool.step()
                self._driver.act()
            else:
                await asyncio.sleep(self._period)

    def _tick(self) -> float:
        now = self._driver.tick(self._stalls.take())
        if self._listener is not None:
            self._listener.tick()
        self._log.report_suppressed()
        return now

    async def _beat(self, tasks: asyncio.TaskGroup) -> bool:
        """Tick until stopped. True if it was the duration that ran out."""
        process, driver, audit = self._process, self._driver, self._audit
        reporting: asyncio.Task[object] | None = None
        while process.stop is None:
            now = self._tick()
            busy = await driver.judge(self._period)
            over = audit.review(now)
            driver.act()
            if over:
                return True
            # A report waits for the disk, and the ticks must not.
            if reporting is None or reporting.done():
                process.notifier.feed_watchdog()
                if process.reload:
                    reporting = tasks.create_task(self._reload())
                elif self._acknowledgements:
                    reporting = tasks.create_task(self._acknowledge())
                elif now >= self._next_report:
                    interval = audit.settings.interval
                    self._next_report += interval * (1 + (now - self._next_report) // interval)
                    reporting = tasks.create_task(self._reporter.report())
                elif self._writer.wants_checkpoint:
                    reporting = tasks.create_task(self._store())
            due = min(now + self._period, max(self._next_report, now + SHORTEST_TICK))
            await process.sleep(0 if busy else due - self._clock.now())
        return False

    async def _store(self) -> None:
        await self._driver.gather()
        self._driver.store_flows()

    async def _ask_acknowledge(self, flow: str | None) -> list[str]:
        """Returns the flows' names, once that is stored."""
        done: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        self._acknowledgements.append((flow, done))
        return await asyncio.shield(done)

    async def _acknowledge(self) -> None:
        flow, done = self._acknowledgements.pop(0)
        try:
            names = self._audit.select(flow)
        except InputError as error:
            return done.set_exception(error)
        await self._reporter.acknowledge(names)
        done.set_result(names)

    async def _reload(self) -> None:
        process, audit = self._process, self._audit
        process.reload = False
        process.notifier.reloading()
        await self._driver.gather()
        try:
            settings = read_again(audit.settings)
            with self._reader() as reader:
                removed = self._driver.reconfigure(settings, reader)
        except InputError as error:
            self._log.emit("error", "reload_failed", {"reason": str(error)})
            return
        finally:
            process.notifier.tell("READY=1")
        # The flows that are gone get a last report, and all are stored under the new settings.
        self._driver.store_flows()
        if removed:
            await self._reporter.publish(audit.report(self._clock.now(), removed))
        self._configure()
        process.warn_of(settings)
        self._log.info("reloaded", flows=len(audit.flows), removed=[flow.name for flow in removed])
