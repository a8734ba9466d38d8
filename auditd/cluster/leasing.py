"""A daemon's part in the table of leases: agreeing on settings, taking flows, and giving them up.

The table only says who should audit a flow. That two never both do rests on the fence in
`state/jetstream/series.py`, and on no clock.
"""

import asyncio
import contextlib
import math

from msgspec import structs

from auditd.cluster import shares
from auditd.cluster.agreement import Shared, difference, digest, flow_names
from auditd.cluster.members import BEAT, LATE, SETTLE
from auditd.cluster.owned import Host, OwnedFlow
from auditd.config import Settings
from auditd.daemon.clock import uptime
from auditd.state.jetstream.cipher import Newer, Unreadable
from auditd.state.jetstream.connection import Unavailable
from auditd.state.jetstream.leases import Lease, Leases, Table
from auditd.state.jetstream.records import Position
from auditd.state.jetstream.streams import NO_STREAM

# A flow that its turn's daemon has left alone for this long is anybody's.
_UNCLAIMED = 2.0
# After NATS was away, the others' heartbeats get this long to come through again.
_RECOVERY = 1.0
# A daemon that has seen others run other settings waits this long for them, as they may only be
# restarting. In a rolling restart with new settings, the last daemon has seen none.
_OTHERS_RESTART = 15.0
_RETRY = 0.1
# The table notes how far the flows have come whenever it changes, and otherwise this often.
_PROGRESS_PERIOD = 5.0


class Leasing:
    def __init__(
        self, host: Host, me: str, settings: Settings, flows: dict[str, OwnedFlow]
    ) -> None:
        self.running = Shared(settings)
        self.staged: Shared | None = None  # reloaded, and waiting for the other daemons
        self.agrees = self.stopping = False
        self.mismatch: str | None = None
        self.locked_out = False  # by its key
        self.problem: str | None = None  # with NATS
        self.leases = Leases(host.streams)
        self._host, self._members, self._me, self._flows = host, host.members, me, flows
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._available_since = math.inf
        self._check_streams = self._configure_streams = True
        self._outvoted = -math.inf  # when it last saw the cluster run other settings
        self._free_since: dict[str, float] = {}
        # What the table last said of the flows' progress, and when to bring that up to date.
        self._reached: dict[str, Position] = {}
        self._progress_due = -math.inf
        self._wake = asyncio.Event()

    @property
    def available(self) -> bool:
        return self._available_since < math.inf

    @property
    def willing(self) -> bool:
        """To take flows. One that has only just started is, so that its share is left for it."""
        return not (self.stopping or self.mismatch) and (self.agrees or self.leases.table is None)

    @property
    def able(self) -> bool:
        """To take one at once."""
        return self.agrees and self.available and self._settled(uptime())

    def flow_names(self) -> list[str]:
        """The cluster's, which may not be those of its own settings."""
        table = self.leases.table
        return flow_names(table.settings if table else self.running.parts)

    def wake(self) -> None:
        self._wake.set()

    async def run(self, tasks: asyncio.TaskGroup) -> None:
        self._group = tasks
        await self._host.streams.connection.tried.wait()
        while True:
            self._wake.clear()
            try:
                await self._round()
                self.locked_out = False
                self._available_since, self.problem = min(self._available_since, uptime()), None
            except Unavailable as error:
                self._check_streams |= error.code == NO_STREAM
                self._available_since, self.problem = math.inf, str(error)
            except Unreadable as error:
                cause = f"it is newer, as {error}; upgrade" if isinstance(error, Newer) else None
                other = "its key is not the one that the cluster was made with"
                self._available_since, self.problem, self.locked_out = uptime(), None, True
                self._disagree(f"the cluster's state cannot be read: {cause}" if cause else other)
            calm = self.able and not (self._free_since or self._members.cut_off(uptime()))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(BEAT if calm else _RETRY):
                    await self._wake.wait()

    async def _round(self) -> None:
        if self._check_streams:
            await self._mend_streams()
            self._check_streams = False
        self._follow(table := await self.leases.read())
        if (wanted := self._decide(table, uptime())) is not None:
            await self._propose(table, wanted)
            self.wake()
        if self.agrees and self._configure_streams:
            await self._set_retention()
            self._configure_streams = False
        # JetStream may work although NATS refuses the heartbeats, which get no answer to show it.
        problem = self._host.streams.connection.problem
        if problem is not None and not self._members.listened(uptime()):
            raise Unavailable(problem)

    async def _mend_streams(self) -> None:
        """Make those that are missing, and enlarge a log that is full."""
        streams = self._host.streams
        created = await streams.create(self.running.settings.retention)
        await streams.grow_log()
        if streams.findings in created and self.leases.table:
            reason = "the stream of findings was gone, and has been made anew"
            self._host.process.log.emit("error", "state_lost", {"reason": reason})

    async def _propose(self, table: Table | None, wanted: Table) -> None:
        """Replace the table, unless another daemon has changed it since it was read."""
        if not await self.leases.swap(wanted):
            return
        if table and not self.agrees:
            changed = difference(wanted.settings, table.settings)
            self._host.process.log.emit("warning", "settings_adopted", {"changed": changed})
        self._follow(wanted)
        self._host.changed()

    async def _set_retention(self) -> None:
        """If NATS refuses, that is only a warning. If it does not answer, the round fails."""
        try:
            await self._host.streams.configure(self.running.settings.retention)
        except Unavailable as error:
            if error.code is None:
                raise
            self._host.process.log.emit("warning", "settings_warning", {"reason": str(error)})

    # What the table says

    def _follow(self, table: Table | None) -> None:
        self._follow_progress(table.reached if table else {})
        self._follow_settings(table)
        self._follow_leases(table.leases if table and self.agrees else {})

    def _follow_progress(self, reached: dict[str, Position]) -> None:
        if reached != self._reached:  # some daemon has just noted it, so no other need do so
            self._reached, self._progress_due = reached, uptime() + _PROGRESS_PERIOD
        for name, position in reached.items():
            self._members.note_position(name, position)
        for name, flow in self._flows.items():
            self._members.note_position(name, flow.store.position)

    def _follow_settings(self, table: Table | None) -> None:
        if table and self.staged and table.settings == self.staged.parts:
            self.switch(self.staged)
        if table and table.restoring:
            self._disagree("a restore has not finished; run it again if it was cut short")
        elif table and table.settings != self.running.parts:
            differing = difference(self.running.parts, table.settings)
            if digest(table.settings) in self._digests(uptime()):
                self._outvoted = uptime()
            # Otherwise its own are about to take their place.
            told = uptime() < self._outvoted + _OTHERS_RESTART
            self._disagree(f"its settings are not the cluster's: {differing}" if told else None)
        else:
            self.agrees, self.mismatch = table is not None, None

    def _follow_leases(self, leases: dict[str, Lease]) -> None:
        """Drop the flows that are no longer this daemon's, and start those that now are."""
        for name, flow in list(self._flows.items()):
            if leases.get(name) != Lease(self._me, flow.term):
                self._drop(name)
        for name, lease in leases.items():
            if lease.daemon == self._me and name not in self._flows and self._may_start(name):
                self._flows[name] = OwnedFlow(self._host, name, lease.term, self.running.settings)
                self._tasks[name] = self._group.create_task(self._flows[name].run())
                self._tasks[name].add_done_callback(lambda _: self.wake())
        # A stream that is gone answers a write as one without a quorum does: not at all.
        self._check_streams |= any(flow.problem for flow in self._flows.values())

    def _may_start(self, name: str) -> bool:
        return name in self.running.settings.flows and not self.stopping

    def _disagree(self, why: str | None) -> None:
        self.agrees, self.mismatch = False, why
        for name in list(self._flows):
            self._drop(name)

    def _drop(self, name: str) -> None:
        flow, task = self._flows.pop(name), self._tasks.pop(name)
        handed_over = flow.leaving and task.done()
        task.cancel()
        level, event = ("info", "flow_released") if handed_over else ("warning", "flow_lost")
        self._host.process.log.emit(level, event, {"flow": name})
        self._host.changed()

    def switch(self, shared: Shared) -> None:
        old, settings = self.running.settings, shared.settings
        self.running, self.staged, self._configure_streams = shared, None, True
        self._outvoted = -math.inf
        for name, flow in self._flows.items():
            if name in settings.flows:
                flow.configure(settings)
            else:
                flow.leave()
        self._host.process.show_reload(old, settings, {place: {} for place in settings.places()})
        self._host.changed()

    # What it should say

    def _settled(self, now: float) -> bool:
        return self._members.listened(now) > SETTLE

    def _digests(self, now: float) -> set[str | None]:
        others = self._members.present(now).values()
        return {it for heartbeat in others for it in (heartbeat.settings, heartbeat.staged)}

    def _decide(self, table: Table | None, now: float) -> Table | None:
        if not self._settled(now) and not self.stopping:
            return None
        if table is None:
            return None if self.stopping else Table(self.running.parts)
        if table.restoring:
            return None
        # NATS may have lost the table, and terms must still rise.
        met = [flow.latest_term for flow in self._flows.values()]
        term = 1 + max([table.term, *met, *(it.term for it in self._members.positions.values())])
        if not self.stopping and (settings := self._wanted_settings(table, now)) is not None:
            return structs.replace(table, settings=settings, term=term)
        if not self.agrees:
            return None
        leases = {name: it for name, it in table.leases.items() if not self._is_over(name, it, now)}
        if not self.stopping:
            self._give_up(leases, now)
            leases |= dict.fromkeys(self._to_take(leases, now), Lease(self._me, term))
        reached = self._progress()
        if leases != table.leases:
            return Table(table.settings, leases, term, reached=reached)
        due = now >= self._progress_due or reached.keys() != table.reached.keys()
        return structs.replace(table, reached=reached) if due and reached != table.reached else None

    def _progress(self) -> dict[str, Position]:
        flows = self.running.settings.flows
        return {name: it for name, it in self._members.positions.items() if name in flows}

    def _wanted_settings(self, table: Table, now: float) -> dict[str, str] | None:
        """The cluster's change once no daemon wants to go on with them."""
        current, others = digest(table.settings), self._members.present(now).values()
        if table.settings == self.running.parts:
            if self.staged is None:
                return None
            wishes = {it.staged for it in others if current in (it.settings, it.staged)}
            return self.staged.parts if wishes <= {self.staged.digest} else None
        holders = {lease.daemon for lease in table.leases.values()}
        holders -= {self._me, *self._members.present(now)}
        gone = all(self._members.is_gone(holder, now) for holder in holders)
        return self.running.parts if gone and self.mismatch is None else None

    def _is_over(self, name: str, lease: Lease, now: float) -> bool:
        if lease.term < self._members.positions.get(name, Position()).term:
            return True
        if lease.daemon == self._me:
            return name not in self._tasks or self._tasks[name].done()
        return now - self._available_since > _RECOVERY and self._members.is_gone(lease.daemon, now)

    def _give_up(self, leases: dict[str, Lease], now: float) -> None:
        flows, others = self.running.settings.flows, self._members.present(now, LATE)
        takers = [daemon for daemon, it in others.items() if it.willing and it.able]
        keep = shares.share(self._me, takers, leases, len(flows))
        staying = [name for name, it in self._flows.items() if name in leases and not it.leaving]
        if not any(self._flows[name].problem and self._flows[name].driver for name in staying):
            for name in shares.to_give_up(staying, keep, flows):
                self._flows[name].leave()

    def _to_take(self, leases: dict[str, Lease], now: float) -> list[str]:
        flows, others = self.running.settings.flows, self._members.present(now)
        self._free_since = {n: self._free_since.get(n, now) for n in flows if n not in leases}
        takers = [daemon for daemon, it in others.items() if it.willing]
        held = sum(lease.daemon == self._me for lease in leases.values())
        room = max(0, shares.share(self._me, takers, leases, len(flows)) - held)
        free = list(self._free_since)
        return free[:room] + [n for n in free[room:] if now - self._free_since[n] > _UNCLAIMED]

    async def stop(self, seconds: float) -> None:
        """Hand all flows over, or give up on those that take longer."""
        self.stopping = True
        self._host.changed()
        for flow in self._flows.values():
            flow.leave()
        end = uptime() + seconds
        while self._flows and uptime() < end:
            await asyncio.sleep(0.01)
        for name in list(self._flows):
            self._drop(name)
