"""The real audit core and the real store, in a shell whose sockets, clock and disk are made up."""

import math
import sqlite3
from functools import partial
from pathlib import Path

from auditd.audit import Audit
from auditd.audit.actions import Journal, Ready, Send
from auditd.audit.events import Change, PeerEvent, TapRead, tap_specs
from auditd.forwarder.identity import identify
from auditd.log.lines import Lines
from auditd.protocol import wire
from auditd.state import store
from tests.simulator.clock import Process
from tests.simulator.oracle import EPOCH
from tests.simulator.scenario import INTERVAL
from tests.simulator.workers import Connection


class Disk:
    """A state file in memory.

    Most of what is stored is never read again, as no restart follows. To save that time, a lazy
    disk makes its changes only when somebody is about to read it.
    """

    def __init__(self, began, backup=None, *, lazy):
        self.began, self._db = began, sqlite3.connect(":memory:")
        if backup is None:
            self._db.executescript(store.SCHEMA)
        else:
            self._db.deserialize(backup)
        self.written = -math.inf
        self._lazy, self._changes = lazy, []

    def commit(self, change):
        self._changes.append(change)
        if not self._lazy:
            self.read()

    def mark_rolled_back(self):
        self.commit(partial(store.Writer(Path(), self.read()).mark_copied, True, ["f"]))

    def read(self):
        """The database, with every change in it."""
        changes, self._changes = self._changes, []
        for change in changes:
            change()
            self._db.commit()
        return self._db


class Daemon(Process):
    def __init__(self, world, disk, duration):
        super().__init__(world.clock, "the daemon")
        self._world, self._disk = world, disk
        self._began = disk.began if disk else self.clock.now
        self._reader = disk and store.Reader(Path(), disk.read())
        self._writer = disk and store.Writer(Path(), disk.read())
        self._written = self.clock.now
        self._connections, self._frames = {}, {}
        self._queues, self._peer_events, self._unstored, self._dark = {}, [], [], {}
        self._gone = {}  # for each tap, the connections that have ended since it was last read
        self._stall = 0.0
        self._reporting = False
        self._restarting = bool(world.checkpoints)
        settings = world.scenario.settings()
        self.audit = Audit(settings, world.key, self._reader, self._now)
        self.audit.start(self._open_taps(settings), self._now, duration)
        self._restarting = False
        if world.machine and "vanishing" in world.scenario.areas:
            self.audit.see_spool(identify(world.machine.folder), self._now)
        self._publish(self.audit.checkpoint(self._now))
        self._next_report = self.clock.now + INTERVAL
        self.after(0.01, self._tick)

    @property
    def _now(self):
        return self.clock.now - self._began

    def kill(self):
        self.alive = False
        for connection in self._connections.values():
            if connection.open:
                connection.open = False
                connection.client.after(0.01, connection.client.disconnected, connection)
        for worker in self._world.publishers.values():
            worker.hang_up()
        for dark in self._dark.values():
            dark.end = min(dark.end, self.clock.now)

    def pause(self, seconds):
        truth = self._world.truth
        if self.clock.now < self.resumes + 0.2:  # it takes this and the last for one absence
            truth.disturb(self.clock.now + seconds)
        super().pause(seconds)
        self._stall = max(self._stall, self.resumes - self.paused_at)
        if self._stall > 0.45:
            truth.disturb(self.resumes)
            truth.pauses.append((self.paused_at, self.resumes))
            for point in {spec.point for spec in self._specs.values()}:
                truth.darken(point, self.paused_at, self.resumes)

    # The disk

    def _write(self, change, then):
        if self._disk is None:
            return then()
        rng = self._world.rng
        delay = rng.uniform(0.002, 0.03) if rng.random() < 0.99 else 0.3
        self._written = max(self._written, self.clock.now + delay)
        self.at(self._written, self._commit, change, then)

    def _commit(self, change, then):
        self._disk.commit(change)
        self._disk.written = self.clock.now
        then()

    def _publish(self, checkpoint, then=None):
        tapped, self._unstored, made = self._unstored, [], self.clock.now
        runs, self._reporting = [(0.0, EPOCH + self._began)], True

        def stored():
            self._reporting = False
            for passing in tapped:
                passing.arrived = self.clock.now
            self._world.checkpoints.append((self.clock.now, made))
            for reported in checkpoint.reports:
                lines = Lines(reported, runs, EPOCH + made)
                self._world.report(made, lines.report(), lines.findings() + lines.resolutions(None))
            if then is not None:
                then()

        clock = store.StoredClock(checkpoint.time, runs)
        self._write(lambda: self._writer.checkpoint(clock, checkpoint.flows), stored)

    # Probes

    def accept(self, connection):
        self._connections[connection.route] = connection
        connection.carry(connection.client, connection.client.connected, connection)

    def receive(self, connection, frame, message, passings, completes):
        if connection.worker.point in self.audit.settings.flows["f"].points:
            self._world.roster.heard(connection.worker, message, completes)
        for passing in passings:
            passing.queued |= passing.time < self.resumes
        if isinstance(message, wire.Batch) and message.gap:
            connection.worker.note_gap_told()
        self._frames[frame] = connection.worker, message, passings
        self.audit.probe_frame(connection.route, frame, self._now)
        self.audit.probes_read(self._now)
        self._act()

    def _act(self):
        for action in self.audit.take_actions():
            if isinstance(action, Send):
                connection = self._connections[action.route]
                frame = wire.encode(action.message)
                connection.carry(connection.client, connection.client.receive, connection, frame)
            elif isinstance(action, Journal):
                self._write(
                    lambda entries=action.entries: self._writer.append(entries),
                    lambda journal=action: self._journaled(journal),
                )
            elif isinstance(action, Ready):
                self._publish(action.checkpoint, lambda at=self.clock.now: self._world.ready(at))

    def _journaled(self, journal):
        for entry in journal.entries:
            worker, message, passings = self._frames[entry.frame]
            self._world.roster.stored(worker, message)
            for passing in passings:
                passing.arrived = self.clock.now
        self.audit.stored(journal, self._now)
        self._act()

    # Taps

    def _open_taps(self, settings):
        self._specs = {spec.endpoint: spec for spec in tap_specs(settings)}
        for endpoint in [endpoint for endpoint in self._specs if endpoint not in self._queues]:
            self._queues[endpoint] = []
            self._redial(endpoint, self._world.seen_until(self._specs[endpoint].point))
        return {spec: spec.endpoint for spec in self._specs.values()}

    def _redial(self, endpoint, since):
        point = self._specs[endpoint].point
        # A daemon that was killed before it was ready may have seen both points all the same.
        start_up = since == -math.inf and not self._restarting
        self._dark[endpoint] = self._world.truth.darken(point, since, start_up=start_up)
        self.after(self._world.rng.uniform(0.01, 0.1), self._connect, endpoint)

    def _connect(self, endpoint):
        worker, now = self._world.publishers.get(endpoint), self.clock.now
        if worker is None or not worker.alive or now < max(worker.link.cut_until, worker.resumes):
            return self.after(0.1, self._connect, endpoint)
        worker.connection = Connection(worker, self)
        worker.subscribed = self._dark[endpoint].end = now + self._world.rng.uniform(0, 0.2)
        self._peer_events.append((endpoint, PeerEvent(Change.JOINED, worker.connection.number)))

    def lose_peer(self, connection):
        if self.alive:
            endpoint = connection.worker.endpoint
            self._peer_events.append((endpoint, PeerEvent(Change.LEFT, connection.number)))
            self._gone.setdefault(endpoint, []).append(connection.number)
            self._redial(endpoint, self.clock.now)

    def queue(self, connection, passing, revealed):
        """A tap gets a message, whose number may reveal sends that it missed."""
        endpoint = connection.worker.endpoint
        if self.clock.now < (dark := self._dark[endpoint]).end + 0.6:
            passing.blurred = min(passing.blurred, dark.start)  # it may have waited for the tap
        self._queues[endpoint].append((connection.number, passing, revealed))
        self.after(0.002, self._read, endpoint)

    def _read(self, endpoint):
        queued, self._queues[endpoint] = self._queues[endpoint], []
        messages, counts = [], {}
        for connection, passing, revealed in queued:
            self._unstored += [passing, *revealed]
            messages.append(passing.payload)
            counts[connection] = counts.get(connection, 0) + 1
        now, gone = self._now, self._gone.pop(endpoint, ())
        read = TapRead(messages, now, now, True, counts=list(counts.items()), gone=gone)
        self.audit.tap_read(self._specs[endpoint], read)

    # Timers and signals

    def _tick(self):
        audit, now, period = self.audit, self._now, self.audit.period
        events, self._peer_events = self._peer_events, []
        for endpoint, event in events:
            audit.tap_peer(self._specs[endpoint], event)
        for endpoint in self._specs:
            self._read(endpoint)
        stall, self._stall = self._stall, 0.0
        audit.tick(now, stall)
        self._world.roster.tick(period + (stall if stall < 0.35 else 0))
        while audit.judge(now):
            pass
        over = audit.review(now)
        self._act()
        if over:
            audit.abandon()
            return self._publish(audit.report(now), lambda: self._world.exit(audit.run.verdict))
        if self.clock.now >= self._next_report and not self._reporting:
            self._next_report = self.clock.now + INTERVAL - 0.01
            self._publish(audit.report(now))
        elif round(now / period) % 4 == 0:  # so that events fall between a checkpoint's steps
            list(audit.gather())
            if self._disk is not None:
                change = partial(self._writer.add_ahead, audit.take_ahead())
                self.at(max(self._written, self.clock.now), self._disk.commit, change)
        self.after(period, self._tick)

    def reload(self):
        settings = self._world.scenario.settings()
        if self._disk is not None:
            self._disk.read()
        self.audit.reconfigure(settings, self._open_taps(settings), self._reader, self._now)
        self._publish(self.audit.checkpoint(self._now))

    def acknowledge(self):
        self.audit.acknowledge(None)
        self._world.truth.acknowledged = self.clock.now
        self._publish(self.audit.report(self._now))
