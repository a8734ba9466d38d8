"""A daemon in a cluster. It has a runner for each flow that it owns, and talks to the others."""

import asyncio
import contextlib
import math
import os
import time
from functools import partial
from typing import TypeAlias

from auditd.audit.core import LONGEST_TICK
from auditd.audit.migration import FORMAT
from auditd.cluster import messages
from auditd.cluster.agreement import Shared
from auditd.cluster.gateway import Gateway
from auditd.cluster.leasing import Leasing
from auditd.cluster.members import BEAT, LATE, Members
from auditd.cluster.mesh import Mesh
from auditd.cluster.messages import Heartbeat, Held
from auditd.cluster.owned import Host, OwnedFlow
from auditd.cluster.views import Views
from auditd.config import Settings
from auditd.daemon.clock import Clock, boot, uptime
from auditd.daemon.listener import Listener
from auditd.daemon.process import Process, read_again
from auditd.daemon.stalls import StallMeter
from auditd.errors import InputError
from auditd.ledger import STATUSES
from auditd.state.jetstream.connection import Connection
from auditd.state.jetstream.flow import Backlog
from auditd.state.jetstream.streams import Streams
from auditd.web.cache import ClusterStatus

# For handing the flows over, and for saying goodbye: within the two seconds that a stop may take.
_HANDOVER_SECONDS, _GOODBYE_SECONDS = 1.2, 0.2
# Changes that come together go out in one heartbeat.
_SHORTEST_BEAT = 0.02
# Trouble that lasts is logged again after this time.
_REMINDER = 60.0
# Timers get a turn at least this often.
_SLICE = 0.01

# For each flow, the daemon that has its lease, and what that daemon says of it.
_Holders: TypeAlias = dict[str, tuple[str, Held]]


def run(settings: Settings, log_format: str) -> None:
    """Audit until stopped."""

    async def serve() -> None:
        with Process(log_format) as process:
            await _Service(process, settings).run()

    asyncio.run(serve())


class _Service:
    def __init__(self, process: Process, settings: Settings) -> None:
        assert settings.cluster is not None
        settings.check_files()
        credentials, self._cluster = settings.cluster_credentials(), settings.cluster.name
        self._process, self._log = process, process.log
        self._connection = Connection(settings, credentials)
        self._mesh = mesh = Mesh(self._connection, self._hear, self._take)
        # Containers on one network can have the same host name and process id.
        self._name, self._boot = f"{os.uname().nodename}:{os.getpid()}/{mesh.id[:4]}", boot()
        self._members, self._views = Members(mesh.id), Views(process)
        self._flows: dict[str, OwnedFlow] = {}
        self._gateway = Gateway(mesh, process.log, self._flows, lambda: self._leasing.flow_names())
        self._changed = asyncio.Event()
        self._host = Host(
            process,
            Streams(self._connection),
            self._members,
            credentials.key,
            Backlog(),
            self._gateway.reply,
            self._changed.set,
            self._share_view,
        )
        self._leasing = Leasing(self._host, mesh.id, settings, self._flows)
        self._stalls = StallMeter(Clock())
        self._ready = False
        self._woke = uptime()
        self._paused_until = -math.inf  # for so long that its flows may have moved
        self._said: dict[str, tuple[str | None, float]] = {}
        process.close_last()
        process.cache.configure(settings, {place: {} for place in settings.places()})
        if settings.probes is not None:
            listener = Listener(process.context, process.pump, settings, credentials, self._gateway)
            self._gateway.listener = listener
            process.callback(listener.close)

    @property
    def _settings(self) -> Settings:
        return self._leasing.running.settings

    async def run(self) -> None:
        process, listener = self._process, self._gateway.listener
        self._review()
        fields = {"probes": listener.endpoint} if listener else {}
        fields |= process.serve_http(self._settings)
        fields |= {"cluster": self._cluster, "daemon": self._name}
        process.log_start(self._settings, self._host.key, [], **fields)
        process.warn_of(self._settings)
        with process.serving():
            async with asyncio.TaskGroup() as tasks:
                work = self._connection.run(), self._mesh.run(), process.pump.run()
                helpers = list(map(tasks.create_task, (*work, self._leasing.run(tasks))))
                heart = tasks.create_task(self._send_heartbeats())
                await self._beat()
                overall = await self._stop(heart)
                for helper in helpers:
                    helper.cancel()
        await self._connection.closed()
        process.log_stop(overall)

    async def _stop(self, heart: asyncio.Task[None]) -> str:
        self._process.notifier.tell("STOPPING=1")
        flows = list(self._flows.values())
        await self._tick()
        await self._leasing.stop(_HANDOVER_SECONDS)
        heart.cancel()
        self._mesh.broadcast(self._heartbeat(left=True))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_GOODBYE_SECONDS):
                await self._mesh.publish_broadcasts(flush=True)
        return max((flow.verdict for flow in flows), key=STATUSES.index, default="idle")

    # Time

    async def _beat(self) -> None:
        process = self._process
        while process.stop is None:
            began = uptime()
            busy = await self._tick()
            if self._gateway.listener is not None:
                self._gateway.listener.tick()
            self._log.report_suppressed()
            process.notifier.feed_watchdog()
            if process.reload:
                self._reload()
            periods = (f.runner.audit.period for f in self._flows.values() if f.runner)
            await process.sleep(
                0 if busy else began + min(periods, default=LONGEST_TICK) - uptime()
            )

    async def _tick(self) -> bool:
        """True if there is more to judge."""
        stall, busy, turn = self._note_stall(), False, uptime() + _SLICE
        cut_off, flows = self._members.cut_off(uptime()), list(self._flows.values())
        for flow in flows:  # at one go, as no stall may come between them unnoticed
            flow.tick(stall, cut_off=cut_off)
        for flow in flows:
            if flow.runner is not None:
                busy |= await flow.runner.judge(0)
            if uptime() > turn:
                await asyncio.sleep(0)
                turn = uptime() + _SLICE
        return busy

    def _note_stall(self) -> float:
        if (stall := self._stalls.take()) > BEAT:
            self._woke = uptime()
        if stall > LATE:
            self._paused_until = time.monotonic()
        return stall

    def _reload(self) -> None:
        leasing, process = self._leasing, self._process
        process.begin_reload()
        try:
            fresh = Shared(self._read_usable_settings())
        except InputError as error:
            return process.log_failed_reload(error)
        finally:
            process.notifier.tell("READY=1")
        if fresh.digest == leasing.running.digest or not (leasing.agrees or self._flows):
            leasing.switch(fresh)
        else:
            leasing.staged = fresh
            self._log.info("reload_waits", reason="until every daemon has reloaded these settings")
        self._changed.set()
        leasing.wake()

    def _read_usable_settings(self) -> Settings:
        """Read the file again, and raise InputError if this daemon could not run it.

        Once the other daemons have switched it is too late to refuse, so the taps are tried now.
        They cannot stay open meanwhile, as a tap that nobody reads may hold up its publisher.
        """
        settings = read_again(self._settings)
        settings.check_files()
        with contextlib.ExitStack() as closing:
            for flow in self._flows.values():
                flow.try_taps(settings, closing)
        return settings

    # The other daemons

    def _heartbeat(self, *, left: bool = False) -> Heartbeat:
        leasing, table = self._leasing, self._leasing.leases.table
        return Heartbeat(
            name=self._name,
            boot=self._boot,
            uptime=uptime(),
            settings=leasing.running.digest,
            staged=leasing.staged.digest if leasing.staged else None,
            willing=leasing.willing,
            able=leasing.able,
            differs=leasing.mismatch is not None,
            left=left,
            term=table.term if table else 0,
            flows={name: flow.held() for name, flow in self._flows.items()},
            format=FORMAT,
        )

    async def _send_heartbeats(self) -> None:
        while True:
            self._changed.clear()
            self._mesh.broadcast(self._review())
            await asyncio.sleep(_SHORTEST_BEAT)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(BEAT if self._members.listened(uptime()) else BEAT / 5):
                    await self._changed.wait()

    def _share_view(self, flow: OwnedFlow) -> None:
        self._mesh.broadcast(self._views.own(flow.name, flow.store.position, uptime()))

    def _hear(self, sender: str, news: list[messages.ToAll]) -> None:
        now = uptime()
        for message in news:
            if isinstance(message, Heartbeat):
                self._hear_heartbeat(sender, message, now)
            elif sender != self._mesh.id and message.flow in self._settings.flows:
                own = self._flows.get(message.flow)
                if not self._leasing.mismatch and not (own and own.driver):
                    self._views.hear(message, now)

    def _hear_heartbeat(self, sender: str, heartbeat: Heartbeat, now: float) -> None:
        if self._members.hear(sender, heartbeat, now):
            self._changed.set()
            for flow in self._flows.values():
                if flow.driver is not None:
                    self._share_view(flow)
        if sender != self._mesh.id:
            table = self._leasing.leases.table
            if heartbeat.left or (table is not None and heartbeat.term > table.term):
                self._leasing.wake()
            self._aim(self._members.holders(self._heartbeat(), now))

    def _take(self, sender: str, news: list[messages.ToOne], after_gap: bool) -> None:
        if after_gap:
            self._gateway.note_gap(sender)
        for message in news:
            if isinstance(message, messages.Frame):
                self._gateway.feed(sender, message)
            elif isinstance(message, messages.Reply):
                self._gateway.answer(message.route, message.frame)
            elif isinstance(message, messages.Acknowledge) and message.flow in self._flows:
                done = messages.Acknowledged(message.flow)
                self._flows[message.flow].acknowledge(partial(self._mesh.send, sender, done))
        self._gateway.end_round()

    # What it shows and says

    def _aim(self, holders: _Holders) -> None:
        self._gateway.aim({f: (d, held.epoch) for f, (d, held) in holders.items() if held.epoch})

    def _review(self) -> Heartbeat:
        """Bring the gateway, the routes and the log up to date. Returns the heartbeat to send."""
        leasing, now, own = self._leasing, uptime(), self._heartbeat()
        holders = self._members.holders(own, now)
        self._aim(holders)
        mismatch = leasing.mismatch and f"this daemon takes no flow: {leasing.mismatch}"
        problem = mismatch or leasing.problem
        stuck = next((f.problem for f in self._flows.values() if f.runner and f.problem), None)
        self._process.cache.set_cluster(self._status(own, holders, problem, stuck, now))
        # After a pause, all looks overdue, and its flows may long be another's.
        if now - self._woke > LATE and self._stalls.peek() <= BEAT:
            self._views.review(
                self._settings, {} if mismatch else holders, self._surely_own(holders), problem, now
            )
            self._say("cluster_unavailable", leasing.problem or stuck, "cluster_available", now)
        self._say("cluster_mismatch", mismatch, None, now)
        self._log_when_ready(holders)
        return own

    def _status(
        self, own: Heartbeat, holders: _Holders, problem: str | None, stuck: str | None, now: float
    ) -> ClusterStatus:
        """`problem` is the daemon's own, and `stuck` is why one of its flows cannot be stored."""
        leasing, daemons = self._leasing, self._members.present(now) | {self._mesh.id: own}
        owners = {f: daemons[d].name for f, (d, held) in holders.items() if held.loaded}
        return ClusterStatus(
            name=self._cluster,
            daemon=self._name,
            daemons=sorted(it.name for it in daemons.values() if it.willing),
            owners={flow: owners.get(flow) for flow in self._settings.flows},
            available=leasing.available and not stuck,
            agrees=not (leasing.mismatch or leasing.staged),
            problem=problem or stuck,
            differing=sorted(it.name for it in daemons.values() if it.differs),
            connected=self._members.listened(now) > 0 and not leasing.locked_out,
        )

    def _log_when_ready(self, holders: _Holders) -> None:
        """Log `ready` the first time that every flow is ready, on whichever daemon."""
        if self._ready or not self._leasing.agrees:
            return
        if all(flow in holders and holders[flow][1].ready for flow in self._settings.flows):
            self._ready = True
            self._log.info("ready")

    def _surely_own(self, holders: _Holders) -> set[str]:
        """The flows that it has not heard of elsewhere, and has written since any pause."""
        return {
            name
            for name, flow in self._flows.items()
            if flow.driver
            and holders[name][0] == self._mesh.id
            and flow.store.proved > self._paused_until
        }

    def _say(self, event: str, reason: str | None, over: str | None, now: float) -> None:
        before, when = self._said.get(event, (None, -math.inf))
        if reason is not None and (before is None or now - when > _REMINDER):
            self._said[event] = reason, now
            self._log.emit("error", event, {"reason": reason})
        elif reason is None and before is not None:
            del self._said[event]
            if over is not None:
                self._log.info(over)
