"""What the audit is told of its taps."""

from enum import Enum, auto
from typing import NamedTuple

from auditd.config import Settings
from auditd.protocol.rules import Raw


class TapSpec(NamedTuple):
    """One tap. Two with equal specs are the same socket."""

    flow: str
    point: str
    endpoint: str
    bind: bool
    socket: str
    queue: int
    max_message: int


def tap_specs(settings: Settings) -> list[TapSpec]:
    return [
        TapSpec(flow_name, point_name, endpoint, bind, point.socket, point.queue, flow.max_message)
        for flow_name, flow in settings.flows.items()
        for point_name, point in flow.points.items()
        for bind, endpoints in ((False, point.connect), (True, point.bind))
        for endpoint in endpoints
    ]


class TapRead(NamedTuple):
    """One visit to a tap's queue."""

    messages: list[Raw]
    started: float
    ended: float
    emptied: bool
    # The size of a last message that was left out, for being over `max_message`.
    oversized: int | None = None


class PeerEvent(Enum):
    """What happens to a tap's connections."""

    OPENED = auto()
    HANDSHAKE = auto()
    CLOSED = auto()
    RETRIED = auto()
