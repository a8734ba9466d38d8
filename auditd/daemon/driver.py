"""Joins an audit to real taps, a real clock and a real store: events in, and actions out."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

from auditd.audit import Audit
from auditd.audit.actions import Checkpoint, Journal, Notice, Ready, Send
from auditd.audit.events import TapSpec, tap_specs
from auditd.audit.flow import FlowAudit
from auditd.audit.stored import Storage
from auditd.config import Settings
from auditd.daemon.clock import Clock
from auditd.daemon.process import Process
from auditd.daemon.tap import TapSocket
from auditd.errors import InputError
from auditd.protocol import wire
from auditd.protocol.certificates import CurveKeys
from auditd.state.interface import Commit, Store, StoredFinding, Then

# Seconds at a stretch. A copy is stored faster than it is read, so this outruns the pump.
_GATHERING = 0.015
# For this long, each stretch waits for the store, which saves memory. A flood could outrun that.
_PATIENT_GATHERING = 3.0
_PULL_WARNING = (
    "a PULL tap takes its share of a PUSH socket's messages away from the real receivers, and can "
    "stall the sender; connect it only to a socket that sends copies"
)

_TapKeys: TypeAlias = dict[TapSpec, CurveKeys | None]


def _curve_keys(settings: Settings) -> _TapKeys:
    """Read the keys of every tap that the settings call for. Raises InputError."""
    return {spec: settings.curve_keys(spec.flow, spec.point) for spec in tap_specs(settings)}


class Driver:
    def __init__(
        self,
        process: Process,
        audit: Audit,
        clock: Clock,
        store: Store,
        send: Callable[[bytes, wire.FromDaemon], None],
        ready: Then,
    ) -> None:
        """`ready` is called once a loss counts, and that is stored."""
        self.audit, self.clock, self.store = audit, clock, store
        self.taps: dict[TapSpec, TapSocket] = {}
        self._context, self._pump, self._log = process.context, process.pump, process.log
        self._send, self._ready = send, ready

    def start(self, duration: float | None = None) -> None:
        with self._opening_taps(self.audit.settings) as endpoints:
            self.audit.start(endpoints, self.clock.now(), duration)

    @contextlib.contextmanager
    def _opening_taps(self, settings: Settings) -> Iterator[dict[TapSpec, str]]:
        """Gives the endpoints of the taps that settings call for. On an error, nothing changes."""
        keys = _curve_keys(settings)
        with contextlib.ExitStack() as on_error:
            taps = self._open_taps(settings, keys, on_error)
            yield {spec: tap.endpoint for spec, tap in taps.items()}
            on_error.pop_all()
        for spec in self.taps.keys() - taps.keys():
            self._pump.remove(self.taps[spec])
            self.taps[spec].close()
        self.taps = taps
        for spec, tap in taps.items():
            tap.keys = keys[spec]
            self._pump.visit(tap)

    def try_taps(self, settings: Settings, closing: contextlib.ExitStack) -> None:
        """Raise InputError if the taps that a reload would add cannot be opened.

        They are never read, and `closing` closes them again.
        """
        self._open_taps(settings, _curve_keys(settings), closing)

    def _open_taps(
        self, settings: Settings, keys: _TapKeys, closing: contextlib.ExitStack
    ) -> dict[TapSpec, TapSocket]:
        """A tap for each entry of `keys`. Those that are not open yet are put on `closing`."""
        taps = self.taps.copy()
        # A new tap that binds the endpoint of one that is leaving takes over its port.
        leaving = {s.endpoint: tap for s, tap in self.taps.items() if s.bind and s not in keys}
        for spec in [spec for spec in keys if spec not in taps]:
            how = "bind" if spec.bind else "connect"
            setting = settings.where("flows", spec.flow, "points", spec.point, how)
            before = leaving.pop(spec.endpoint, None) if spec.bind else None
            deliver = self.audit.tap_read
            try:
                tap = TapSocket(
                    self._context, spec, keys[spec], self.clock, setting, deliver, before
                )
            except OSError as error:
                mend = "raise the limits on open files and on tasks"
                raise InputError(f"{setting}: {error}; {mend}") from None
            closing.callback(tap.close)
            taps[spec] = tap
        return {spec: taps[spec] for spec in keys}

    def list_taps(self, socket: str | None = None) -> list[dict[str, str]]:
        """For a log line: all, or those of one type."""
        return [
            {"flow": spec.flow, "point": spec.point, "endpoint": tap.endpoint}
            for spec, tap in self.taps.items()
            if socket in (None, spec.socket)
        ]

    def warn_of_taps(self) -> None:
        for where in self.list_taps("pull"):
            self._log.emit("warning", "pull_tap", where | {"reason": _PULL_WARNING})

    def totals(self) -> dict[tuple[str, str], dict[str, int]]:
        return {
            (flow.name, point): ledger.tally.totals
            for flow in self.audit.flows.values()
            for point, ledger in flow.ledgers.items()
        }

    # Probes

    @property
    def congested(self) -> bool:
        return self.store.congested

    def take_frame(self, route: bytes, frame: bytes | None) -> None:
        self.audit.probe_frame(route, frame, self.clock.now())

    def end_round(self) -> None:
        self.audit.probes_read(self.clock.now())
        self.act()

    def refuse_stranger(self, reason: str, peer: str | None = None) -> None:
        self.audit.stranger(reason, peer, self.clock.now())
        self.act()

    # Actions

    def act(self) -> None:
        """Carry out what the audit has asked for."""
        for action in self.audit.take_actions():
            match action:
                case Send(route, message):
                    self._send(route, message)
                case Journal(entries):
                    self.store.append(entries, partial(self._stored, action))
                case Notice(event, fields, detail, level):
                    self._log.limited(event, level, detail, **fields)
                case Ready(checkpoint):
                    self.save(checkpoint, [], self._ready)

    def _stored(self, journal: Journal) -> None:
        self.audit.stored(journal, self.clock.now())
        self.act()

    def save(
        self, checkpoint: Checkpoint, findings: list[StoredFinding], then: Then | None = None
    ) -> None:
        """Call it before anything else is stored."""
        clock, retention = self.clock.stored(checkpoint.time), self.audit.settings.retention
        self.store.checkpoint(Commit(clock, checkpoint.flows, findings, retention), then)

    def store_flows(self) -> None:
        """Have a checkpoint stored, without waiting for it."""
        self.save(self.audit.checkpoint(self.clock.now()), [])

    async def gather(self) -> None:
        """Get ready for a checkpoint, while all else goes on. Make it before the next `await`."""
        if self.store.wants_whole:
            self.audit.rewind()
        began = turn = time.monotonic()
        for _ in self.audit.gather():
            if time.monotonic() > turn + _GATHERING:
                self.store.add_ahead(self.audit.take_ahead())
                if turn < began + _PATIENT_GATHERING:
                    await self.store.synced()
                else:
                    await asyncio.sleep(0)
                turn = time.monotonic()

    # Time

    def tick(self, stall: float, *, cut_off: bool = False) -> float:
        """Tell the audit all that has happened, and the time."""
        now = self.clock.now()
        for spec, tap in self.taps.items():
            for event in tap.peer_events():
                self.audit.tap_peer(spec, event)
            self._pump.read_now(tap)
        self.audit.tick(now, stall, congested=self.store.congested, cut_off=cut_off)
        self.act()
        return now

    async def judge(self, budget: float) -> bool:
        """Judge until there is no more to do, or the budget is spent. True if any is left."""
        end = time.monotonic() + budget
        while True:
            more = self.audit.judge(self.clock.now())
            self.act()
            if not more or time.monotonic() >= end:
                return more
            await asyncio.sleep(0)

    def reconfigure(self, settings: Settings, storage: Storage | None) -> list[FlowAudit]:
        """Switch to new settings, or raise InputError having changed nothing.

        Returns the flows that were removed.
        """
        with self._opening_taps(settings) as endpoints:
            return self.audit.reconfigure(settings, endpoints, storage, self.clock.now())

    def close(self) -> None:
        for tap in self.taps.values():
            self._pump.remove(tap)
            tap.close()
        self.taps = {}
