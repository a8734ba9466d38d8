"""Applications: each publishes a copy for a tap, or runs a real probe session."""

import math

from auditd import Fingerprint
from auditd.kernel.ring.entries import DISCARDED
from auditd.probe.outbox import Outbox
from auditd.probe.session import Redial, Session, Warn
from auditd.protocol import wire
from tests.simulator.alike_ids import alike_id
from tests.simulator.clock import Process
from tests.simulator.numbers import Numbers

# A real probe's thread wakes twice as often. This is as if on a busy machine, and halves the work.
_WAKE = 0.11


class Link:
    """The network between a worker and the daemon."""

    def __init__(self, rng):
        self.cut_until = self.slow_until = -math.inf
        self._usual, self._slow = rng.uniform(0.001, 0.02), rng.uniform(0.1, 0.3)

    def latency(self, now):
        return self._slow if now < self.slow_until else self._usual


class Connection:
    """What is sent on it comes in order, or not at all."""

    def __init__(self, worker, daemon, agent=None):
        self.worker, self.daemon, self.open = worker, daemon, True
        self.client = agent or worker
        self.route = f"{worker.name} {worker.clock.now}".encode()
        self.number = next(worker.world.connections)
        self._last = {self.client: 0.0, daemon: 0.0}

    def carry(self, to, action, *arguments):
        now = self.worker.clock.now
        self._last[to] = max(self._last[to], now + self.worker.link.latency(now))
        if self.open:
            self.worker.clock.at(self._last[to], self._arrive, to, action, arguments)

    def _arrive(self, to, action, arguments):
        if self.open:
            to.after(0, action, *arguments)


class Worker(Process):
    def __init__(self, world, point, slot, name):
        super().__init__(world.clock, name)
        self.world, self.point, self.slot = world, point, slot
        self.link, self.connection = Link(world.rng), None
        self.working, self.born = True, world.clock.now
        self.ended = math.inf  # when it stopped working

    @property
    def reports(self):
        """Its evidence may yet come."""
        return self.probes and self.alive

    def given_id(self, passing):
        """The id that the application gives to its probe, if any."""
        scenario = self.world.scenario
        passing.anonymous = passing.time < scenario.ids_from.get(self.point, 0)
        if scenario.ids == "read" or passing.anonymous:
            return None
        return alike_id(passing.name) if scenario.alike_ids else passing.name

    def note_gap_told(self):
        """The daemon has just read that some of its evidence is missing."""

    def kill(self):
        self.clock.note(f"{self.name} is killed")
        self.alive = self.working = False
        self.ended = min(self.ended, self.clock.now)
        self.hang_up()

    def cut(self, seconds):
        self.clock.note(f"{self.name} is cut off from the daemon for {seconds:.2f} s")
        self.link.cut_until = max(self.link.cut_until, self.clock.now + seconds)
        self.hang_up()

    def hang_up(self):
        if self.connection is not None:
            self.connection.open = False


class Publisher(Worker):
    """It publishes a copy of each message. With no subscriber, that goes nowhere."""

    probes = False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.endpoint, self.subscribed = f"{self.point}/{self.slot}", math.inf
        self.numbers = Numbers(self)

    def record(self, passing):
        connection = self.connection
        if passing.missed or not connection or self.clock.now < self.subscribed:
            return self._miss(passing)
        daemon = connection.daemon
        # It fills up behind a daemon that has been stopped for long.
        if daemon.resumes > self.clock.now > daemon.paused_at + 0.7 and self.slot == 0:
            return self._miss(passing)
        self.clock.after(0.005, self._publish, connection, passing)

    def _publish(self, connection, passing):
        if not connection.open:
            return self._miss(passing)
        revealed = self.numbers.reveal(connection, passing) if passing.number else []
        connection.daemon.queue(connection, passing, revealed)

    def _miss(self, passing):
        if passing.number:
            self.numbers.miss(passing)

    def leave(self):
        self.kill()

    def hang_up(self):
        if self.connection is not None and self.connection.open:
            self.connection.open = False
            self.connection.daemon.lose_peer(self.connection)


class Prober(Worker):
    """It has a probe, whose thread this stands in for."""

    probes = True

    def __init__(self, *arguments):
        super().__init__(*arguments)
        scenario, rng = self.world.scenario, self.world.rng
        self.identity, self._inbox, self._skew = rng.randbytes(16), [], rng.uniform(-1e5, 1e5)
        limit = 1_500 if scenario.small_buffers and rng.random() < 0.7 else 1 << 20
        key = self.world.key
        self._outbox = Outbox(self.identity, key, self._inbox, self._now, limit=limit, ring=1 << 20)
        hello = wire.Hello(self.identity, "f", self.point, Fingerprint(key).tag(), self.name)
        self._session = Session(hello, self._outbox)
        self._attempt = self._wake = None
        self.passings, self._unsent, self._batches = [], [], {}
        self.after(0, self._dial)

    @property
    def _now(self):
        return self.clock.now + self._skew

    def record(self, passing):
        scenario = self.world.scenario
        given = self.given_id(passing)
        label = passing.label if scenario.windowed else None
        if passing.discard:
            self._inbox.append(
                ([passing.discard.encode(), passing.payload], given, None, DISCARDED)
            )
        else:
            self._inbox.append((passing.payload, given, label, passing.retraction))
        self.passings.append(passing)
        self._unsent.append(passing)
        self.world.roster.recorded(passing)

    def leave(self):
        self.clock.note(f"{self.name} says goodbye")
        self.working, self._session.closing = False, True
        self.ended = min(self.ended, self.clock.now)
        self.after(4.8, self.kill)  # as `close` gives up

    def acknowledged(self, seq):
        """The passings in its batches up to this one."""
        return [
            passing for number, batch in self._batches.items() if number <= seq for passing in batch
        ]

    def _dial(self):
        self.hang_up()
        self.connection, self._attempt = None, object()
        self._session.dial(self._now)
        self._connect(self._attempt)
        self._tick()

    def _connect(self, attempt):
        daemon = self.world.daemon
        if attempt is not self._attempt:
            return
        if daemon is None or not daemon.alive or self.clock.now < self.link.cut_until:
            return self.after(self.world.rng.uniform(0.05, 0.4), self._connect, attempt)
        connection = self.connection = Connection(self, daemon)
        connection.carry(daemon, daemon.accept, connection)

    def connected(self, connection):
        if connection is self.connection:
            self._session.connected(self._now)
            self._act()

    def disconnected(self, connection):
        if connection is self.connection:
            self._session.disconnected()
            self._act()

    def receive(self, connection, frame):
        if connection is self.connection:
            message = wire.from_daemon(frame)
            self._session.receive(message, self._now)
            if self._act() and (not isinstance(message, wire.Ack) or self._outbox.sealed):
                self._tick()

    def _tick(self, wake=None):
        if self._attempt is None or wake not in (None, self._wake):
            return
        due, self._wake = self._session.tick(self._now) - self._skew, object()
        if self._act():
            self.at(max(due, self.clock.now + _WAKE), self._tick, self._wake)

    def _act(self):
        """False once the session is over."""
        for action in self._session.take_actions():
            if isinstance(action, Redial):
                self.hang_up()
                self.connection = self._attempt = None
                self.after(action.pause, self._dial)
            elif not isinstance(action, Warn) and (connection := self.connection):
                daemon, frame = connection.daemon, wire.encode(action)
                connection.carry(daemon, daemon.receive, connection, frame, *self._contents(action))
        if self._session.parted:
            self.alive = False
        return self.alive and self._attempt is not None

    def _contents(self, message):
        """For the record: the message, the passings in it, and the time that it completes."""
        if isinstance(message, wire.Heartbeat):
            return message, [], self._outbox.sealed_until - self._skew
        if not isinstance(message, wire.Batch):
            return message, [], -math.inf
        sealed = next(sealed for sealed in self._outbox.sealed if sealed.batch.seq == message.seq)
        if message.seq not in self._batches:
            latest = sealed.latest - self._skew + 1e-7
            self._batches[message.seq] = [p for p in self._unsent if p.time <= latest]
            self._unsent = self._unsent[len(self._batches[message.seq]) :]
        return message, self._batches[message.seq], sealed.until - self._skew
