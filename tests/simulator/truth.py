"""The simulator's own record: what passed where, and what no auditor could have seen."""

import math
from collections import defaultdict
from dataclasses import dataclass

# A daemon that has just started is sure to wait this long for probes that it has never met.
_GRACE = 1.0


@dataclass(eq=False)
class Passing:
    """A message at a point."""

    point: str
    time: float
    payload: bytes
    name: str
    worker: object
    label: int
    # A send that failed, and the record that takes it back.
    failed: bool = False
    retraction: bool = False
    # For a receipt or a discard, the send that the bus carried to it.
    cause: "Passing | None" = None
    # A record that goes no further, because it is discarded; and the reason, if this is a discard.
    withheld: bool = False
    discard: str | None = None
    # Its sender was killed before it could say that the send was made.
    unconfirmed: bool = False
    # The bus held it back for far more than a deadline.
    delayed: bool = False
    # Its worker had been paused since then, so that its probe cannot tell the time any better.
    blurred: float = math.inf
    # Its evidence waited for a daemon that was paused, which blurs its time.
    queued: bool = False
    # When its evidence was safe with the daemon.
    arrived: float | None = None
    # The daemon had no reason to wait for its evidence, at some time before that came.
    unawaited: bool = False
    # Its evidence had been stored, but the state has gone back to before that.
    erased: bool = False
    # Its program gave no id with it, though it does so later.
    anonymous: bool = False
    # With `sequence`: its number, and the send that had the number before.
    number: int | None = None
    previous: "Passing | None" = None
    # The tap did not get its copy. It has then `arrived` once a gap in the numbers has shown it.
    missed: bool = False

    @property
    def run(self):
        """The first send of the count that it belongs to."""
        send = self
        while send.previous:
            send = send.previous
        return send

    @property
    def topic(self):
        return self.payload[:1].decode()


@dataclass(eq=False)
class Darkness:
    """A time from which a point's evidence is missing, for all that the daemon can tell."""

    point: str | None  # None for all
    start: float
    end: float = math.inf
    # When the evidence turned up after all.
    lifted: float = math.inf
    # The time before a pair's audit began.
    start_up: bool = False


class Truth:
    def __init__(self):
        self.passings = defaultdict(lambda: defaultdict(list))  # by point, and by name
        self.in_order = []  # the same passings, by time
        self.darkness = []
        # For each point, when its audit was first ready.
        self.ready = {}
        self.added = {}  # when reloads added points
        self.rules_changed = None
        # When a state was lost that had rules from before a reload, under which probes may read.
        self.rules_forgotten = None
        self.switched = {}  # when reloads turned "patience" and "delivery" on or off
        self.unsent = 0  # sends that a killed process had begun, and that never went out
        self.acknowledged = -math.inf
        self.left = set()  # points at which a probe has said goodbye
        # The state has been lost, and no probe has yet been there to say so.
        self.loss_unnoticed = False
        self.loss_told = -math.inf  # when a probe last said so
        # For each point, when evidence vanished in a way that the daemon can notice by itself.
        self.gaps = {}
        # Until then, the daemon may have to wait for evidence.
        self.disturbed_until = 0.0
        self.downtimes = []  # from when until when no daemon ran
        self.pauses = []  # and from when until when one was paused

    def add(self, passing):
        self.passings[passing.point][passing.name].append(passing)
        self.in_order.append(passing)
        return passing

    def darken(self, *arguments, **options):
        self.darkness.append(dark := Darkness(*arguments, **options))
        return dark

    def awaits_until(self, time):
        """Until when the daemon waits for a probe that it has not met, with evidence of a time."""
        return max([time, *(end + _GRACE for start, end in self.downtimes if start <= time <= end)])

    def disturb(self, until):
        self.disturbed_until = max(self.disturbed_until, until)
