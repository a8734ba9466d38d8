"""One flow on this daemon, from the grant of its lease until it leaves or is taken."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
from msgspec import structs

from auditd.audit import Audit
from auditd.cluster.members import Members
from auditd.cluster.messages import Held
from auditd.config import Settings
from auditd.daemon.clock import Clock
from auditd.daemon.driver import Driver
from auditd.daemon.process import Process
from auditd.daemon.reporter import Reporter
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.protocol import wire
from auditd.state.faults import Damaged
from auditd.state.interface import Then
from auditd.state.jetstream.cipher import Unreadable
from auditd.state.jetstream.connection import Unavailable
from auditd.state.jetstream.flow import Backlog, FlowStore
from auditd.state.jetstream.records import Loaded, Position
from auditd.state.jetstream.series import Fenced
from auditd.state.jetstream.streams import Streams

# A flow that has moved reports at once, and again this soon whatever its interval. Probes are back
# by then.
_SECOND_REPORT = 2.0
_RETRY = 0.25
# A flow that could not be started keeps its lease for this long, and is then tried again.
_RETRY_FAILED = 10.0
_LOST_TAIL = "NATS no longer has some of what it had acknowledged, so the time since is a gap"

_epochs = itertools.count(1)


@dataclass
class Host:
    """What a daemon's flows share."""

    process: Process
    streams: Streams
    members: Members
    key: Key
    backlog: Backlog
    send: Callable[[bytes, wire.FromDaemon], None]
    changed: Then  # what a heartbeat says
    reported: Callable[["OwnedFlow"], None]


class OwnedFlow:
    def __init__(self, host: Host, name: str, term: int, settings: Settings) -> None:
        self.name, self.term = name, term
        self.store = FlowStore(host.streams, name, term, host.backlog)
        self.driver: Driver | None = None
        self.epoch, self.leaving = 0, False
        self.problem: str | None = None
        self.latest_term = term  # that it has met
        self.verdict = "inconclusive"  # unless it gives a last report
        self._host, self._log = host, host.process.log
        self._ready = False
        self._acknowledgements: list[Then] = []
        self._wake = asyncio.Event()
        self.configure(settings)

    def held(self) -> Held:
        loaded = self.driver is not None
        return Held(self.store.position, self.epoch, loaded, self._ready, self.problem)

    def configure(self, settings: Settings) -> None:
        self._settings = structs.replace(settings, flows={self.name: settings.flows[self.name]})
        self._wake.set()

    def acknowledge(self, then: Then) -> None:
        self._acknowledgements.append(then)
        self._wake.set()

    def leave(self) -> None:
        """Give a last report, and end."""
        self.leaving = True
        self._wake.set()
        self._note_state(self.problem)

    def _note_state(self, problem: str | None) -> None:
        takes_frames = self.driver and not (self.leaving or problem or self.store.congested)
        epoch = (self.epoch or next(_epochs)) if takes_frames else 0
        if (epoch, problem) != (self.epoch, self.problem):
            self.epoch, self.problem = epoch, problem
            self._host.changed()

    def tick(self, stall: float, *, cut_off: bool) -> None:
        if (driver := self.driver) is not None:
            was_open = bool(self.epoch)
            self._note_state(self.store.trouble(time.monotonic()))
            driver.tick(stall, cut_off=cut_off or not (was_open and self.epoch))
            if self.store.wants_checkpoint:
                self._wake.set()

    async def judge(self) -> bool:
        """A bounded part. True if more is left."""
        if (driver := self.driver) is None:
            return False
        more = await driver.judge(0)
        driver.audit.review(driver.clock.now())
        driver.act()
        return more

    async def run(self) -> None:
        failure = None
        try:
            async with asyncio.TaskGroup() as tasks:
                if (reporter := await self._start()) is not None:
                    helpers = list(map(tasks.create_task, (self.store.run(), self.store.trim())))
                    await self._serve(reporter)
                    for helper in helpers:
                        helper.cancel()
        except* Fenced as errors:
            self.latest_term = max(it.term for it in errors.exceptions if isinstance(it, Fenced))
        except* InputError as errors:
            failure = str(errors.exceptions[0])
        finally:
            self._close()
        if failure is not None:
            self._log.emit("error", "flow_failed", {"flow": self.name, "reason": failure})
            self._note_state(failure)
            await asyncio.sleep(_RETRY_FAILED)

    def _close(self) -> None:
        self._host.members.note_position(self.name, self.store.position)
        self.store.close()
        if (driver := self.driver) is not None:
            driver.close()
            self.driver = None
            self._note_state(None)

    async def _load(self) -> Loaded | None:
        while not self.leaving:
            try:
                await self.store.claim()
                return await self.store.load()
            except Unavailable as error:
                self._note_state(str(error))
            except (Damaged, Unreadable, msgspec.MsgspecError) as error:
                mend = "load a backup with `bus-auditd restore`, or rename the flow"
                raise InputError(f"its state in NATS cannot be read: {error}; {mend}") from None
            await asyncio.sleep(_RETRY)
        return None

    async def _start(self) -> Reporter | None:
        host = self._host
        if (loaded := await self._load()) is None:
            return None
        loaded.lost_some |= host.members.positions.get(self.name, Position()) > loaded.position
        if loaded.lost_some:
            self._log.emit("error", "state_lost", {"flow": self.name, "reason": _LOST_TAIL})
        clock = Clock(loaded.clock, host.members.skews())
        # A large flow takes seconds, in which heartbeats must go on.
        audit = await asyncio.to_thread(_restore, self._settings, host.key, loaded, clock.now())
        driver = Driver(host.process, audit, clock, self.store, host.send, self._become_ready)
        driver.start()
        self.driver = driver
        driver.store_flows()
        host.process.cache.take_over(driver.totals())
        self._log.info("flow_taken", flow=self.name, taps=driver.list_taps())
        driver.warn_of_taps()
        self._note_state(None)
        return Reporter(driver, self._log, host.process.cache, loaded.last_finding)

    def _become_ready(self) -> None:
        self._ready = True
        self._host.changed()

    async def _report(self, reporter: Reporter) -> None:
        await reporter.report()
        self._host.reported(self)

    async def _serve(self, reporter: Reporter) -> None:
        driver = self.driver
        assert driver is not None
        reporter.replay(self.store.unlogged)
        driver.tick(0.0, cut_off=not self.epoch)
        await self._report(reporter)
        due = time.monotonic() + min(_SECOND_REPORT, self._settings.interval)
        while not self.leaving:
            self._wake.clear()
            now, interval = time.monotonic(), self._settings.interval
            if driver.audit.settings is not self._settings:
                await driver.gather()
                driver.reconfigure(self._settings, None)
                driver.store_flows()
                due = min(due, now + interval)
            elif waiting := self._acknowledgements:
                self._acknowledgements = []
                await reporter.acknowledge([self.name])
                self._host.reported(self)
                for then in waiting:
                    then()
            elif now >= due:
                due += interval * (1 + (now - due) // interval)
                await self._report(reporter)
            elif self.store.wants_checkpoint:
                await driver.gather()
                driver.store_flows()
                await self.store.synced()
            else:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(due - now):
                        await self._wake.wait()
        await self._report(reporter)
        self.verdict = driver.audit.run.verdict
        driver.close()
        await self._host.process.log.written()
        await self.store.synced()


def _restore(settings: Settings, key: Key, loaded: Loaded, now: float) -> Audit:
    if loaded.stored is None and loaded.lost_some:  # all is gone, which is a gap too
        (loaded.stored,) = Audit(settings, key, loaded, now).checkpoint(now).flows.values()
    audit = Audit(settings, key, loaded, now)
    for _ in audit.gather():  # the first checkpoint is whole
        pass
    return audit
