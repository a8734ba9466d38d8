"""A publisher's sequence numbers, and which of its missed sends a tap can learn of from them."""


class Numbers:
    """It counts from 1 for each topic."""

    def __init__(self, worker):
        self._worker, self._world = worker, worker.world
        self._last = {}  # the latest send of each topic
        self._connection = None
        # By topic, on this connection: the send that the tap got last, those at which earlier
        # runs of the counter ended, and those that have shown as gaps.
        self._got, self._ends, self._gaps = {}, {}, {}
        # The send that it got last, for as long as the numbers have only risen across topics.
        self._rising, self._newest = True, None

    def start_again(self):
        """As when a publisher behind a proxy restarts, the tap's connection stays."""
        self._world.clock.note(f"{self._worker.name} counts again")
        self._last = {}

    def stamp(self, send):
        """Give a send the next number. Its name follows from the body, which may repeat."""
        topic, scenario = send.topic, self._world.scenario
        send.previous = self._last.get(topic)
        send.number = send.previous.number + 1 if send.previous else 1
        if scenario.sequence == "repeat":
            send.name = f"s{self._worker.slot}{topic}{send.number}"
        elif send.name == "beat":  # with its number, each heartbeat is a message of its own
            send.name = f"b{self._world.clock.now:.3f}"
        send.payload = scenario.payload(topic, f"{send.name} #{send.number}")
        self._last[topic] = send

    def miss(self, send):
        """The tap does not get a send."""
        send.missed = True
        got = self._got.get(send.topic) if self._worker.connection is self._connection else None
        # Nothing has told the tap of the new start, so it has no reason to expect this number.
        send.unawaited = got is not None and got not in _run_before(send)

    def reveal(self, connection, send):
        """The tap gets a send. Returns those that it missed, and now knows of for certain."""
        if connection is not self._connection:
            self._connection, self._got, self._ends, self._gaps = connection, {}, {}, {}
            self._rising, self._newest = True, None
        topic, earlier = send.topic, list(_run_before(send))
        got, self._got[topic] = self._got.get(topic), send
        newest, self._newest = self._newest, send
        self._rising &= newest is None or send.number > newest.number
        if earlier and earlier[0] is not got:
            # A gap is evidence of all the time since the topic's last message, and comes late.
            self._world.truth.disturb(self._world.clock.now)
        if got is None:
            return []
        ends, gaps = self._ends.setdefault(topic, []), self._gaps.setdefault(topic, [])
        restarted = got not in earlier
        ends += [got] * restarted
        missed = earlier if restarted else earlier[: earlier.index(got)]
        if not (missed or restarted):
            return []
        if self._rising and newest is not got:
            # These look like one counter for all topics, whose gaps are others and have no topic.
            for other in missed:
                other.unawaited = True
            return []
        # The manual gives these another reading: a number that lies in an earlier gap closes it,
        # and one that is past the end of an earlier run may carry that run on.
        closed = gaps if any(gap.number == send.number for gap in gaps) else []
        lowest = 0 if restarted else got.number
        passed = [end for end in ends if lowest <= end.number < send.number]
        if not (closed or passed or (restarted and missed)):
            for other in missed:
                other.blurred = got.time
            gaps += missed
            return missed
        since = min(other.time for other in [got, *ends])
        self._world.truth.darken("sent", since, self._world.clock.now)
        for other in missed + closed:
            other.arrived, other.unawaited = None, True
        return []


def _run_before(send):
    """The earlier sends of its topic since the counter started, the latest first."""
    while send := send.previous:
        yield send
