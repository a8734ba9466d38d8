"""A snapshot in Prometheus's text format."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import accumulate

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from auditd import __version__
from auditd.fingerprint import kernel_name
from auditd.ledger import COUNTS, STATUSES
from auditd.web.cache import BUCKETS, ClusterStatus, Row, Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Samples in one piece of the text: a few milliseconds of work, after which the server can pause.
_PIECE = 400
_EDGES = (*map(str, BUCKETS), "+Inf")
_HELP = {
    "sent": "Messages seen at the point before this one.",
    "received": "Messages seen at this point.",
    "delivered": "Sends matched by a receipt within the deadline.",
    "lost": "Messages sent, and not received within the deadline.",
    "duplicated": "Extra copies of messages that were delivered.",
    "corrupted": "Messages received with the same id and other content.",
    "unexpected": "Messages received, and never sent.",
    "reordered": "Messages that arrived after one that was sent later.",
    "late": "Messages received after they were counted as lost.",
    "unbalanced": "Times that fingerprints differed and no message could be named.",
    "unverified": "Messages left unmatched while the auditor was blind.",
    "discarded": "Messages that a receiver gave up on purpose.",
    "repeated": "Further sends of a message, under at-least-once delivery.",
    "withdrawn": "Messages of earlier findings that later evidence showed to be no fault.",
    "retracted": "Sends that a probe took back.",
    "ambiguous": "Unmatched frames in a proxy's capture that may be subscriptions.",
}
# Gauges that are a field of the last report: the name, the field and the help.
_STANDING = (
    ("lag_seconds", "lag", "Age of the time by which all that passed has its verdict."),
    ("missing", "missing", "Lost messages that have not arrived, been withdrawn or acknowledged."),
    ("unresolved", "unresolved", "Unverified messages that are neither resolved nor acknowledged."),
    ("behind_seconds", "behind", "Age of the receiver's backlog, in a flow with patience."),
    ("stalled_seconds", "stalled", "Time for which it has taken nothing from that backlog."),
)

# What follows the family's name, labels beside flow and point, and the value.
_Sample = tuple[str, dict[str, str], float]


class _Families(Collector):
    def __init__(self, *families: Metric) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def render(snapshot: Snapshot) -> Iterator[bytes]:
    yield generate_latest(_Families(*_daemon(snapshot), *PROCESS_COLLECTOR.collect()))
    flows = snapshot.settings.flows
    # A point has one series in the whole cluster, so that sums are right.
    owned = snapshot.cluster.owned() if snapshot.cluster else flows
    rows = {place: row for place, row in snapshot.rows.items() if place[0] in owned}

    def family(
        name: str, kind: str, text: str, samples: Callable[[str, Row], Iterable[_Sample]]
    ) -> Iterator[bytes]:
        metric, begun = Metric(f"bus_audit_{name}", text, kind), False
        for number, ((flow, point), row) in enumerate(rows.items(), 1):
            for suffix, labels, value in samples(flow, row):
                labels = {"flow": flow, "point": point} | labels
                metric.add_sample(metric.name + suffix, labels, value)
            if len(metric.samples) >= _PIECE or number == len(rows):
                piece = generate_latest(_Families(metric))
                # The HELP and TYPE lines may appear only once.
                yield piece.split(b"\n", 2)[2] if begun else piece
                metric.samples, begun = [], True

    for count in COUNTS:
        yield from family(count, "counter", _HELP[count], partial(_total, count))
    # A total that went from 50 to 45 may be a restored 45, or a restored 40 and 5 new faults.
    yield from family(
        "last_found_timestamp_seconds",
        "gauge",
        "Unix time of the last report that counted this kind, since the daemon started.",
        lambda _, row: [("", {"kind": kind}, time) for kind, time in row.found_at.items()],
    )
    yield from family(
        "in_flight",
        "gauge",
        "Messages that await their verdict.",
        lambda _, row: [("", {}, row.report["in_flight"] if row.report else 0)],
    )
    for name, field, text in _STANDING:
        yield from family(name, "gauge", text, partial(_reported, field))
    yield from family(
        "max_lag_seconds",
        "gauge",
        "The most lag at which a report can say match.",
        lambda flow, _: [("", {}, flows[flow].max_lag)],
    )
    yield from family(
        "status", "gauge", "1 for the status of the last report.", partial(_one_of, "status")
    )
    yield from family(
        "overall_status",
        "gauge",
        "1 for the worst status that stands: not withdrawn, and not acknowledged.",
        partial(_one_of, "overall"),
    )
    yield from family(
        "duplicates_allowed",
        "gauge",
        "1 if duplicates are no fault in this flow.",
        lambda flow, _: [("", {}, flows[flow].duplicates == "allow")],
    )
    yield from family(
        "delivery_seconds",
        "histogram",
        "Time from a send to its receipt, as the daemon saw them.",
        # Windows have no time for each message.
        lambda flow, row: [] if flows[flow].windowed else _histogram(row),
    )


def _daemon(snapshot: Snapshot) -> Iterator[Metric]:
    build = GaugeMetricFamily("bus_audit_build_info", "Always 1.", labels=["version", "kernel"])
    build.add_metric([__version__, kernel_name()], 1)
    yield build
    yield GaugeMetricFamily("bus_audit_healthy", "0 when reports have stopped.", not snapshot.stale)
    yield GaugeMetricFamily(
        "bus_audit_interval_seconds", "Time between reports.", snapshot.settings.interval
    )
    if snapshot.cluster is not None:
        yield from _cluster(snapshot.cluster)
    if snapshot.last_report is not None:
        yield GaugeMetricFamily(
            "bus_audit_last_report_timestamp_seconds",
            "Unix time of the last report.",
            snapshot.last_report,
        )


def _cluster(cluster: ClusterStatus) -> Iterator[Metric]:
    info = GaugeMetricFamily("bus_audit_cluster_info", "Always 1.", labels=["audit_cluster"])
    info.add_metric([cluster.name], 1)
    yield info
    unowned = sum(owner is None for owner in cluster.owners.values())
    for name, value, text in (
        ("daemons", len(cluster.daemons), "Daemons that can take flows."),
        ("owned_flows", len(cluster.owned()), "Flows that this daemon audits."),
        ("unowned_flows", unowned, "Flows that no daemon audits."),
        ("available", cluster.available, "0 while NATS JetStream cannot be used."),
        ("agrees", cluster.agrees, "0 while the settings or keys are not the cluster's."),
    ):
        yield GaugeMetricFamily(f"bus_audit_cluster_{name}", text, value)


def _total(count: str, _: str, row: Row) -> list[_Sample]:
    return [("_total", {}, row.totals[count])]


def _reported(field: str, _: str, row: Row) -> list[_Sample]:
    # A 0 before the first report would say, at each restart, that all is verified and has arrived.
    return [("", {}, row.report[field])] if row.report and field in row.report else []


def _one_of(field: str, _: str, row: Row) -> list[_Sample]:
    present = row.report[field] if row.report else None
    return [("", {"status": status}, status == present) for status in STATUSES]


def _histogram(row: Row) -> Iterator[_Sample]:
    for edge, count in zip(_EDGES, accumulate(row.buckets), strict=True):
        yield "_bucket", {"le": edge}, count
    yield "_count", {}, sum(row.buckets)
    yield "_sum", {}, row.seconds
