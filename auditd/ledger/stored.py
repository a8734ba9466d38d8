"""A ledger as it is stored, in state formats 3 and 4.

The names, order and defaults of the fields here are the format. Users have it on their disks and in
their clusters, so a field may be added with a default, but none may be changed or removed. Where
the code calls a thing by another name, `field(name=...)` gives the stored one.

The ledger works with other structs, which explain what each field means. `storing.py` converts
between the two.
"""

import math
from typing import TypeAlias

from msgspec import Struct, field

from auditd.fingerprint import Fingerprint
from auditd.ledger.events import Side

_NEVER = (math.inf, -math.inf)

# What names an open copy: nothing, its id, or its id, its preview and perhaps its mark.
Description: TypeAlias = str | tuple[str | None, ...] | None


# The tally


class Named(Struct, gc=False):
    id: str | None
    copies: int
    size: int
    seen: float
    side: Side
    preview: str | None = None
    window: int | None = None
    source: str | None = None
    reason: str | None = None


class Listing(Struct):
    count: int = 0
    messages: dict[bytes, Named] = {}
    reasons: list[str] = []
    net: int | None = None
    earliest: float = math.inf
    latest: float = -math.inf


class Outcome(Struct, gc=False, array_like=True):
    serial: int | None
    kind: str
    ref: bytes
    id: str | None
    copies: int
    outcome: str


class Standing(Struct):
    faults: int = 0
    doubts: int = 0
    missing: int = 0
    unresolved: int = 0


class Tally(Struct):
    serial: int
    since: float
    counts: dict[str, int] = {}
    totals: dict[str, int] = {}
    findings: dict[str, Listing] = {}
    resolutions: dict[str, dict[str, Listing]] = {}
    outcomes: list[Outcome] = []
    doubts: list[str] = []
    standing: Standing = field(default_factory=Standing)
    unreported: Standing = field(default_factory=Standing)
    acknowledged: int = 0
    baseline: str = field(default="idle", name="best")


# Findings. The history "findings" is a series of maps from numbers to these, or to None.


class _Finding(Struct, gc=False, kw_only=True, omit_defaults=True):
    earliest: float
    latest: float
    label: int | None = None
    number: int = 0
    kind: str = ""
    serial: int = 0
    affects_overall: bool = field(default=True, name="spoils")
    supersedes: bool = False
    rests_on_span: bool = field(default=False, name="by_span")


class Half(_Finding, tag="half"):
    key: bytes
    side: Side
    copies: int = 1
    id: str | None = None
    size: int = 0
    source: str | None = None
    preview: str | None = None
    recurs_until: float | None = None
    inherits_excuse: bool = field(default=False, name="credited")
    delivered_before: bool = field(default=False, name="repeat")
    sent_once: bool = False
    retraction: bool = False
    mark: str | None = None
    id_is_number: bool = field(default=False, name="numbered")
    waited_until: float | None = None
    sent_after: float | None = None
    # Its doubt. Release 0.1.0 writes and reads only the sentence, and whether it is forgiven.
    sentence: str | None = field(default=None, name="doubt")
    forgiven: bool = False
    cause: str | None = None
    detail: str = ""
    link: int = 0
    mixed_up: bool = False


class Unnamed(_Finding, tag="unnamed"):
    net: bytes
    sends: int
    copies: int = 1
    retracts: bool = False
    late: bool = False
    until: float | None = None
    horizon: float = -math.inf
    reported_net: int = 0


class Compacted(Struct):
    last: float = -math.inf
    standing: int = 0
    affecting: int = field(default=0, name="spoiling")


class Findings(Struct):
    numbered: int = 0
    last: list[float] = field(default_factory=lambda: [-math.inf, -math.inf])
    compacted: dict[str, Compacted] = {}


# What else every ledger has


class Span(Struct):
    start: float
    end: float
    reason: str
    handover: float = field(name="mark")
    forgiven: bool = False
    affects_overall: bool = field(default=True, name="gap")
    probe: bytes | None = None


class Coverage(Struct):
    horizon: float = -math.inf
    awaited: str | None = None
    incomplete: bool = False
    deadlines_from: float = -math.inf
    starting: bool = True
    spans: list[Span] = []
    changed: float | None = None


class Fold(Struct):
    earliest: float = math.inf
    latest: float = -math.inf
    first: float = math.inf
    last: float = -math.inf
    handover: float = field(default=-math.inf, name="mark")
    unread: tuple[float, float] = _NEVER
    preempted: tuple[float, float] = _NEVER
    sends: int = 0
    retracts: bool = False
    has_old_receipts: bool = field(default=False, name="old")
    sentence: str | None = field(default=None, name="doubt")
    cause: str | None = None
    detail: str = ""
    sends_known: float = -math.inf
    last_send: float = -math.inf


class Revision(Struct):
    since: float
    due: float


class Unconfirmed(Struct, omit_defaults=True):
    entered: dict[bytes, int] = {}
    dropped: dict[bytes, int] = {}


class Discard(Struct, gc=False, array_like=True):
    copies: int
    time: float
    upstream: bool
    spent: int = 0
    spent_until: float = -math.inf
    rolls: bool = True
    mark: str | None = None
    lent_to: list[bytes] = []


class Discards(Struct, omit_defaults=True):
    waiting: dict[bytes, Discard] = {}
    forgotten: float = -math.inf


class BaseState(Struct):
    began: float
    tally: Tally
    coverage: list[Coverage]
    # What each side has seen, what was found on each side, and the fold.
    fingerprints: list[bytes]
    fold: Fold | None
    in_flight: int
    findings: Findings
    revision: Revision | None = None
    unconfirmed: Unconfirmed = field(default_factory=Unconfirmed)
    discards: Discards = field(default_factory=Discards)


# A ledger of messages. Its table is in the histories "open", "settled" and "queued".


class Sources(Struct):
    names: list[str] = []
    next: int = 0


class Lead(Struct, array_like=True):
    time: float
    seconds: float


class Step(Struct, array_like=True):
    since: float
    until: float
    source: int
    place: float
    earliest: float


class Progress(Struct):
    steps: list[Step] = []
    places: dict[int, float] = {}
    overtaken_until: float = field(default=-math.inf, name="passed")
    positions: list[tuple[float, float]] = []
    moved: float = -math.inf
    first: float = math.inf
    had_backlog: bool = False
    last_sent: float = -math.inf
    last_delivered: float = -math.inf
    margin: float = 0.0


class TableFacts(Struct):
    gives_ids: list[bool] = field(default_factory=lambda: [False, False])
    sources: Sources = field(default_factory=Sources)
    leads: list[Lead] = []
    progress: Progress = field(default_factory=Progress)
    forgetful: bool = False
    uneven_ids: bool = False
    has_keyed: bool = False
    last_without_id: float = -math.inf
    ignored_ids_until: float = -math.inf
    silent: list[bool] = field(default_factory=lambda: [False, False])


class LatePair(Struct, array_like=True):
    time: float
    send: Half


class OldBatch(Struct, array_like=True):
    time: float
    earliest: float
    latest: float
    source: str | None = None


class OldOrder(Struct):
    """How formats 1 and 2 stored the check of order."""

    # For each side, each message's residue, batch, size and description.
    queues: list[list[tuple[bytes, OldBatch, int, Description]]]
    # By residue: how many of its receipts are spent, and whether it is left out.
    payloads: dict[bytes, tuple[int, bool]] = field(name="marks")


class LedgerState(Struct, tag="messages"):
    base: BaseState
    last_seen: float
    table_facts: TableFacts = field(name="overdue")
    late: list[LatePair] = []
    fold_handover: float | None = field(default=None, name="fold_mark")
    ordered: bool = False
    ordered_by_id: bool = False
    # Formats 1 and 2 had the open copies and the check of order here, and not in histories.
    items: bytes = b""
    copies: bytes = b""
    details: list[Description] = []
    order: OldOrder | None = None
    order_left_out_until: float = -math.inf
    order_outdated_until: float = -math.inf


# A ledger of windows


class Window(Struct):
    label: int
    first: float
    last: float
    earliest: float
    latest: float
    net: Fingerprint  # as its bytes
    sends: int
    batches: tuple[dict[bytes, tuple[int, int]], dict[bytes, tuple[int, int]]]
    unread: float = math.inf
    sent_by: float = -math.inf
    receipts: list[tuple[float, int]] = []
    unconfirmed: list[bytes] = []
    recheck: bool = False


class WindowsState(Struct, tag="windows"):
    base: BaseState
    open: list[Window]
    sealed: list[Window]
