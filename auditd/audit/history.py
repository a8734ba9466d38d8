"""What has happened at a flow's points lately, for its findings to tell."""

from collections.abc import Collection, Iterable

from msgspec import Struct

# Events that a flow remembers, and that one finding lists.
MAX_KEPT = 200
MAX_LISTED = 10
# An event that comes again within this time is counted, as a refused probe tries each second.
_AGAIN = 5.0
# These explain least, so they are the first to be left out.
_ROUTINE = ("probe_joined", "peer_joined", "probe_left")


class Event(Struct, omit_defaults=True):
    name: str
    first: float
    last: float
    point: str | None = None  # None if it may bear on any
    probe: str | None = None
    reason: str | None = None
    count: int = 1


def remember(events: list[Event], event: Event) -> None:
    alike = event.name, event.point, event.probe, event.reason
    for other in reversed(events):
        if other.last < event.first - _AGAIN:
            break
        if (other.name, other.point, other.probe, other.reason) == alike:
            events.remove(other)
            event.first, event.count = other.first, other.count + 1
            break
    events.append(event)
    if len(events) > MAX_KEPT:
        old = events[: MAX_KEPT // 2]
        events.remove(next((other for other in old if other.name in _ROUTINE), events[0]))


def during(
    events: Iterable[Event], points: Collection[str], start: float, end: float
) -> list[Event]:
    """Those at some points between two times, in order."""
    found = [
        event
        for event in events
        if (event.point is None or event.point in points)
        and event.first <= end
        and event.last >= start
    ]
    found.sort(key=lambda event: (event.name in _ROUTINE, -event.last))
    return sorted(found[:MAX_LISTED], key=lambda event: event.first)
