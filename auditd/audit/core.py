"""All of the flows: the one door for events, and the one way out for actions."""

from collections.abc import Collection, Iterator, Mapping

from auditd.audit.actions import Action, Checkpoint, Journal, Notice, Ready
from auditd.audit.events import PeerEvent, TapRead, TapSpec
from auditd.audit.flow import FlowAudit
from auditd.audit.naming import Namer, Steps
from auditd.audit.run import Run
from auditd.audit.sessions import Sessions
from auditd.audit.stored import Piece, Storage
from auditd.audit.tap import Tap
from auditd.config import Settings, values
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.ledger import Ledger, WindowLedger
from auditd.protocol.spool import SPOOL_GONE

# How often deadlines are looked at, and so how exact they are.
LONGEST_TICK = 0.1
SHORTEST_TICK = 0.01
# After a stall this long, probes' silence is the daemon's own doing.
_DEAF = 0.25


def _tick_period(settings: Settings) -> float:
    deadline = min(flow.deadline for flow in settings.flows.values())
    return max(SHORTEST_TICK, min(LONGEST_TICK, deadline / 5, settings.interval))


class Audit:
    """Call `start`, then `tick` and `judge` each `period`, and `take_actions` after any event."""

    def __init__(
        self,
        settings: Settings,
        key: Key,
        storage: Storage | None,
        now: float,
        *,
        old_keys: bool = False,
    ) -> None:
        """Load what is stored, which can be slow. For `old_keys`, see `use_old_keys`."""
        self._old_keys = old_keys
        self.settings, self.key = settings, key
        self.period = _tick_period(settings)
        self._stored = storage is not None
        self._actions: list[Action] = []
        self.flows = {name: self._load(name, settings, storage, now) for name in settings.flows}
        self._taps: dict[TapSpec, Tap] = {}
        self._sessions = Sessions(self.flows, key, settings.timeout, self._actions)
        self._naming: dict[WindowLedger, Steps[None]] = {}
        self._busy: list[Ledger | WindowLedger] = []

    def _load(
        self, name: str, settings: Settings, storage: Storage | None, now: float
    ) -> FlowAudit:
        flow = FlowAudit(
            name, settings.flows[name], self.key, self._actions, now, stored=self._stored
        )
        if self._old_keys:
            flow.use_old_keys(True)
        if storage is not None:
            if (stored := storage.flow(name)) is not None:
                flow.restore(stored, now)
            flow.replay(storage.journal(name))
        return flow

    def use_old_keys(self, old: bool) -> None:
        """With old keys a flow stays in format 3, so that an earlier release can take it over."""
        if old != self._old_keys:
            self._old_keys = old
            for flow in self.flows.values():
                flow.use_old_keys(old)

    def take_actions(self) -> list[Action]:
        self._sessions.end_round()
        actions = self._actions.copy()
        self._actions.clear()  # in place, as the flows and sessions share it
        return actions

    def _ledgers(self) -> Iterator[Ledger | WindowLedger]:
        for flow in self.flows.values():
            yield from flow.ledgers.values()

    # Events

    def start(self, taps: Mapping[TapSpec, str], now: float, duration: float | None = None) -> None:
        """The sockets are open. `taps` has the endpoint that each tap got."""
        self.run = Run(now, duration)
        self._ticked = self._sessions.listened = now
        self._adopt_taps(taps, now)
        for flow in self.flows.values():
            flow.start(self._taps, now)

    def _adopt_taps(self, taps: Mapping[TapSpec, str], now: float) -> None:
        self._taps = {spec: self._taps.get(spec) or Tap(spec, at, now) for spec, at in taps.items()}

    def tap_read(self, spec: TapSpec, read: TapRead) -> None:
        self.flows[spec.flow].tapped[spec.point].take(self._taps[spec], read)

    def tap_peer(self, spec: TapSpec, event: PeerEvent) -> None:
        self._taps[spec].note_peer(event)

    def probe_frame(self, route: bytes, frame: bytes | None, now: float) -> None:
        """A probe's frame came. None stands for a message of several."""
        self._sessions.receive(route, frame, now)

    def stranger(self, reason: str, peer: str | None, now: float) -> None:
        """A connection to the probes' socket was refused, or its handshake failed."""
        self.note_stranger(reason, peer, now)
        self._actions.append(
            Notice("probe_refused", {"reason": reason}, {"peer": peer} if peer else {})
        )

    def note_stranger(self, reason: str, peer: str | None, now: float) -> None:
        """The same for findings to tell, with no log line."""
        self._sessions.note_stranger(reason, peer, now)

    def see_spool(self, identity: str, now: float) -> None:
        """The daemon's own spool has this identity. Say so before the first checkpoint, too."""
        replaced = [flow.see_spool(identity, now) for flow in self.flows.values()]
        if any(replaced):
            self._actions.append(Notice("spool_failed", {"reason": SPOOL_GONE}))

    def knows(self, probe: bytes) -> bool:
        states = (point.state for flow in self.flows.values() for point in flow.probed.values())
        return any(probe in state.live or probe in state.past for state in states)

    def probes_read(self, now: float) -> None:
        """A round of frames is over."""
        if self._sessions.questions.answered:
            self._name_windows(now)

    def stored(self, journal: Journal, now: float) -> None:
        self._sessions.release(journal, now)

    def tick(
        self, now: float, stall: float = 0.0, *, congested: bool = False, cut_off: bool = False
    ) -> None:
        """It is now this time, and every tap has been visited.

        `stall` is the longest that the process did not run since the last tick. `congested` says
        that probes are not being read, because the store is behind. `cut_off` says that some may
        have no way here, so that they could not even say hello.
        """
        previous, self._ticked = self._ticked, now
        self._sessions.listened = now
        deaf = now - previous > self.period + _DEAF or congested or cut_off
        for flow in self.flows.values():
            for tapped in flow.tapped.values():
                tapped.tick(now, previous, stall)
            for point in flow.probed.values():
                if deaf:
                    point.excuse_silence(previous, now, stalled=stall > _DEAF or cut_off)
                if point.tick(now, self._sessions.timeout, flow.has_traffic):
                    self._sessions.end_sessions(lambda probe, own: probe not in own.state.live)
        self._busy = list(self._ledgers())
        for ledger in self._busy:
            ledger.end_start_up(now)

    def judge(self, now: float) -> bool:
        """Do a bounded part of the judging that the last tick allows. True if more is left."""
        self._busy = [ledger for ledger in self._busy if ledger.judge(now)]
        return self._name_windows(now) or bool(self._busy)

    def _name_windows(self, now: float) -> bool:
        questions, more = self._sessions.questions, False
        for flow in self.flows.values():
            for ledger in flow.ledgers.values() if flow.settings.windowed else ():
                assert isinstance(ledger, WindowLedger)
                if ledger not in self._naming and ledger.next_to_name():
                    self._naming[ledger] = Namer(flow, ledger, questions).run()
        for ledger, steps in list(self._naming.items()):
            try:
                more |= next(steps)
            except StopIteration:
                del self._naming[ledger]
        questions.press(now, 2 * self._sessions.timeout)
        return more

    def review(self, now: float) -> bool:
        """After a tick's judging: say if the audit is ready. True once the duration is over."""
        if self.run.becomes_ready(now, (p for f in self.flows.values() for p in f.tapped.values())):
            for ledger in self._ledgers():
                ledger.end_start_up(now, ready=True)
            self._actions.append(Ready(self.checkpoint(now)))
        self.run.check_duration(now, self.settings, list(self._ledgers()))
        return self.run.over

    def reconfigure(
        self, settings: Settings, taps: Mapping[TapSpec, str], storage: Storage | None, now: float
    ) -> list[FlowAudit]:
        """Switch to new settings. Returns the flows that were removed, for their last report.

        If the storage raises an error, nothing has changed.
        """
        old = dict(self.flows)
        fresh = {n: self._load(n, settings, storage, now) for n in settings.flows.keys() - old}
        self.settings = settings
        self.period, self._busy = _tick_period(settings), []
        self._adopt_taps(taps, now)
        self.flows.clear()  # in place, as the sessions share it
        for name, wanted in settings.flows.items():
            if name in old and old[name].settings == wanted:
                self.flows[name] = old.pop(name)
                continue
            if name in old:
                fresh[name] = self._load(name, settings, None, now)
                fresh[name].restore(old[name].save(now, whole=True), now)
            self.flows[name] = fresh[name]
            fresh[name].start(self._taps, now, old.get(name))
        for ledger in self._naming.keys() - set(self._ledgers()):
            self._naming.pop(ledger).close()
        sessions, timeout = self._sessions, settings.timeout
        everyone, sessions.timeout = sessions.timeout != timeout, timeout
        sessions.end_sessions(lambda _, point: everyone or point.flow.name in old)
        return [flow for name, flow in old.items() if name not in self.flows]

    def select(self, name: str | None) -> list[str]:
        """The flow that a user has named, or else all."""
        if name is not None and name not in self.flows:
            hint = values.suggestion(name, list(self.flows)[:20])
            raise InputError(f'the daemon has no flow "{name}"; {hint}')
        return list(self.flows) if name is None else [name]

    def acknowledge(self, name: str | None) -> None:
        """Clear the record of a flow, or of all."""
        for flow in self.select(name):
            for ledger in self.flows[flow].ledgers.values():
                ledger.acknowledge()

    def abandon(self) -> None:
        """The duration is over, so stop waiting for evidence."""
        for ledger in self._ledgers():
            ledger.abandon("the audit ended before all evidence was in")

    def report(self, now: float, flows: Collection[FlowAudit] | None = None) -> Checkpoint:
        """Close the interval of these flows, or of all. Carry out the waiting actions first."""
        flows = self.flows.values() if flows is None else flows
        reports = [
            flow.report(point, now, self._sessions.refusals)
            for flow in flows
            for point in flow.ledgers
        ]
        for report in reports:
            self.run.note(report)
        for flow in flows:
            for probed in flow.probed.values():
                probed.note_settled(now)
        return Checkpoint(now, self.checkpoint(now, flows).flows, reports)

    def rewind(self) -> None:
        """Have the next checkpoint rest on no earlier one."""
        for flow in self.flows.values():
            for gatherer in flow.gatherers.values():
                gatherer.rewind()

    def gather(self) -> Iterator[None]:
        """Do the bulk of the next checkpoint's work, in short steps between which events may come.

        It ends once little is left.
        """
        more = self._stored
        while more:
            more = False
            for gatherer in [g for flow in self.flows.values() for g in flow.gatherers.values()]:
                while gatherer.step():
                    more = True
                    yield

    def take_ahead(self) -> list[Piece]:
        """What has been gathered. It must be stored before any later checkpoint."""
        return [
            Piece(flow.name, name, data)
            for flow in self.flows.values()
            for name, gatherer in flow.gatherers.items()
            for data in gatherer.take_ahead()
        ]

    def checkpoint(self, now: float, flows: Collection[FlowAudit] | None = None) -> Checkpoint:
        """The flows as they are now. It must be stored before any later action."""
        flows = self.flows.values() if flows is None else flows
        return Checkpoint(now, {f.name: f.save(now) for f in flows} if self._stored else {}, [])
