"""The probe's half of the protocol. It has no socket, clock or thread.

Events go in, each with the probe's own time, and actions come out. A session lasts for one
connection: `dial` begins it, and a `Redial` ends it.

With several daemons, each `Redial` moves on to the next, and `index` says which that is. One that
fails is passed over without a pause or a warning. Only a *round*, in which all have failed in turn,
is followed by a pause, makes the probe more patient, or counts as a refusal.
"""

import math
from typing import TypeAlias

from msgspec import Struct, structs

from auditd.probe.batches import Batches
from auditd.protocol import wire
from auditd.protocol.ids import known_id_reader
from auditd.protocol.topics import SYNTAXES

# How often evidence leaves a by-message probe.
_PERIOD = 0.05
# How often the time is noted while there is no daemon.
_IDLE_PERIOD = 0.25
# How long a first answer may take before the user hears of it, and before dialling afresh.
_WARN_AFTER = 2.0
_PATIENCE = 5.0
# Pauses before a new session. After a refusal, only new settings can help.
_RETRY = 0.1
_RETRY_REFUSED = 1.0
# A daemon waits 1.5 s for probes that it has never met, so this passes over three that are paused.
_FIRST_PATIENCE = 0.4
# With others to turn to, a daemon is left after this many seconds of silence, or beats if those are
# longer. A probe speaks at least every second beat, which leaves one for the answer.
_SILENCE = 3.0
# The pause after a round grows to this, which still tries each daemon twice a second.
_LONGEST_RETRY = 0.4
# A daemon that stops can cut one handshake short. This many in a row have another cause.
_HANDSHAKES = 3
_NO_HANDSHAKE = (
    "the handshake fails; are probe.key and daemon.key from one keygen, and is the daemon there?"
)
_NO_ANSWER = "no answer from the daemon; evidence is kept until it is back"


class Warn(Struct, frozen=True):
    problem: str


class Redial(Struct, frozen=True):
    """Close the connection, and open another after a pause."""

    pause: float


# A wire message is to be sent.
Action: TypeAlias = wire.FromProbe | Warn | Redial


class _Round(Struct):
    """The tries since the last welcome, or since the round before."""

    patience: float = _FIRST_PATIENCE  # for a handshake
    pause: float = _RETRY  # after it
    failures: int = 0
    timed_out: bool = False
    refused: bool = False

    def following(self) -> "_Round":
        # A connection that is refused says nothing about the speed of the link.
        patience = min(_PATIENCE, 2 * self.patience) if self.timed_out else self.patience
        return _Round(patience, min(_LONGEST_RETRY, 2 * self.pause))


class Session:
    def __init__(self, hello: wire.Hello, outbox: Batches, daemons: int = 1) -> None:
        self.outbox = outbox
        # Of the daemon to dial. The end of an identity is random, which spreads the load.
        self.index = int.from_bytes(hello.probe[-4:]) % daemons
        self.welcomed = False  # at least once
        self.refused = False  # at the last try
        self.rejected = False  # some evidence was of no use
        # The daemon has all that was recorded before the one time, and a flush awaits the other.
        self.stored_until = self.wanted_until = -math.inf
        self.closing = False
        # It promises nothing past this time, as it knows of a probe that the daemon has yet to
        # meet.
        self.ceiling = math.inf
        self.welcome: wire.Welcome | None = None  # on this connection
        self._hello = structs.replace(hello, syntaxes=list(SYNTAXES[1:]))
        self._handshakes_failed = 0
        self._daemons, self._several, self._round = daemons, daemons > 1, _Round()
        self._unanswered = math.inf  # the first dial since any daemon spoke
        self._breaks = 0  # connections that were lost or fell silent since the last ack
        self._actions: list[Action] = []

    @property
    def parted(self) -> bool:
        return self.outbox.goodbye is not None and self.outbox.acked >= self.outbox.goodbye

    def take_actions(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions

    def dial(self, now: float) -> None:
        self.welcome = None
        self._heard: float | None = now
        self._connected = False
        self.outbox.mark(now)  # a proxy may hang up before the first tick
        self._unanswered = min(self._unanswered, now)
        if self._several and now - self._unanswered >= _WARN_AFTER:
            self._actions.append(Warn(_NO_ANSWER))

    def connected(self, now: float) -> None:
        self._connected, self._handshakes_failed, outbox = True, 0, self.outbox
        age = max(0.0, now - outbox.born)  # a ring's birth has been rounded to a nanosecond
        past = {"acked": outbox.acked, "age": age, "welcomed": self.welcomed}
        self._actions.append(structs.replace(self._hello, **past))

    def disconnected(self) -> None:
        if self._connected:
            self._note_break("the connection was lost")
            return self._redial(_RETRY)
        self._handshakes_failed += 1
        if self._handshakes_failed >= _HANDSHAKES * self._daemons:
            self._actions.append(Warn(_NO_HANDSHAKE))
        self._redial(3 * _RETRY)

    def unreachable(self) -> None:
        """Nothing listens there, or the name has no address. One daemon alone is just awaited."""
        if self._several:
            self._redial(_RETRY)

    def failed(self, error: Exception) -> None:
        self._actions.append(Warn(f"the connection failed: {error}"))
        self._redial(_RETRY_REFUSED)

    def _note_break(self, problem: str) -> None:
        """Moving to another daemon is no problem, unless the last move has not helped."""
        if self._breaks or not self._several:
            self._actions.append(Warn(problem))
        self._breaks += 1

    def _redial(self, pause: float, *, refused: bool = False) -> None:
        """`pause` holds for a daemon that is the only one, or that had welcomed the probe."""
        self.index = (self.index + 1) % self._daemons
        if self._several and self.welcome is None:
            current = self._round
            current.failures += 1
            current.refused |= refused
            pause, refused = 0.0, False
            if current.failures == self._daemons:
                pause = _RETRY_REFUSED if current.refused else current.pause
                refused, self._round = current.refused, current.following()
        self.refused |= refused
        self._actions.append(Redial(pause))

    def receive(self, message: wire.FromDaemon, now: float) -> None:
        self._heard, self._unanswered = now, math.inf
        if isinstance(message, wire.Refusal):
            if not message.again:
                self._actions.append(Warn(f"refused: {message.reason}"))
            self._redial(_RETRY if message.again else _RETRY_REFUSED, refused=not message.again)
        elif isinstance(message, wire.Welcome | wire.Ack):
            # The daemon's clock read this some time ago, so times given in it are never too late.
            self._offset = message.clock - now
            self._take_reply(message)
        else:
            self._actions.append(self.outbox.answer(message))
            self._heard = None  # the time that this took was no silence

    def _take_reply(self, message: wire.Welcome | wire.Ack) -> None:
        if isinstance(message, wire.Welcome):
            if (spec := message.rules.id_spec) and known_id_reader(spec) is None:
                problem = f"cannot read ids by {spec!r}, and carries on without; upgrade the probe"
                self._actions.append(Warn(problem))
            self.outbox.learn(message.rules, message.stamp)
            self.welcome, self.welcomed, self.refused = message, True, False
            self.next_beat = self._next_seal = -math.inf
            self._sent, self._round = message.acked, _Round()
        else:
            self._breaks = 0
            if message.error is not None:
                self.rejected = True
                self._actions.append(Warn(message.error))
        self._acknowledge(message.acked if isinstance(message, wire.Welcome) else message.seq)

    def _acknowledge(self, seq: int) -> None:
        if (until := self.outbox.acknowledge(seq)) is not None:
            self.stored_until = max(self.stored_until, until)

    def tick(self, now: float) -> float:
        """Send what is due. Returns the time of the next tick, unless an event comes first."""
        self._heard = now if self._heard is None else self._heard
        welcome, limit = self.welcome, self._heard + self._patience()
        since = self._unanswered if self._several else self._heard
        if welcome is None and now - since >= _WARN_AFTER:
            self._actions.append(Warn(_NO_ANSWER))
        if now >= limit:
            if welcome is None:
                self._round.timed_out = True
            else:
                self._note_break(_NO_ANSWER)
            self._redial(0.0)
            return now
        if welcome is not None:
            return self._transmit(welcome, now)
        self.outbox.mark(now, closing=self.closing)
        return min(now + _IDLE_PERIOD, limit if self._several else math.inf)

    def _patience(self) -> float:
        """How long a silence ends this connection."""
        if (welcome := self.welcome) is None:
            if not self._several:
                return _PATIENCE
            # After a handshake the daemon is alive, and its welcome may be waiting for a disk.
            return max(self._round.patience, _SILENCE if self._connected else 0.0)
        patience = max(2.0, min(10.0, welcome.timeout / 3))
        # Once a move has not helped, it may be that a large batch is crossing a slow link.
        if self._several and not self._breaks:
            return min(patience, _SILENCE * max(1.0, welcome.beat))
        return patience

    def _transmit(self, welcome: wire.Welcome, now: float) -> float:
        outbox = self.outbox
        due = now >= self._next_seal
        if due:
            self._next_seal = now + (welcome.beat if welcome.rules.windowed else _PERIOD)
        # While batches are waiting, the draft goes on growing: fewer and larger ones cost less.
        if outbox.goodbye is None and self._sent >= outbox.seq:
            if self.closing:
                outbox.seal(now, goodbye=True)
            elif due or self.wanted_until > self.stored_until:
                outbox.seal(now)
                if self.wanted_until > self.stored_until:
                    self._acknowledge(outbox.acked)
        else:
            outbox.mark(now)
        if outbox.folded:
            outbox.folded = False
            problem = "the buffer was full, so some messages are counted but cannot be named"
            self._actions.append(Warn(problem))

        while self._sent < min(outbox.seq, outbox.acked + wire.MAX_UNACKED):
            sealed = outbox.sealed[self._sent - outbox.acked]
            since, until = sealed.since + self._offset, self._promise(sealed.until)
            held = max(0.0, now - sealed.latest)
            self._actions.append(structs.replace(sealed.batch, since=since, until=until, held=held))
            self._sent, self.next_beat = sealed.batch.seq, now + welcome.beat
        if due and now >= self.next_beat and outbox.goodbye is None:
            seq, until = outbox.progress()
            self._actions.append(wire.Heartbeat(outbox.identity, seq, self._promise(until)))
            self.next_beat = now + welcome.beat
        return self._next_seal

    def _promise(self, until: float) -> float:
        return min(until, self.ceiling) + self._offset
