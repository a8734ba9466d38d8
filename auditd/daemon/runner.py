"""Starts, stores, reloads and stops one audit, in a lone daemon or in a cluster.

A lone daemon has one runner for all of its flows. A daemon in a cluster has one for each flow that
it owns. What differs between the two is behind `Home`.

A runner has two kinds of work:

* The *beat* is `tick` and then `judge`, which the daemon calls at least once in each period of the
  audit. It never waits for the store, so deadlines are kept even when the store is slow.
* A *job* is a reload, an acknowledgement, a report or a checkpoint. Each one stores a checkpoint,
  and only one can be prepared at a time, so `work` does them in turn, in a task of its own.
"""

from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from typing import Protocol

from auditd.audit import Audit
from auditd.audit.stored import Storage
from auditd.config import Settings
from auditd.daemon.clock import Clock
from auditd.daemon.driver import Driver
from auditd.daemon.process import Process
from auditd.daemon.reporter import Reporter
from auditd.daemon.requests import Requests
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.protocol import wire
from auditd.state.interface import Store, StoredFinding


class Home(Protocol):
    """The place where an audit runs: a lone daemon, or a cluster's lease on one flow."""

    requests: Requests

    @property
    def store(self) -> Store:
        """Where the audit's state is written."""

    def read_store(self) -> AbstractContextManager[Storage | None]:
        """The stored state, for the flows that a reload adds."""

    def send(self, route: bytes, message: wire.FromDaemon) -> None:
        """Pass a message to a probe."""

    def on_ready(self) -> None:
        """From now on a loss counts, and the store knows that."""

    def on_report(self) -> None:
        """A report has been stored and logged."""


def load_audit(
    settings: Settings, key: Key, storage: Storage | None, now: float, *, old_keys: bool = False
) -> Audit:
    """Restore an audit, and prepare its first checkpoint. A large one takes seconds."""
    audit = Audit(settings, key, storage, now, old_keys=old_keys)
    for _ in audit.gather():
        pass
    return audit


class Runner:
    def __init__(
        self,
        process: Process,
        home: Home,
        audit: Audit,
        clock: Clock,
        last_finding: int,
        duration: float | None = None,
    ) -> None:
        """Open the taps and start the audit. Raises InputError if a tap cannot be opened."""
        self.audit, self.clock = audit, clock
        self.driver = Driver(process, audit, clock, home.store, home.send, home.on_ready)
        self.driver.start(duration)
        self.has_job = False
        self._process, self._home, self._requests = process, home, home.requests
        self._reporter = Reporter(self.driver, process.log, process.cache, last_finding)
        self._ticked = clock.now()
        self.next_report = self._ticked + audit.settings.interval

    def log_opening(self, unlogged: list[StoredFinding]) -> None:
        """Warn of risky taps, and log the findings that the last run stored but may not have."""
        self.driver.warn_of_taps()
        self._reporter.replay(unlogged)

    # The beat

    def tick(self, stall: float, *, cut_off: bool = False) -> None:
        self._ticked = self.driver.tick(stall, cut_off=cut_off)

    async def judge(self, budget: float) -> bool:
        """Judge for about this many seconds, and set off a job if one is due.

        Returns True if there is more to judge.
        """
        more = await self.driver.judge(budget)
        self.audit.review(self._ticked)
        self.driver.act()
        if self._next_job() is not None:
            self._requests.wake.set()
        return more

    # Jobs

    async def work(self) -> None:
        """Do jobs until a stop is requested."""
        requests = self._requests
        while not requests.stopping:
            await requests.wake.wait()
            if (job := self._next_job()) is not None:
                self.has_job = True
                await job()
                self.has_job = False
            # A job that became due meanwhile waits for the next beat. So a report follows fresh
            # judging, and the daemon sees that the last job has ended.
            requests.wake.clear()

    def _next_job(self) -> Callable[[], Awaitable[None]] | None:
        """The most urgent of the jobs that are due."""
        if self._requests.stopping:
            return None
        if self._requests.pending_reload is not None:
            return self._reload
        if self._requests.acknowledgements:
            return self._acknowledge
        if self._ticked >= self.next_report:
            return self._report_on_schedule
        if self._home.store.wants_checkpoint:
            return self._checkpoint
        return None

    async def report(self) -> None:
        """Report on every flow. From outside, call it only before or after `work`."""
        await self._reporter.report()
        self._home.on_report()

    async def _report_on_schedule(self) -> None:
        interval = self.audit.settings.interval
        missed = (self._ticked - self.next_report) // interval
        self.next_report += interval * (1 + missed)
        await self.report()

    async def _checkpoint(self) -> None:
        await self.driver.gather()
        self.driver.store_flows()
        await self._home.store.synced()

    async def _acknowledge(self) -> None:
        waiting = self._requests.acknowledgements
        flow = next(iter(waiting))
        done = waiting.pop(flow)
        try:
            names = self.audit.select(flow)
        except InputError as error:
            done.set_exception(error)
            return
        await self._reporter.acknowledge(names)
        self._home.on_report()
        done.set_result(names)

    async def _reload(self) -> None:
        """Switch to the new settings, or else say why not and go on with the old ones."""
        await self.driver.gather()
        assert self._requests.pending_reload is not None
        (settings, then), self._requests.pending_reload = self._requests.pending_reload, None
        try:
            with self._home.read_store() as storage:
                removed = self.driver.reconfigure(settings, storage)
        except InputError as error:
            self._process.log_failed_reload(error)
            then(False)
            return
        # All flows are stored under the new settings, and those that are gone get a last report.
        self.driver.store_flows()
        if removed:
            await self._reporter.publish(self.audit.report(self.clock.now(), removed))
        self.next_report = min(self.next_report, self.clock.now() + settings.interval)
        then(True)
