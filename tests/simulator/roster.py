"""Which probes a daemon can know of, and which it must take for dead. It feeds the truth."""

import math
from dataclasses import dataclass

from auditd.protocol import wire
from tests.simulator.scenario import INTERVAL
from tests.simulator.truth import Darkness

# The daemon's own idea of a probe's silence may differ from ours by this much.
_SLACK = 0.45


@dataclass
class Acquaintance:
    since: float = math.inf  # when that was stored
    promised: float = -math.inf
    silence: float = 0.0
    left: float = math.inf  # when its goodbye was stored
    dark: Darkness | None = None


class Roster:
    def __init__(self, world):
        self._clock, self._truth, self._scenario = world.clock, world.truth, world.scenario
        self._known = {}
        self._vacancies = {}

    def recorded(self, passing):
        known = self._known.get(passing.worker)
        passing.unawaited = known is None or known.since == math.inf or known.dark is not None

    def heard(self, worker, message, completes):
        known = self._known.get(worker)
        if isinstance(message, wire.Hello):
            if message.welcomed and (known is None or any(self._erased(worker, message))):
                self._truth.loss_unnoticed, self._truth.loss_told = False, self._clock.now
            # A ring says hello at each of its turns, which is no reason for verdicts to be late.
            if known is None or known.dark or self._scenario.max_rings is None:
                self._truth.disturb(self._clock.now)
            if known is None:
                self._meet(worker)
            known = self._known.setdefault(worker, Acquaintance(promised=worker.born))
            if known.dark is not None:
                known.dark.end = min(known.dark.end, self._clock.now)
                known.dark.lifted, known.dark = self._clock.now, None
        if known is not None and known.dark is None:
            known.silence, known.promised = 0.0, max(known.promised, completes)

    def _meet(self, worker):
        """A first probe that comes long after the traffic may have had unprobed forerunners."""
        others = sum(other.point == worker.point for other in self._known)
        first = others < self._scenario.places[worker.point].workers
        if first and worker.born > self._scenario.timeout:
            self._truth.darken(worker.point, -math.inf, worker.born)

    def _erased(self, worker, hello):
        return (passing.arrived is None for passing in worker.acknowledged(hello.acked))

    def stored(self, worker, message):
        known, now = self._known[worker], self._clock.now
        known.since = min(known.since, now)
        if isinstance(message, wire.Batch) and message.goodbye:
            known.left = now
            self._truth.left.add(worker.point)

    def tick(self, seconds):
        """The daemon has listened for this long."""
        now, timeout = self._clock.now, self._scenario.timeout
        present = dict.fromkeys(self._scenario.places, 0)
        for worker, known in self._known.items():
            known.silence += seconds
            if known.left < math.inf:
                continue
            present[worker.point] += known.silence <= timeout - _SLACK
            if known.silence > 1.2 and (known.dark is None or known.dark.end == math.inf):
                self._truth.disturb(now)
            if known.silence > timeout - _SLACK and known.dark is None:
                known.dark = self._truth.darken(worker.point, known.promised)
        for worker, known in self._known.items():
            refilled = present[worker.point] >= self._scenario.places[worker.point].workers
            if (
                known.dark
                and known.dark.end == math.inf
                and refilled
                and known.silence > timeout + _SLACK
            ):
                known.dark.end = now
        for point, count in present.items():
            place = self._scenario.places[point]
            if place.audited and not place.tapped and count < place.workers:
                self._truth.disturb(now)

    def complete_until(self, workers):
        """All known probes have sent what they recorded by then."""
        # The stored horizon is as of the last checkpoint. Since then, a probe may have been given
        # up, or have come back. One that lives may yet come back, and tell of the loss from its own
        # last word on.
        awaited = self._scenario.timeout + 1.5
        present = [
            known
            for worker, known in self._known.items()
            if known.left == math.inf
            and (known.dark is None or known.silence < awaited or worker.alive)
        ]
        back = [
            d.start for d in self._truth.darkness if self._clock.now - 1.5 < d.lifted < math.inf
        ]
        met = [w for w, known in self._known.items() if known.since <= self._clock.now - 1.5]
        new = [w.born for w in workers if w.reports and w not in met]
        # After a start or a pause the horizon stands still a moment, for probes yet to be met.
        stood_still = self._clock.now
        for killed, started in sorted(self._truth.downtimes + self._truth.pauses, reverse=True):
            if stood_still < started + 2:
                stood_still = killed - 2 * INTERVAL
        return min([*(known.promised for known in present), *back, *new, stood_still])

    def remember(self):
        return dict(self._known)

    def recall(self, memory):
        """A backup knows of probes that the state after it may have forgotten."""
        self._known = memory | self._known

    def restart(self, kept):
        """A daemon starts on what was stored by the time `kept`."""
        for worker, known in list(self._known.items()):
            if known.since > kept:
                del self._known[worker]
                for passing in worker.passings:
                    passing.unawaited = True
                if known.dark is not None:
                    known.dark.end = min(known.dark.end, self._clock.now)
                continue
            known.left = known.left if known.left <= kept else math.inf
            if known.dark is None or known.dark.end > kept - INTERVAL - 2 * _SLACK:
                # Heartbeats are not stored, and nor may its death have been.
                known.silence, known.promised = 0.0, min(known.promised, kept - 2 * INTERVAL)
                if known.dark is not None:
                    known.dark.start, known.dark.end = (
                        min(known.dark.start, known.promised),
                        math.inf,
                    )
