"""The probe's background thread: it carries the outbox to the daemon, one session at a time."""

import contextlib
import math
import os
import socket
import threading
import time

import msgspec
import zmq

from auditd import wire
from auditd.fingerprint import Fingerprint
from auditd.keyfile import Credentials
from auditd.probe.channel import Channel, SharedContext
from auditd.probe.outbox import Outbox
from auditd.text import printable

# How often evidence leaves a by-message probe.
_PERIOD = 0.05
# How long a first answer may take before the user hears of it, and before dialling afresh.
_WARN_AFTER = 2.0
_PATIENCE = 5.0
# Pauses before a new session. After a refusal, only new settings can help.
_RETRY = 0.1
_RETRY_REFUSED = 1.0
# One warning of each kind in this many seconds.
_WARNING_GAP = 60.0


class Link:
    def __init__(
        self,
        endpoint: str,
        flow: str,
        point: str,
        credentials: Credentials,
        outbox: Outbox,
        context: SharedContext,
    ) -> None:
        self.outbox = outbox
        self.welcomed = False  # at least once
        self._endpoint = endpoint
        self._credentials = credentials
        self._context = context
        name = f"{socket.gethostname()}:{os.getpid()}"
        tag = Fingerprint(credentials.key).tag()
        self._hello = wire.Hello(outbox.identity, flow, point, tag, name)
        self._warned: dict[str, float] = {}
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._changed = threading.Condition()
        self._stored_until = self._wanted_until = -math.inf
        self._goodbye: int | None = None  # its number
        self._closing = self._stopped = self._refused = self._rejected = False
        self._thread = threading.Thread(target=self._run, name="bus-auditd probe", daemon=True)
        self._thread.start()

    # For the application's threads

    def wake(self) -> None:
        with contextlib.suppress(OSError):  # the bell is already ringing, or the link has ended
            self._ringer.send(b"!")

    def flush(self, timeout: float | None) -> bool:
        wanted = time.monotonic()
        with self._changed:
            self._wanted_until = max(self._wanted_until, wanted)
            self.wake()
            self._changed.wait_for(
                lambda: self._stored_until >= wanted or self._refused or self._stopped, timeout
            )
        if self._stored_until < wanted and not self._refused:
            self.warn("the daemon has not acknowledged everything yet")
        return self._stored_until >= wanted and not self._rejected

    def say_goodbye(self) -> None:
        self._closing = True
        self.wake()

    def close(self, timeout: float) -> bool:
        self.say_goodbye()
        with self._changed:
            self._changed.wait_for(lambda: self._stopped or self._refused, timeout)
            self._stopped = True
        self.wake()
        self._thread.join(0.1)
        if not self._parted:
            self.warn("closed before the daemon had everything; the rest is dropped")
        return self._parted and not self._rejected

    def warn(self, problem: str) -> None:
        import logging  # it is slow to import, and most probes never need it

        now = time.monotonic()
        if now - self._warned.get(problem, -math.inf) >= _WARNING_GAP:
            self._warned = {p: t for p, t in self._warned.items() if now - t < _WARNING_GAP}
            self._warned[problem] = now
            where = f"{self._hello.flow}/{self._hello.point} at {self._endpoint}"
            logging.getLogger("auditd.probe").warning(
                "bus-auditd probe for %s: %s", printable(where), printable(problem)
            )

    @property
    def _parted(self) -> bool:
        return self._goodbye is not None and self.outbox.acked >= self._goodbye

    # The thread

    def _run(self) -> None:
        try:
            with self._context as context:
                while not self._stopped:
                    pause = _RETRY_REFUSED
                    try:
                        channel = Channel(context, self._endpoint, self._credentials)
                        with contextlib.closing(channel):
                            pause = self._session(channel)
                    except (zmq.ZMQError, wire.ProtocolError) as error:
                        self.warn(f"the connection failed: {error}")
                    with self._changed:
                        self._changed.wait_for(lambda: self._stopped, pause)
        finally:
            with self._changed:
                self._stopped = True
                self._changed.notify_all()
            self._bell.close()
            self._ringer.close()

    def _session(self, channel: Channel) -> float:
        """Talk until something goes wrong. Returns how long to wait before the next try."""
        poller = zmq.Poller()
        for source in (channel.socket, channel.monitor, self._bell.fileno()):
            poller.register(source, zmq.POLLIN)
        self._welcome: wire.Welcome | None = None
        self._heard = time.monotonic()
        greeted, pause = False, _WARN_AFTER
        while not self._stopped:
            ready = dict(poller.poll(math.ceil(1000 * pause)))
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
                if self.welcomed:
                    self.outbox.collect()
            while channel.socket in ready and (message := channel.receive()) is not None:
                self._heard = time.monotonic()
                if isinstance(message, wire.Refusal):
                    return self._take_refusal(message)
                self._take(channel, message)
            if channel.monitor in ready and (trouble := channel.trouble()):
                self.warn(trouble)
                return _RETRY if channel.connected else 3 * _RETRY
            if channel.connected and not greeted:
                greeted, age = True, time.monotonic() - self.outbox.born
                past = {"acked": self.outbox.acked, "age": age, "welcomed": self.welcomed}
                channel.send(msgspec.structs.replace(self._hello, **past))

            silence, welcome = time.monotonic() - self._heard, self._welcome
            patience = _PATIENCE if welcome is None else max(2.0, min(10.0, welcome.timeout / 3))
            if silence >= (_WARN_AFTER if welcome is None else patience):
                self.warn("no answer from the daemon; evidence is kept until it is back")
            if silence >= patience:
                return 0.0
            pause = _WARN_AFTER if welcome is None else self._transmit(channel, welcome)
        return 0.0

    def _take_refusal(self, refusal: wire.Refusal) -> float:
        if refusal.again:
            return _RETRY
        self.warn(f"refused: {refusal.reason}")
        with self._changed:
            self._refused = True
            self._changed.notify_all()
        return _RETRY_REFUSED

    def _take(self, channel: Channel, message: wire.Welcome | wire.Ack | wire.Question) -> None:
        if not isinstance(message, wire.Welcome | wire.Ack):
            channel.send(self.outbox.answer(message))
            self._heard = time.monotonic()  # the time that this took was no silence
            return
        # The daemon's clock read this some time ago, so times given in it are never too late.
        self._offset = message.clock - self._heard
        if isinstance(message, wire.Welcome):
            self.outbox.learn(message.rules, message.stamp)
            self._welcome, self.welcomed, self._refused = message, True, False
            self._next_beat = self._next_seal = 0.0
            self._sent = message.acked
        elif message.error is not None:
            self._rejected = True
            self.warn(message.error)
        self._acknowledge(message.acked if isinstance(message, wire.Welcome) else message.seq)

    def _acknowledge(self, seq: int) -> None:
        until = self.outbox.acknowledge(seq)
        with self._changed:
            if until is not None:
                self._stored_until = max(self._stored_until, until)
            self._stopped |= self._parted
            self._changed.notify_all()

    def _transmit(self, channel: Channel, welcome: wire.Welcome) -> float:
        """Send what is due. Returns how long there is until more is."""
        outbox, now = self.outbox, time.monotonic()
        due = now >= self._next_seal
        if due:
            self._next_seal = now + (welcome.beat if welcome.rules.windowed else _PERIOD)
        # While batches are waiting, the draft goes on growing: fewer and larger ones cost less.
        if self._goodbye is None and self._sent >= outbox.seq:
            if self._closing:
                outbox.seal(goodbye=True)
                self._goodbye = outbox.seq
            elif due or self._wanted_until > self._stored_until:
                outbox.seal()
                if self._wanted_until > self._stored_until:
                    self._acknowledge(outbox.acked)
        if outbox.folded:
            outbox.folded = False
            self.warn("the buffer was full, so some messages are counted but cannot be named")

        while self._sent < min(outbox.seq, outbox.acked + wire.MAX_UNACKED):
            batch, since, until, _ = outbox.sealed[self._sent - outbox.acked]
            batch.since, batch.until = since + self._offset, until + self._offset
            channel.send(batch)
            self._sent, self._next_beat = batch.seq, now + welcome.beat
        if due and now >= self._next_beat and self._goodbye is None:
            seq, until = outbox.progress()
            channel.send(wire.Heartbeat(outbox.identity, seq, until + self._offset))
            self._next_beat = now + welcome.beat
        return max(0.0, self._next_seal - time.monotonic())
