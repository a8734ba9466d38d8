"""Applications that write real rings, and an agent that runs the real forwarder on them."""

import math
import os
import shutil
import tempfile
from unittest.mock import patch

from auditd.forwarder.folder import Folder
from auditd.forwarder.forwarder import Dial, Forwarder, HangUp, Send
from auditd.kernel import entries, ring_py
from auditd.probe.spool import files
from auditd.probe.spool.reader import RingFile
from auditd.protocol import spool, wire
from tests.simulator.clock import Process
from tests.simulator.workers import Connection, Link, Worker

_WAKE = 0.06
# A forwarder has this long to tell the daemon of a new ring, and this long to find its way back.
_MEETING, _RECOVERY = 0.4, 1.5
# Rings take turns of about this long, and naming a window's faults takes a round for each question.
_TURN, _QUESTIONS = 0.3, 3
_REGION = 64 << 10


class Machine:
    """One spool, for all of the workers. It outlives them and its agents."""

    def __init__(self, world):
        self.world, self.link, self.skew = world, Link(world.rng), world.rng.uniform(100, 1e5)
        self.folder = tempfile.mkdtemp(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)
        self.workers = {}  # by identity
        self._read_at = self._troubled_at = 0.0
        self._passings_read = 0
        self.agent = Agent(self)

    @property
    def now(self):
        return self.world.clock.now + self.skew

    def note_reading(self):
        """The agent has had a turn.

        Verdicts wait for the rings that a forwarder has no room for. So while it can reach the
        daemon, what they hold is awaited, though the daemon has not met them.
        """
        world, now = self.world, self.world.clock.now
        if world.scenario.max_rings is None:
            return
        daemon, passings = world.daemon, world.truth.in_order
        away = daemon is None or not daemon.alive or now < daemon.resumes
        if (
            away
            or now < max(self.link.cut_until, self.link.slow_until)
            or now - self._read_at > 2 * _WAKE
            or self.agent.doomed
        ):
            self._troubled_at = now
            if world.scenario.windowed:
                turns = _QUESTIONS * len(self.workers) / world.scenario.max_rings
                world.truth.disturb(now + turns * _TURN)
        self._read_at = now
        for passing in passings[self._passings_read :]:
            if passing.time > now - _MEETING:
                break
            self._passings_read += 1
            if passing.worker.born > self._troubled_at + _RECOVERY:
                passing.unawaited = False

    def kill_agent(self, seconds):
        if self.agent.alive:
            self.agent.doomed = self.world.rng.choice(["at once", "before the tail moves"])
            self.agent.downtime = seconds
            self.world.clock.after(0.3 * (self.agent.doomed != "at once"), self.agent.kill)

    def stop_agent(self, seconds):
        self.agent.downtime = seconds
        self.agent.kill()

    def start_agent(self):
        self.world.clock.note("the agent starts")
        self.world.truth.disturb(self.world.clock.now)
        self.agent = Agent(self)

    def delete(self):
        """End every process, and empty the folder. Returns the workers that this has ended."""
        self.stop_agent(0.1)
        working = [worker for worker in self.workers.values() if worker.working]
        for worker in working:
            worker.die()
        for name in os.listdir(self.folder):
            os.unlink(f"{self.folder}/{name}")
        return working

    def close(self):
        self.agent.forwarder.close()
        for worker in self.workers.values():
            worker.file.close()
        shutil.rmtree(self.folder)


class Spooler(Worker):
    probes = True

    def __init__(self, *arguments):
        super().__init__(*arguments)
        world, rng = self.world, self.world.rng
        self.machine = machine = world.machine
        self.link, self.identity = machine.link, spool.new_identity(machine.now, rng.randbytes(10))
        machine.workers[self.identity] = self
        self.passings, self._unsent, self._batches = [], [], {}
        self.to_damage, self._dark, self._telling = False, [], []
        place = spool.Place("f", self.point)
        self.file = files.Held(f"{machine.folder}/{spool.stem(place, self.identity)}{spool.RING}")
        os.ftruncate(self.file.fd, entries.HEADER_SIZE + _REGION)
        self._ring = ring = ring_py.Writer(lambda: int(machine.now * 1e9))
        room = 1_500 if world.scenario.small_buffers and rng.random() < 0.7 else 0
        ring.attach(self.file.fd)
        ring.write(0, spool.Header(place, self.name, int(machine.now * 1e9), evidence=room).pack())
        ring.add_region(self.file.fd, _REGION)
        ring.renew(2**62)
        self._doomed = False

    @property
    def reports(self):
        return True

    def record(self, passing):
        scenario, ring = self.world.scenario, self._ring
        given = self.given_id(passing)
        message = passing.payload, given, passing.label if scenario.windowed else None
        if passing.discard:
            frames = [passing.discard.encode(), passing.payload]
            position = ring.append(entries.MESSAGE + entries.DISCARDED, frames, given, None)
        elif self.point != "sent" or passing.withheld or passing.failed or passing.retraction:
            position = ring.append(entries.MESSAGE + passing.retraction, *message)
        else:
            position = ring.append(entries.SENDING, *message)
            passing.unconfirmed = self._doomed
            if not self._doomed:
                ring.end_send(entries.CONFIRM, position)
        assert position
        if self.to_damage:
            self.clock.note(f"the ring of {self.name} is damaged at {passing.name}")
            os.pwrite(self.file.fd, b"?", position + 17)
            since = self.passings[-1].time if self.passings else self.born
            self.to_damage = False
            self.world.bus.close_again()
            self._dark.append(self.world.truth.darken(self.point, since))
        self.passings.append(passing)
        self._unsent.append(passing)
        self.world.roster.recorded(passing)
        if passing.unconfirmed:
            self.die()

    def kill(self):
        """A sender may be in a send, which has gone out or has not."""
        way = self.world.rng.choice(["plain", "gone out", "not gone out"])
        if self.point == "sent" and way == "gone out":
            self._doomed = True
            return self.clock.after(0.005, self.world.bus.send_by, self)
        if self.point == "sent" and way == "not gone out":
            scenario = self.world.scenario
            given = None if scenario.ids == "read" else "unsent"
            label = int(self.clock.now) if scenario.windowed else None
            self._ring.append(entries.SENDING, scenario.payload("y", "unsent"), given, label)
            self.world.truth.unsent += 1
        self.die()

    def die(self):
        super().kill()
        self.file.close()

    def leave(self):
        self.clock.note(f"{self.name} closes its probe")
        self._ring.write(spool.LEAVING, spool.WORD.pack(spool.LEFT))
        self.alive = self.working = False
        self.ended = min(self.ended, self.clock.now)
        self.file.close()

    def cut(self, seconds):
        super().cut(seconds)
        self.machine.agent.hang_up()

    def note_gap_told(self):
        """Until then its time is blurred, and copies of one payload are in doubt."""
        for dark in self._telling:
            dark.end = self.clock.now
        self._telling = []

    def acknowledged(self, seq):
        return [p for number, batch in self._batches.items() if number <= seq for p in batch]

    def contents(self, source, message):
        """For the record: the message, the passings in it, and the time that it completes."""
        skew, ceiling = self.machine.skew, source.session.ceiling
        if isinstance(message, wire.Heartbeat):
            return message, [], min(ceiling, source.batches.sealed_until) - skew
        if not isinstance(message, wire.Batch):
            return message, [], -math.inf
        sealed = next(it for it in source.batches.sealed if it.batch.seq == message.seq)
        if message.seq not in self._batches:
            latest = sealed.latest - skew + 1e-7 if message.has_evidence else -math.inf
            taken = [p for p in self._unsent if p.time <= latest]
            self._unsent = self._unsent[len(taken) :]
            self._batches[message.seq] = [] if message.gap else taken
        for dark in self._dark if message.gap else ():
            if dark.start <= sealed.latest - skew:
                dark.end = self.clock.now
                self._telling.append(dark)
        return message, self._batches[message.seq], min(ceiling, sealed.until) - skew


class _Killed(Exception):
    pass


class Agent(Process):
    def __init__(self, machine):
        super().__init__(machine.world.clock, "the agent")
        self._machine, self._world, self.link = machine, machine.world, machine.link
        folder = Folder(machine.folder)
        folder.claim()
        self.forwarder = Forwarder(folder, self._world.key, machine.now)
        if most := self._world.scenario.max_rings:
            self.forwarder.max_rings = most
        self._attempts, self._connections, self._sources = {}, {}, {}
        self.doomed = self.downtime = None
        self.after(0, self._tick)

    def kill(self):
        if self.alive:
            self.clock.note(f"the agent is killed for {self.downtime:.2f} s")
            self.alive = False
            self.hang_up()
            self.forwarder.close()
            self.clock.after(self.downtime, self._machine.start_agent)

    def hang_up(self):
        for connection in self._connections.values():
            connection.open = False

    def _tick(self):
        now = self._machine.now
        if self.doomed is None:
            self._forward(now)
        else:
            try:
                with patch.object(RingFile, "advance", side_effect=_Killed):
                    self._forward(now)
            except _Killed:
                return self.kill()
        self._act()
        self._machine.note_reading()
        self.after(_WAKE, self._tick)

    def _forward(self, now):
        scenario = self._machine.world.scenario
        if scenario.windowed and scenario.seed % 2:  # as if its rings were always nearly full
            for source in self.forwarder.rings.values():
                if source.drain.news():
                    source.drain.make_room(now)
        self.forwarder.tick(now, now)

    def _act(self):
        for action in self.forwarder.take_actions():
            if isinstance(action, Dial):
                self._attempts[action.source] = attempt = object()
                self._connect(action.source, attempt)
            elif isinstance(action, HangUp):
                self._attempts.pop(action.source, None)
                if connection := self._connections.pop(action.source, None):
                    connection.open = False
                    del self._sources[connection]
            elif isinstance(action, Send) and (connection := self._connections.get(action.source)):
                daemon, frame = connection.daemon, wire.encode(action.message)
                contents = connection.worker.contents(action.source, action.message)
                connection.carry(daemon, daemon.receive, connection, frame, *contents)

    def _connect(self, source, attempt):
        daemon = self._world.daemon
        if self._attempts.get(source) is not attempt:
            return
        if daemon is None or not daemon.alive or self.clock.now < self.link.cut_until:
            return self.after(self._world.rng.uniform(0.05, 0.4), self._connect, source, attempt)
        connection = Connection(self._machine.workers[source.batches.identity], daemon, self)
        self._connections[source], self._sources[connection] = connection, source
        connection.carry(daemon, daemon.accept, connection)

    def _event(self, connection, event, *arguments):
        if source := self._sources.get(connection):
            event(source, *arguments, self._machine.now)
            self._act()

    def connected(self, connection):
        self._event(connection, self.forwarder.connected)

    def disconnected(self, connection):
        self._event(connection, self.forwarder.disconnected)

    def receive(self, connection, frame):
        self._event(connection, self.forwarder.receive, wire.from_daemon(frame))
