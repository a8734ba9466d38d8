"""All of the flows and their sockets: opening them, ticking them, and changing their settings."""

import asyncio
import contextlib
import time
from collections.abc import Iterator

import zmq

from auditd import wire
from auditd.config import Settings
from auditd.daemon import store
from auditd.daemon.clock import Clock
from auditd.daemon.flow import FlowAudit, tap_specs
from auditd.daemon.keeper import Keeper
from auditd.daemon.log import Log
from auditd.daemon.namer import Namer
from auditd.daemon.pump import Pump
from auditd.daemon.server import ProbeServer, place
from auditd.daemon.stalls import StallMeter
from auditd.daemon.tap import Tap, TapSpec
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.ledger import Ledger, WindowLedger

# Three for each tap, at the most flows and points that settings allow.
_MAX_SOCKETS = 65_000
# After a stall this long, probes' silence is the daemon's own doing.
_DEAF = 0.25
_PULL_WARNING = (
    "a PULL tap takes its share of a PUSH socket's messages away from the real receivers, and can "
    "stall the sender; connect it only to a socket that sends copies"
)


def _fixed(settings: Settings) -> dict[str, object]:
    """What a reload cannot change."""
    probes = settings.probes and (settings.probes.bind, settings.probes.key)
    return {"state_dir": settings.state_dir, "http": settings.http, "probes": probes}


class Audit:
    def __init__(self, settings: Settings, log: Log) -> None:
        self.settings = settings
        self.flows: dict[str, FlowAudit] = {}
        self.taps: dict[TapSpec, Tap] = {}
        self.server: ProbeServer | None = None
        self.pump = Pump()
        self.unlogged: list[store.StoredFinding] = []
        self.last_finding = 0
        self._log = log
        self._namers: dict[WindowLedger, asyncio.Task[None]] = {}
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, min(_MAX_SOCKETS, self._context.get(zmq.SOCKET_LIMIT)))

        credentials = settings.credentials()
        given = credentials.key if credentials else None
        self._path = store.claim(settings.state_dir) if settings.state_dir else None
        with self._reader() as reader:
            start, runs = 0.0, None
            if reader is not None:
                reader.check()
                start, runs = reader.clock()
                self.unlogged = list(reader.findings(unlogged=True))
                self.last_finding = reader.last_finding()
            self.key = reader.key(given) if reader else given or Key.generate()
            for name in settings.flows:
                self.flows[name] = self._load(name, settings, reader, start)
        # Loading can be slow, so the clock starts after it.
        self.clock = Clock(start, runs)
        self.keeper = Keeper(self._path)
        self.taps = self._open_taps(settings)
        if credentials is not None:
            shared = self.flows, self.clock, self.pump, self.keeper, log
            self.server = ProbeServer(self._context, settings, credentials, *shared)
        self.keeper.submit(lambda writer: writer.set_key(self.key, shared=given is not None))
        for flow in self.flows.values():
            self._start(flow)
        self._ticked, self._stalls = self.clock.now(), StallMeter(self.clock)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[store.Reader | None]:
        if self._path is None:
            yield None
        else:
            with store.reading(self._path), contextlib.closing(store.Reader(self._path)) as reader:
                yield reader

    def _load(
        self, name: str, settings: Settings, reader: store.Reader | None, now: float
    ) -> FlowAudit:
        flow = FlowAudit(name, settings.flows[name], self.key, stored=self._path is not None)
        if reader is None:
            return flow
        if (stored := reader.flow(name)) is not None:
            flow.restore(stored, now)
        for entry in reader.journal(name):
            # A frame that the settings no longer allow is left out. Its probe's next hello then
            # claims more than is known of it, which makes a blind span.
            with contextlib.suppress(KeyError, wire.ProtocolError):
                roster, message = flow.rosters[entry.point], wire.from_probe(entry.frame)
                if isinstance(message, wire.Hello):
                    roster.join(message, entry.time)
                elif isinstance(message, wire.Batch):
                    roster.take(message, entry.time)
        return flow

    def _open_taps(self, settings: Settings) -> dict[TapSpec, Tap]:
        """The taps that these settings call for, with those that are open already reused."""
        taps: dict[TapSpec, Tap] = {}
        with contextlib.ExitStack() as on_error:
            for name, flow in settings.flows.items():
                for spec in tap_specs(name, flow):
                    if (tap := self.taps.get(spec)) is None:
                        how = "bind" if spec.bind else "connect"
                        setting = settings.where("flows", name, "points", spec.point, how)
                        try:
                            tap = Tap(self._context, spec, self.clock, setting)
                        except zmq.ZMQError as error:
                            mend = "raise the limit on open files"
                            raise InputError(f"{setting}: {error}; {mend}") from None
                        on_error.callback(tap.close)
                    taps[spec] = tap
            on_error.pop_all()
        return taps

    def _start(self, flow: FlowAudit, before: FlowAudit | None = None) -> None:
        taps = [tap for spec, tap in self.taps.items() if spec.flow == flow.name]
        flow.start(taps, self.pump, self._log, self.clock.now(), before)

    def warn_of_pull_taps(self) -> None:
        for spec, tap in self.taps.items():
            if spec.socket == "pull":
                where = {"flow": spec.flow, "point": spec.point, "endpoint": tap.endpoint}
                self._log.emit("warning", "pull_tap", where | {"reason": _PULL_WARNING})

    def ledgers(self) -> Iterator[Ledger | WindowLedger]:
        for flow in self.flows.values():
            yield from flow.ledgers.values()

    def observe(self, expected: float) -> float:
        """Bring every point's sight up to date, `expected` seconds after the last call."""
        previous = self._ticked
        self._ticked = now = self.clock.now()
        stall = self._stalls.take()
        deaf = now - previous > expected + _DEAF or self.keeper.congested
        for flow in self.flows.values():
            for point in flow.tapped:
                point.update(now, previous, stall)
            for roster in flow.rosters.values():
                assert self.server is not None
                if deaf:
                    roster.excuse_silence(now, now - previous, grace=stall > _DEAF)
                if dead := roster.update(now, self.server.timeout, flow.has_traffic):
                    self.server.end_sessions(lambda probe, own: probe not in own.state.live)
                    for member in dead:
                        self._log.limited(
                            "probe_lost", extra={"probe": member.name}, **place(roster)
                        )
        if self.server is not None:
            self.server.watch()
        return now

    async def judge(self, budget: float) -> bool:
        """Judge every ledger once, and busy ones until the budget is spent. True if any is left."""
        busy, end = list(self.ledgers()), time.monotonic() + budget
        while (busy := [ledger for ledger in busy if ledger.judge()]) and time.monotonic() < end:
            await asyncio.sleep(0)
        return bool(busy)

    def start_naming(self, tasks: asyncio.TaskGroup) -> None:
        """Give each ledger that has bad windows a task that names them."""
        self._namers = {ledger: task for ledger, task in self._namers.items() if not task.done()}
        for flow in self.flows.values():
            for point, ledger in flow.ledgers.items():
                idle = ledger not in self._namers
                if idle and isinstance(ledger, WindowLedger) and ledger.next_to_name():
                    assert self.server is not None
                    self._namers[ledger] = tasks.create_task(Namer(flow, point, self.server).run())

    def stop_naming(self, flow: FlowAudit | None = None) -> None:
        for ledger, task in self._namers.items():
            if flow is None or ledger in flow.ledgers.values():
                task.cancel()

    def reconfigure(self, settings: Settings) -> dict[str, FlowAudit]:
        """Switch to new settings, or raise InputError having changed nothing.

        Returns the flows that were removed.
        """
        for name, value in _fixed(settings).items():
            if value != _fixed(self.settings)[name]:
                raise InputError(f"{settings.where(name)}: changing this takes a restart")
        now, old = self.clock.now(), dict(self.flows)
        with self._reader() as reader:
            fresh = {n: self._load(n, settings, reader, now) for n in settings.flows.keys() - old}
        taps = self._open_taps(settings)

        for spec in self.taps.keys() - taps.keys():
            self.pump.remove(self.taps[spec])
            self.taps[spec].close()
        self.settings, self.taps = settings, taps
        self.flows.clear()  # in place, as the server shares it
        for name, wanted in settings.flows.items():
            if name in old and old[name].flow == wanted:
                self.flows[name] = old.pop(name)
                continue
            if name in old:
                fresh[name] = self._load(name, settings, None, now)
                fresh[name].restore(old[name].save(whole=True), now)
            self.flows[name] = fresh[name]
            self._start(fresh[name], old.get(name))
        for flow in old.values():
            self.stop_naming(flow)
        if self.server is not None and settings.probes is not None:
            everyone = self.server.timeout != settings.probes.timeout
            self.server.timeout = settings.probes.timeout
            self.server.end_sessions(lambda _, roster: everyone or roster.view.flow_name in old)
        return {name: flow for name, flow in old.items() if name not in self.flows}

    def close(self) -> None:
        for tap in self.taps.values():
            self.pump.remove(tap)
            tap.close()
        if self.server is not None:
            self.server.close()
        self._context.destroy(linger=0)
