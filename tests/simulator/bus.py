"""The traffic, and the faults that the bus commits."""

import dataclasses
import itertools

from tests.simulator.broker import Queue
from tests.simulator.scenario import TRAFFIC
from tests.simulator.truth import Passing

_FAULTS = ("drop", "drop", "duplicate", "corrupt", "delay", "invent")
# How long a durable bus is quiet before its last messages, which overtake all that is missing.
_QUIET = 3.0


class Bus:
    def __init__(self, world):
        self._world, self._clock, self._rng = world, world.clock, world.rng
        self._scenario, self._numbers = world.scenario, itertools.count()
        self.down_until = 0.0
        self.full_until = 0.0  # the sender's PUB drops all until then, for the tap too
        self._last_delivery = {}  # for each point of an ordered flow
        self._clock.after(self._rng.uniform(0, 1), self._produce)
        if self._scenario.heartbeat:
            self._clock.after(self._rng.uniform(0, 0.3), self._beat)
        if self._scenario.max_tracked < 1000:
            self._clock.at(self._rng.uniform(2, 8), self._burst)
        self._fates, self._busy_until, self._closed = {}, 0.0, False
        places = self._scenario.places if self._scenario.durable else {}
        self.queues = {p: Queue(world, p, self._arrive) for p in places if places[p].after}
        for _ in range(self._scenario.old_backlog):
            name = f"old{next(self._numbers)}"
            self.queues["a"].put(Passing("a", 0.0, self._payload("y", name), name, None, 0), 0.3)
        if self.queues:
            self._clock.at(TRAFFIC, self._close)

    def _payload(self, topic, word):
        return self._scenario.payload(topic, word)

    def _close(self):
        now, world = self._clock.now, self._world
        world.go_on(now + 1)
        audited = [q for point, q in self.queues.items() if self._scenario.places[point].audited]
        if (
            any(audited)
            or not (world.daemon and world.daemon.alive)
            or now < max(self._busy_until, min(60, world.truth.disturbed_until)) + _QUIET
        ):
            return self._clock.after(0.5, self._close)
        self._closed = True
        for topic in "xy":
            self._send(topic, f"last{next(self._numbers)}")

    def close_again(self):
        """The evidence of a closing message is gone, so that it starts no deadline."""
        if self._closed:
            self._clock.after(0.5, self._close)

    def _produce(self):
        if self._clock.now < TRAFFIC:
            self._send(self._rng.choice("xy"), f"m{next(self._numbers)}")
            self._clock.after(self._rng.expovariate(self._scenario.rate), self._produce)

    def _burst(self):
        for _ in range(50):
            self._clock.after(0, self._send, self._rng.choice("xy"), f"m{next(self._numbers)}")

    def _beat(self):
        if self._clock.now < TRAFFIC:
            # A window's label must follow from its messages, so each has a heartbeat of its own.
            word = f"beat{int(self._clock.now)}" if self._scenario.windowed else "beat"
            name = f"b{next(self._numbers)}" if self._scenario.ids == "distinct" else word
            self._send("y", name, word)
            self._clock.after(self._scenario.heartbeat, self._beat)

    def _pick(self, point):
        workers = [w for w in self._world.workers if w.point == point and w.working]
        return self._rng.choice(workers) if workers else None

    def send_by(self, worker):
        """One message more, which even a paused worker had in hand."""
        name = f"m{next(self._numbers)}"
        self._pass(
            Passing("sent", 0.0, self._payload("y", name), name, worker, int(self._clock.now))
        )

    def _send(self, topic, name, word=None):
        worker = self._pick("sent")
        if worker is None or self._clock.now < worker.resumes:
            return
        payload, label = self._payload(topic, word or name), int(self._clock.now)
        passing = Passing("sent", 0.0, payload, name, worker, label)
        if self._scenario.sequence:
            return self._send_numbered(passing)
        if self._closed:
            return self._pass(passing)
        if worker.probes and not word and self._rng.random() < self._scenario.retractions:
            passing.failed = True
            retraction = Passing("sent", 0.0, payload, name, worker, label, retraction=True)
            wait = self._rng.choice([0, 0, 0.1, self._scenario.deadline + 2])
            self._world.expect(self._clock.now + wait)
            worker.after(wait, self._pass, retraction)
        elif not word and self._chance(self._scenario.retries):
            return self._retry(passing)
        self._arrive(passing)

    def _send_numbered(self, passing):
        passing.worker.numbers.stamp(passing)
        full = self._clock.now < self.full_until
        passing.missed = full or self._chance(self._scenario.misses)
        for_all = full or (passing.missed and self._chance(0.3))
        if passing.missed:
            whom = "everyone" if for_all else "the tap"
            self._clock.note(f"the PUB drops {passing.payload.decode()} for {whom}")
        self._pass(passing, not for_all)

    def _chance(self, share):
        return share > 0 and not self._closed and self._rng.random() < share

    def _retry(self, passing):
        """The broker missed the first try, or drops the second as a repeat, or passes both on."""
        first, second = self._rng.choice([(False, True), (True, False), (True, True)])
        wait = self._rng.choice([0, 0.2, self._scenario.deadline + 2])
        self._clock.note(f"{passing.name} is tried again in {wait} s; queued: {first}, {second}")
        self._busy_until = max(self._busy_until, self._clock.now + wait)
        self._world.expect(self._busy_until)
        passing.worker.after(wait, self._pass, dataclasses.replace(passing), second)
        self._pass(passing, first)

    def _arrive(self, passing):
        """An application has a message in hand, and may give it up."""
        rng, key = self._rng, (passing.point, passing.name)
        # A message that is rejected once is rejected each time. Heartbeats are many messages.
        if key not in self._fates or passing.name.startswith("beat"):
            rejected = not passing.failed and self._chance(self._scenario.discards)
            self._fates[key] = rejected and rng.choice(["recorded", "not recorded"])
        if not (self._fates[key] and passing.worker.probes and passing.worker.working):
            return self._pass(passing)
        wait = rng.choice([0, 0, 0, 0.1, self._scenario.deadline + 2])
        self._clock.note(f"{passing.point} discards {passing.name} in {wait} s, {self._fates[key]}")
        self._busy_until = max(self._busy_until, self._clock.now + wait)
        self._world.expect(self._busy_until)
        discard = dataclasses.replace(passing, discard=f"{passing.point} rejects {passing.name}")
        if self._fates[key] == "recorded":
            passing.withheld, discard.withheld = True, True
            self._pass(passing)
        # Another process may read the dead letters.
        discard.worker = self._pick(passing.point) if wait else passing.worker
        discard.worker.after(wait, self._pass, discard)

    def _pass(self, passing, carried=True):
        if not passing.worker.working:
            return self._clock.note(f"{passing.name} is lost with {passing.worker.name}")
        passing.time = self._clock.now
        self._world.expect(passing.time)
        if passing.time < passing.worker.resumes + 1:
            passing.blurred = passing.worker.paused_at
        passing.worker.record(self._world.truth.add(passing))
        if self.queues:
            self._busy_until = max(self._busy_until, self._clock.now)
            self._world.go_on(self._clock.now + 1)
        if carried and not (
            passing.failed or passing.retraction or passing.withheld or passing.discard
        ):
            for point, place in self._scenario.places.items():
                if place.after == passing.point and passing.payload.startswith(place.topics or b""):
                    self._carry(passing, point)

    def _carry(self, sent, point):
        rng, deadline, fault = self._rng, self._scenario.deadline, None
        if self._closed:
            pass
        elif self._clock.now < self.down_until:
            fault = "drop"
        elif rng.random() < self._scenario.faults:
            fault = self._draw_fault(sent)
        copies = [(sent.payload, sent.name)]
        if fault is not None:
            self._clock.note(f"the bus to {point}: {fault} {sent.name}")
            ghost = f"g{next(self._numbers)}"
            copies = {
                "drop": [],
                "duplicate": copies * 2,
                "corrupt": [(sent.payload + b" changed", sent.name)],
                "delay": copies,
                "reorder": copies,
                "invent": [*copies, (self._payload(chr(sent.payload[0]), ghost), ghost)],
            }[fault]
        for payload, name in copies:
            latency = rng.uniform(0.001, rng.choice([0.02, 0.02, 0.8 * deadline]))
            passing = Passing(point, 0.0, payload, name, None, sent.label, delayed=fault == "delay")
            passing.cause, delay = sent, passing.delayed * (deadline + 4)
            if self._scenario.ordered and not delay:
                latency = self._keep_order(point, latency, held_back=fault == "reorder")
            self._world.expect(self._clock.now + latency + delay)
            if not self.queues:
                self._clock.after(latency + delay, self._deliver, passing)
            elif delay:
                self._busy_until = max(self._busy_until, self._clock.now + delay)
                self._clock.after(delay, self.queues[point].put, passing, latency)
            else:
                self.queues[point].put(passing, latency)

    def _draw_fault(self, sent):
        scenario = self._scenario
        if b"beat" not in sent.payload:
            return self._rng.choice(_FAULTS + ("reorder",) * 4 * scenario.ordered)
        if scenario.ids_from and not scenario.folds:
            return self._rng.choice(["drop", "duplicate"])
        # Among copies of one payload, other faults could cancel a loss in a fold or a window.
        return "drop"

    def _keep_order(self, point, latency, *, held_back):
        """The latency with which a message overtakes none, unless it is one that is held back."""
        now, last = self._clock.now, self._last_delivery.get(point, 0.0)
        if held_back:
            return 0.85 * self._scenario.deadline
        self._last_delivery[point] = max(last, now + latency) + 1e-5
        return self._last_delivery[point] - now

    def _deliver(self, passing):
        if (worker := self._pick(passing.point)) is None:
            return self._clock.note(f"{passing.name} finds nobody at {passing.point}")
        passing.worker = worker
        worker.after(0, self._arrive, passing)
