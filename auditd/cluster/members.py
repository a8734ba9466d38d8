"""The other daemons, as their heartbeats show them. It has no socket and no clock.

A daemon hears its own heartbeats too. Only while it does can another's silence count, so one that
was paused or cut off takes nobody for dead.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from auditd.cluster.messages import Heartbeat, Held
from auditd.state.jetstream.records import Position

BEAT = 0.5
# Silent for this long, a daemon may be hiding probes. After a lease, its flows are taken,
# which is soon enough for a probe that is closing meanwhile.
LATE = 1.5
LEASE = 3.0
# After this time of listening, all daemons that run have been heard.
SETTLE = 1.0
# A silent one is kept for its clock, which by then may have drifted by some 30 ms.
_REMEMBERED = 600.0
_SKEW_SAMPLES = 16
# A daemon that has been gone for longer than this is not expected back with the same release.
_RESTART = 60.0


@dataclass
class _Member:
    heartbeat: Heartbeat
    heard: float
    # Its uptime less this machine's. Each is too low by the time that a heartbeat took.
    skews: deque[float] = field(default_factory=lambda: deque(maxlen=_SKEW_SAMPLES))


class Members:
    def __init__(self, me: str) -> None:
        self._me = me
        self._others: dict[str, _Member] = {}
        self._echoed, self._listening_since = -math.inf, math.inf
        # How far each flow's records are known to have come.
        self.positions: dict[str, Position] = {}

    def hear(self, sender: str, heartbeat: Heartbeat, now: float) -> bool:
        """`now` is this machine's uptime. True if the sender is new, or back."""
        if sender == self._me:
            if not self.listened(now):
                self._listening_since = now
            self._echoed = max(self._echoed, heartbeat.uptime)
            self._others = {k: m for k, m in self._others.items() if now - m.heard < _REMEMBERED}
            return False
        member = self._others.setdefault(sender, _Member(heartbeat, -math.inf))
        back, member.heartbeat, member.heard = now - member.heard > LATE, heartbeat, now
        member.skews.append(heartbeat.uptime - now)
        for flow, held in heartbeat.flows.items():
            self.note_position(flow, held.position)
        return back

    def note_position(self, flow: str, position: Position) -> None:
        if position.records and position > self.positions.get(flow, Position()):
            self.positions[flow] = position

    def listened(self, now: float) -> float:
        """For how long without a break."""
        return max(1e-9, now - self._listening_since) if now - self._echoed <= LATE else 0.0

    def is_gone(self, daemon: str, now: float) -> bool:
        if daemon == self._me:
            return False
        if (member := self._others.get(daemon)) is None:
            return self.listened(now) > LEASE
        return member.heartbeat.left or min(self.listened(now), now - member.heard) > LEASE

    def present(self, now: float, silence: float = LEASE) -> dict[str, Heartbeat]:
        """The others that have been heard within this time."""
        return {
            daemon: member.heartbeat
            for daemon, member in self._others.items()
            if now - member.heard <= silence and not member.heartbeat.left
        }

    def cut_off(self, now: float) -> bool:
        """Whether a probe may be talking to a daemon that cannot pass its frames here."""
        return not self.listened(now) or len(self.present(now, LATE)) < len(self.present(now))

    def oldest_format(self, now: float) -> float:
        """The newest format that all the others read, with those that may only be restarting."""
        recent = (it for it in self._others.values() if now - it.heard <= _RESTART)
        return min((member.heartbeat.format for member in recent), default=math.inf)

    def holders(self, own: Heartbeat, now: float) -> dict[str, tuple[str, Held]]:
        """For each flow, who holds it under the latest term, among those that are not late."""
        holders: dict[str, tuple[str, Held]] = {}
        for daemon, heartbeat in (self.present(now, LATE) | {self._me: own}).items():
            for flow, held in heartbeat.flows.items():
                if flow not in holders or held.position > holders[flow][1].position:
                    holders[flow] = daemon, held
        return holders

    def skews(self) -> dict[str, float]:
        """For each boot of another machine: what to add to this one's uptime to get its own."""
        members = sorted(self._others.values(), key=lambda member: member.heard)
        return {m.heartbeat.boot: max(m.skews) for m in members if m.heartbeat.boot}
