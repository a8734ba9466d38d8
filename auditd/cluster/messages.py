"""What the daemons of a cluster say to each other. None of it is stored, and any may be lost."""

from typing import TypeAlias

from msgspec import Struct

from auditd.state.jetstream.records import Position
from auditd.web.cache import FlowView


class Held(Struct, frozen=True):
    """A flow, as the daemon with its lease tells of it."""

    position: Position
    # It differs for each stretch in which the flow takes frames, and is 0 between them.
    epoch: int = 0
    loaded: bool = False
    ready: bool = False
    problem: str | None = None


class Heartbeat(Struct, tag=True, frozen=True):
    """It renews its sender's leases."""

    name: str  # host and process
    boot: str | None
    uptime: float
    # Digests of the settings that it runs, and of those that it has reloaded.
    settings: str
    staged: str | None = None
    willing: bool = False  # to take flows
    able: bool = False  # to take one at once
    differs: bool = False  # from the cluster, in its settings
    left: bool = False
    term: int = 0  # of the table as it knows it
    flows: dict[str, Held] = {}
    # The newest format of a stored flow that it reads. Release a327a7b does not say, and reads 3.
    format: int = 3


class View(Struct, tag=True):
    flow: str
    position: Position
    view: FlowView


class Frame(Struct, tag=True, array_like=True):
    """From a probe, for its flow's owner."""

    flow: str
    epoch: int
    route: bytes
    frame: bytes | None
    unless_known: bytes = b""  # the probe, if this is a hello from some time ago


class Reply(Struct, tag=True, array_like=True):
    route: bytes
    frame: bytes


class Acknowledge(Struct, tag=True, array_like=True):
    flow: str


class Acknowledged(Struct, tag=True, array_like=True):
    flow: str


ToAll: TypeAlias = Heartbeat | View
ToOne: TypeAlias = Frame | Reply | Acknowledge | Acknowledged
