"""Which flows a daemon takes, and which it gives up. Each works that out from the same table."""

from collections import Counter
from collections.abc import Collection, Mapping

from auditd.config import Flow
from auditd.state.jetstream.leases import Lease


def share(me: str, daemons: Collection[str], leases: Mapping[str, Lease], flows: int) -> int:
    """Those that hold most keep the odd flows, so that none moves for nothing.

    >>> leases = {"f": Lease("b", 1), "g": Lease("b", 1)}
    >>> [share(me, "abc", leases, 4) for me in "abc"]
    [1, 2, 1]
    """
    held = Counter(lease.daemon for lease in leases.values())
    order = sorted({me, *daemons}, key=lambda daemon: (-held[daemon], daemon))
    each, odd = divmod(flows, len(order))
    return each + (order.index(me) < odd)


def to_give_up(held: Collection[str], keep: int, flows: Mapping[str, Flow]) -> list[str]:
    """Flows with taps come last, as only for them is a move a blind span."""
    order = sorted(held, key=lambda name: not any(p.tapped for p in flows[name].points.values()))
    return order[keep:]
