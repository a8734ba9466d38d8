"""What the HTTP routes show. The audit's thread writes it, and the server's thread reads it.

Rows are replaced and never changed, so a snapshot copies only references, and no reader can keep
the audit waiting for longer than that takes.
"""

import json
import struct
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

from msgspec import Struct, structs

from auditd import __version__
from auditd.config import Settings
from auditd.dates import iso
from auditd.ledger import COUNTS, STATUSES
from auditd.ledger.events import FAULTS
from auditd.ledger.latency import BOUNDS, Latency
from auditd.log.lines import Line, inconclusive
from auditd.web.findings import LatestFindings

Place = tuple[str, str]  # flow, point

# Reports in a point's plots: five minutes by default, in 1.5 kB.
HISTORY = 60
# Reports have stopped after this many intervals and seconds. Each waits for the disk.
STALE_INTERVALS, STALE_SECONDS = 3, 5.0
# Each bucket is a series for every point, so Prometheus gets few. They are among the ledger's
# own bounds, which keeps their counts exact.
BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0)

_SPANS = tuple(pairwise([0, *(BOUNDS.index(bound) + 1 for bound in BUCKETS), len(BOUNDS) + 1]))
_SAMPLE = struct.Struct("<QQQB")


class Row(Struct, frozen=True):
    """One point, compared with the one before it."""

    totals: Mapping[str, int]
    report: Line | None = None
    history: bytes = b""
    # Deliveries in each of BUCKETS and past the last, and their total time, in this run.
    buckets: tuple[int, ...] = (0,) * len(_SPANS)
    seconds: float = 0.0
    # For each kind that has been found in this run, the Unix time of its last report.
    found_at: Mapping[str, float] = {}

    def samples(self) -> list[tuple[int, int, int, str]]:
        """Sent, received, faults and the status of each recent report, oldest first."""
        return [(s, r, f, STATUSES[n]) for s, r, f, n in _SAMPLE.iter_unpack(self.history)]


class ClusterStatus(Struct, frozen=True):
    """A cluster, as one of its daemons sees it."""

    name: str
    daemon: str
    daemons: list[str]  # that can take flows
    owners: dict[str, str | None]  # of each flow
    available: bool = True  # NATS JetStream is
    agrees: bool = True  # its settings and keys are the cluster's
    problem: str | None = None
    differing: list[str] = []  # daemons that take no flow, for their settings
    connected: bool = True  # it can pass probes' frames on

    def owned(self) -> set[str]:
        return {flow for flow, owner in self.owners.items() if owner == self.daemon}


class FlowView(Struct, frozen=True):
    """What is shown of one flow. Its owner tells the other daemons."""

    rows: dict[str, Row]  # by point
    findings: list[Line]


class Snapshot(Struct, frozen=True):
    settings: Settings
    rows: dict[Place, Row]
    findings: list[Line]  # newest first
    last_report: float | None  # Unix time
    stale: bool
    cluster: ClusterStatus | None = None

    def summary(self) -> Line:
        return ({"cluster": structs.asdict(self.cluster)} if self.cluster else {}) | {
            "version": __version__,
            "interval": self.settings.interval,
            "last_report": None if self.last_report is None else iso(self.last_report),
            "stale": self.stale,
            "unreported": sum(row.report is None for row in self.rows.values()),
        }

    def status(self) -> Iterator[bytes]:
        """The JSON of /status, a report at a time."""
        yield b'{"reports": ['
        reports = (row.report for row in self.rows.values() if row.report is not None)
        for number, report in enumerate(reports):
            yield (b", " if number else b"") + json.dumps(report).encode()
        yield b"], " + json.dumps(self.summary()).encode().removeprefix(b"{") + b"\n"


class StatusCache:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._settings = Settings({})
        self._rows: dict[Place, Row] = {}
        self._findings = LatestFindings()
        self._changes = 0
        self._last_report: float | None = None
        self._heard = clock()
        self._cluster: ClusterStatus | None = None
        self.last_doubt = 0.0  # Unix time of the last report that stood in for another

    def configure(self, settings: Settings, totals: Mapping[Place, Mapping[str, int]]) -> None:
        """At the start and after each reload. `totals` has each (flow, point) but "sent"."""
        retimed = settings.interval != self._settings.interval
        rows = {}
        for place, stored in totals.items():
            row = self._rows.get(place) or Row({name: stored.get(name, 0) for name in COUNTS})
            rows[place] = structs.replace(row, history=b"") if retimed else row
        with self._lock:
            if retimed:  # the wait so far was for a report that is no longer due
                self._heard = self._clock()
            self._settings, self._rows = settings, rows
            self._findings.keep_only(rows)
            self._changes += 1

    def publish(self, report: Line, findings: list[Line], latency: Latency | None) -> None:
        """One point's log lines for an interval."""
        place = report["flow"], report["point"]
        if (old := self._rows.get(place)) is None:  # a cluster's reload has removed it meanwhile
            return
        faults = sum(finding["count"] for finding in findings if finding["level"] == "error")
        status = STATUSES.index(report["status"])
        sample = _SAMPLE.pack(report["sent"], report["received"], faults, status)
        history = (old.history + sample)[-HISTORY * _SAMPLE.size :]
        buckets, seconds = old.buckets, old.seconds
        if latency is not None:
            spans = zip(buckets, _SPANS, strict=True)
            buckets = tuple(count + sum(latency.counts[a:b]) for count, (a, b) in spans)
            seconds += latency.total
        found_at = {**old.found_at, **{k: time.time() for k in (*FAULTS, "late") if report[k]}}
        with self._lock:
            self._rows[place] = Row(report["totals"], report, history, buckets, seconds, found_at)
            self._findings.add(report, findings)
            self._heard, self._last_report = self._clock(), time.time()
            self._changes += 1

    def set_cluster(self, cluster: ClusterStatus) -> None:
        if cluster != self._cluster:
            with self._lock:
                self._cluster = cluster
                self._changes += 1

    def _places(self, flow: str) -> list[Place]:
        points = self._settings.flows[flow].points if flow in self._settings.flows else {}
        return [(flow, point) for point in points if (flow, point) in self._rows]

    def view(self, flow: str) -> FlowView:
        rows = {place[1]: self._rows[place] for place in self._places(flow)}
        return FlowView(rows, self._findings.of(flow))

    def show(self, flow: str, view: FlowView) -> None:
        """Of a flow that another daemon audits."""
        rows = {place: row for place in self._places(flow) if (row := view.rows.get(place[1]))}
        with self._lock:
            self._rows |= rows
            self._findings.replace(flow, view.findings if rows else [])
            if any(row.report for row in rows.values()):
                self._heard, self._last_report = self._clock(), time.time()
            self._changes += 1

    def take_over(self, totals: Mapping[Place, Mapping[str, int]]) -> None:
        """A flow has moved here, with these stored totals."""
        with self._lock:
            for place in totals.keys() & self._rows.keys():
                self._rows[place] = structs.replace(self._rows[place], totals=totals[place])
            self._changes += 1

    def doubt(self, flow: str, reason: str) -> list[Line]:
        """A flow has no report to give. Returns those that stand in for it."""
        rows = {}
        for place in self._places(flow):
            if (row := self._rows[place]).report is not None:
                report = inconclusive(row.report, reason, time.time()) | {"totals": row.totals}
                rows[place] = structs.replace(row, report=report)
        with self._lock:
            self._rows |= rows
            if rows:
                self._heard, self.last_doubt = self._clock(), time.time()
                self._changes += 1
        return [row.report for row in rows.values() if row.report]

    @property
    def stale(self) -> bool:
        """Whether reports have stopped."""
        patience = STALE_INTERVALS * self._settings.interval + STALE_SECONDS
        return self._clock() - self._heard > patience

    @property
    def cut_off(self) -> bool:
        """Whether it is of no use to a probe."""
        return self._cluster is not None and not self._cluster.connected

    @property
    def edition(self) -> tuple[int, bool]:
        """While this stays the same, so does the snapshot."""
        return self._changes, self.stale

    def snapshot(self) -> Snapshot:
        with self._lock:
            rows, findings = self._rows.copy(), self._findings.newest_first()
            return Snapshot(
                self._settings, rows, findings, self._last_report, self.stale, self._cluster
            )
