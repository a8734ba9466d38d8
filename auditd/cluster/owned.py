"""One flow on this daemon, from the grant of its lease until it leaves or is taken.

It loads the flow from NATS, gives it a runner, and knows what heartbeats should say of it.
"""

import asyncio
import itertools
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass

import msgspec
from msgspec import structs

from auditd.audit.migration import FORMAT
from auditd.cluster.members import Members
from auditd.cluster.messages import Held
from auditd.config import Settings
from auditd.daemon.clock import Clock, uptime
from auditd.daemon.driver import Driver
from auditd.daemon.process import Process
from auditd.daemon.requests import Requests
from auditd.daemon.runner import Runner, load_audit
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
        self.requests = Requests()
        self.runner: Runner | None = None  # while the flow is loaded
        self.epoch = 0
        self.problem: str | None = None
        self.latest_term = term  # that it has met
        self.verdict = "inconclusive"  # unless it gives a last report
        self._host, self._log = host, host.process.log
        self._settings = self._own_part(settings)
        self._ready = False

    @property
    def driver(self) -> Driver | None:
        return self.runner.driver if self.runner else None

    @property
    def leaving(self) -> bool:
        return self.requests.stopping

    def held(self) -> Held:
        loaded = self.runner is not None
        return Held(self.store.position, self.epoch, loaded, self._ready, self.problem)

    def _own_part(self, settings: Settings) -> Settings:
        return structs.replace(settings, flows={self.name: settings.flows[self.name]})

    def try_taps(self, settings: Settings, closing: ExitStack) -> None:
        """Raise InputError if the taps that these settings add to the flow cannot be opened."""
        if self.driver is not None and self.name in settings.flows:
            self.driver.try_taps(self._own_part(settings), closing)

    def configure(self, settings: Settings) -> None:
        self._settings = self._own_part(settings)
        self.requests.reload(self._settings)

    def acknowledge(self, then: Then) -> None:
        self.requests.acknowledge(self.name).add_done_callback(lambda _: then())

    def leave(self) -> None:
        """Give a last report, and end."""
        self.requests.stop()
        self._note_state(self.problem)

    def _note_state(self, problem: str | None) -> None:
        takes_frames = self.runner and not (self.leaving or problem or self.store.congested)
        epoch = (self.epoch or next(_epochs)) if takes_frames else 0
        if (epoch, problem) != (self.epoch, self.problem):
            self.epoch, self.problem = epoch, problem
            self._host.changed()

    def tick(self, stall: float, *, cut_off: bool) -> None:
        if self.runner is not None:
            if not cut_off:
                self.runner.audit.use_old_keys(self._has_older_peer())
            was_open = bool(self.epoch)
            self._note_state(self.store.trouble(time.monotonic()))
            self.runner.tick(stall, cut_off=cut_off or not (was_open and self.epoch))

    def _has_older_peer(self) -> bool:
        """Whether a daemon that cannot read the present format may yet take this flow over."""
        return self._host.members.oldest_format(uptime()) < FORMAT

    # The runner's `Home`

    def read_store(self) -> nullcontext[None]:
        """There is nothing to read, as a flow that a reload adds gets a runner of its own."""
        return nullcontext()

    def send(self, route: bytes, message: wire.FromDaemon) -> None:
        self._host.send(route, message)

    def on_ready(self) -> None:
        self._ready = True
        self._host.changed()

    def on_report(self) -> None:
        self._host.reported(self)

    # From start to stop

    async def run(self) -> None:
        failure = None
        try:
            async with asyncio.TaskGroup() as tasks:
                if (runner := await self._start()) is not None:
                    helpers = list(map(tasks.create_task, (self.store.run(), self.store.trim())))
                    await self._serve(runner)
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
        if self.runner is not None:
            self.runner.driver.close()
            self.runner = None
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

    async def _start(self) -> Runner | None:
        host = self._host
        if (loaded := await self._load()) is None:
            return None
        loaded.lost_some |= host.members.positions.get(self.name, Position()) > loaded.position
        if loaded.lost_some:
            self._log.emit("error", "state_lost", {"flow": self.name, "reason": _LOST_TAIL})
        clock = Clock(loaded.clock, host.members.skews())
        # A large flow takes seconds, in which heartbeats must go on.
        audit = await asyncio.to_thread(
            load_audit,
            self._settings,
            host.key,
            loaded,
            clock.now(),
            old_keys=self._has_older_peer(),
        )
        self.runner = runner = Runner(host.process, self, audit, clock, loaded.last_finding)
        runner.driver.store_flows()
        host.process.cache.take_over(runner.driver.totals())
        self._log.info("flow_taken", flow=self.name, taps=runner.driver.list_taps())
        runner.log_opening(self.store.unlogged)
        self._note_state(None)
        return runner

    async def _serve(self, runner: Runner) -> None:
        runner.tick(0.0, cut_off=not self.epoch)
        await runner.report()
        runner.next_report = runner.clock.now() + min(_SECOND_REPORT, self._settings.interval)
        await runner.work()
        await runner.report()
        self.verdict = runner.audit.run.verdict
        runner.driver.close()
        await self._host.process.log.written()
        await self.store.synced()
