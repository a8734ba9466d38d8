"""Which rings a forwarder reads, when there are more than it can have open.

The rings then take turns. One whose turn is over is closed, just as if the forwarder had ended,
and it joins the end of the queue.

The daemon waits only for probes that it has met, and it has not met a ring before its first turn.
So another ring of the same point must hold that point's verdicts back:

1. A point that has no ring open gets one at once.
2. No ring promises anything past the time from which a waiting ring of its point is unread.
3. While rings of a point wait, one that the daemon has met stays behind, and says no goodbye.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from auditd.forwarder.askable import Acknowledged
from auditd.forwarder.source import RingSource
from auditd.protocol.spool import Place

# A turn lasts this long from the daemon's welcome, which leaves time for its questions.
_TURN = 0.2
# After this long it ends anyway, so that every ring is emptied while the daemon is away.
_LONGEST_TURN = 2.0


class Waiting(NamedTuple):
    """A ring that is not open."""

    place: Place | None
    since: float  # the daemon may lack what it recorded after this time
    had_turn: bool = False
    # The daemon has welcomed it, and it has not said goodbye.
    awaited: bool = False
    refused_at: float = math.inf
    acknowledged: Acknowledged | None = None


class Turns:
    def __init__(self, rings: Mapping[str, RingSource]) -> None:
        """`rings` are those that are open, by stem, the first that was opened first."""
        self._rings = rings
        self.waiting: dict[str, Waiting] = {}  # by stem, the longest wait first

    def keep_only(self, stems: Collection[str]) -> dict[Place, float]:
        """Forget the rings that are no longer in the folder.

        Returns the points that have lost some, each with the time from which those were unread.
        """
        unread: dict[Place, float] = {}
        for stem in [stem for stem in self.waiting if stem not in stems]:
            ring = self.waiting.pop(stem)
            if ring.place is not None and ring.refused_at == math.inf:
                unread[ring.place] = min(ring.since, unread.get(ring.place, math.inf))
        return unread

    def queue(self) -> Iterator[str]:
        """The waiting rings in the order in which to open them. Open each before the next."""
        stems = sorted(self.waiting, key=lambda stem: self.waiting[stem].had_turn)
        served: set[Place | None] = {ring.place for ring in self._rings.values()}
        for stem in stems:
            if (place := self.waiting[stem].place) not in served:
                served.add(place)
                yield stem
        yield from (stem for stem in stems if stem in self.waiting)

    def to_close(self, stem: str, now: float) -> str | None:
        """The open ring that is to make room for a waiting one, if any must."""
        waiting, counts = self.waiting[stem], Counter(ring.place for ring in self._rings.values())
        closable = {stem: ring for stem, ring in self._rings.items() if ring.drain.resumable}
        spare = [s for s, r in closable.items() if counts[r.place] > 1 or r.place == waiting.place]
        done = [stem for stem in spare or closable if _has_had_its_turn(closable[stem], now)]
        if done or waiting.place is None or waiting.place in counts:
            return next(iter(done), None)
        # The point has no ring open, so another's turn is cut short. Where there are more points
        # than open rings, that is done only for a first turn, or none would ever end.
        met = (stem for stem, ring in closable.items() if ring.welcomed_at < math.inf)
        return next(iter(spare), None) or (None if waiting.had_turn else next(met, None))

    def send_back(self, stem: str, ring: RingSource) -> None:
        """A ring has been closed, and waits for its next turn."""
        awaited = ring.session.welcomed and ring.batches.goodbye is None
        self.waiting[stem] = Waiting(
            ring.place,
            ring.unsent_since,
            True,
            awaited,
            ring.refused_at,
            ring.drain.askable.acknowledged,
        )

    def ceilings(self) -> dict[Place | None, float]:
        """For each point at which rings wait, the latest time that its open rings may promise."""
        ceilings: dict[Place | None, float] = {}
        for ring in self.waiting.values():
            if ring.refused_at == math.inf:
                ceilings[ring.place] = min(ring.since, ceilings.get(ring.place, math.inf))
        return ceilings

    def keepers(self) -> set[RingSource]:
        """The open rings that must not say goodbye, as the daemon would then wait for nobody."""
        places = {ring.place for ring in self.waiting.values() if ring.refused_at == math.inf}
        places -= {ring.place for ring in self.waiting.values() if ring.awaited}
        keepers: dict[Place, RingSource] = {}
        for ring in self._rings.values() if places else ():
            stays = ring.session.welcomed and ring.batches.goodbye is None
            if stays and ring.place in places and not (ring.finished and ring.place in keepers):
                keepers[ring.place] = ring
        return set(keepers.values())


def _has_had_its_turn(ring: RingSource, now: float) -> bool:
    served = now >= ring.welcomed_at + _TURN and not ring.batches.sealed
    return served or now >= ring.opened_at + _LONGEST_TURN
