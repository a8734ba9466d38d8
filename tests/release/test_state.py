"""Today's daemon carries on from a state that a release wrote. write_state.py has its story."""

import gzip
import json
import signal
import tarfile

import pytest

from producers.nats_nodes import NatsNodes
from tests.harness import cli, nonzero, numbered, record, send
from tests.release.releases import FIRST, RELEASES, SECOND
from tests.release.stored import settings

# The same story is in each release's state.db, and in the streams of a cluster of the second.
pytestmark = pytest.mark.parametrize(
    ("release", "store"),
    [
        *(pytest.param(release, "file", id=release.name) for release in RELEASES),
        pytest.param(SECOND, "streams", id=f"{SECOND.name}-cluster", marks=pytest.mark.full),
    ],
)

# The totals of each flow, and what it has in flight.
STORED = {
    "faults": (
        dict(sent=10, received=11, delivered=8, lost=1, corrupted=1, duplicated=1, unexpected=1),
        0,
    ),
    "tapped": (dict(sent=4, received=3, delivered=3, unverified=1), 0),
    "missing": (dict(sent=20, received=17, delivered=17, lost=3), 0),
    "open": (dict(sent=5, received=4, delivered=2), 5),
    "fold": (dict(sent=20), 20),
    "window": (dict(sent=20, received=15, delivered=10), 5),
    "order": (dict(sent=4, received=4, delivered=4), 0),
    "blind": (dict(sent=1), 1),
    "live": (dict(sent=2, received=1, delivered=1), 1),
    "journal": (dict(sent=5, received=3, delivered=3), 2),
    "journal-window": (dict(sent=5, received=3), 2),
}
# The flow, kind, evidence and ids of each finding.
FINDINGS = [
    ("faults", "corrupted", "probe", ["1"]),
    ("faults", "duplicated", "probe", ["2"]),
    ("faults", "lost", "probe", ["0"]),
    ("faults", "unexpected", "probe", ["99"]),
    ("missing", "lost", "window", ["17", "18", "19"]),
    ("tapped", "unverified", "tap", ["3"]),
]
# Counts that a later version adds are none of the release's business.
COUNTS = {"late", "reordered", "unbalanced"}.union(*(totals for totals, _ in STORED.values()))


@pytest.fixture
def configure(world, release, store, keys):
    """Unpacks the state, and gives a function that writes settings and returns the two taps."""
    nats = None
    if store == "streams":
        with tarfile.open(release.fixtures / "streams.tar.gz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
            archive.extractall(world.folder)
        server = NatsNodes(world.folder, 1)
        world.closers.append(server.close)
        (nats,) = server.urls
    else:
        (world.folder / "state").mkdir()
        data = gzip.decompress((release.fixtures / "state.db.gz").read_bytes())
        (world.folder / "state/state.db").write_bytes(data)
    world.probes = world.endpoint()
    (sent_tap, a), (received_tap, b) = world.bound(), world.bound()

    def write(**changes):
        world.file = world.write(settings(world.probes, (a, b), nats=nats, **changes))
        return sent_tap, received_tap

    return write


def known(totals):
    return {name: count for name, count in nonzero(totals).items() if name in COUNTS}


def growth(daemon, flow, sent=0, received=0):
    """What a flow's totals have gained, once this much more is in and nothing is in flight."""
    before = STORED[flow][0]
    totals = daemon.settled(before["sent"] + sent, before.get("received", 0) + received, flow=flow)
    return nonzero({name: totals.get(name, 0) - before.get(name, 0) for name in COUNTS})


def findings(world):
    result = cli("findings", "--config", world.file, "--json")
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def summary(lines):
    return sorted(
        (f["flow"], f["kind"], f["evidence"], sorted(m["id"] for m in f["messages"])) for f in lines
    )


def test_findings_are_listed_before_any_daemon_has_run(world, configure):
    configure()
    lines = findings(world)
    assert summary(lines) == FINDINGS
    by_flow = {line["flow"]: line for line in lines}
    assert by_flow["tapped"]["messages"][0]["preview"] == "message 3"
    assert by_flow["tapped"]["reason"].startswith("received: ")
    assert by_flow["missing"]["messages"][0]["window"] == 1


def test_totals_and_findings_carry_over_and_survive_being_stored_again(world, configure):
    configure()
    for _ in range(2):
        daemon = world.start()
        reports = {flow: daemon.next(flow=flow) for flow in STORED}
        assert {f: (known(r["totals"]), r["in_flight"]) for f, r in reports.items()} == STORED
        assert reports["faults"]["overall"] == "mismatch"
        assert not daemon.events("finding")
        assert summary(findings(world)) == FINDINGS
        assert daemon.end(signal.SIGTERM) == 0


def test_what_was_open_meets_its_other_half(world, configure):
    configure()
    daemon = world.start()
    record(world.probe("sent", "open"), numbered(2, 5))
    record(world.probe("received", "open"), numbered(3))
    record(world.probe("received", "fold"), numbered(20))
    record(world.probe("received", "window"), numbered(5, 15), 10)
    record(world.probe("received", "journal"), numbered(2, 3))
    record(world.probe("received", "journal-window"), numbered(2, 3), 10)
    assert growth(daemon, "open", 2, 3) == dict(sent=2, received=3, delivered=5)
    assert growth(daemon, "fold", received=20) == dict(received=20, delivered=20)
    assert growth(daemon, "window", received=5) == dict(received=5, delivered=10)
    assert growth(daemon, "journal", received=2) == dict(received=2, delivered=2)
    assert growth(daemon, "journal-window", received=2) == dict(received=2, delivered=5)
    assert not daemon.events("finding")


def test_what_was_settled_is_remembered(world, configure):
    _, received_tap = configure()
    daemon = world.start()
    record(world.probe("received", "faults"), [b"message 0", b"message 5"])
    record(world.probe("received", "missing"), numbered(2, 17), 10)
    send(received_tap, [b"message 3"])
    assert growth(daemon, "faults", received=2) == dict(received=2, late=1, duplicated=1)
    assert daemon.named("late", flow="faults") == ["0"]
    assert daemon.named("duplicated", flow="faults") == ["5"]
    assert growth(daemon, "missing", received=2) == dict(received=2, late=2)
    assert daemon.named("late", flow="missing") == ["17", "18"]
    # The other half of an unverified send is no news.
    assert growth(daemon, "tapped", received=1) == dict(received=1)


def test_what_was_open_is_judged_and_named_under_a_short_deadline(world, release, configure):
    configure(hurried=("open", "fold", "window", "order", "blind", "journal"))
    daemon = world.start()
    # The stored goodbyes are what makes these certain.
    assert growth(daemon, "open") == dict(lost=3, unexpected=2)
    assert daemon.named("lost", flow="open") == ["0", "1", "2"]
    assert daemon.named("unexpected", flow="open") == ["5", "6"]
    assert growth(daemon, "journal") == dict(lost=2)
    assert daemon.named("lost", flow="journal") == ["3", "4"]
    # The second release stores the time when a fold is due, so a new deadline does not move it.
    if release == FIRST:
        assert daemon.wait("finding", flow="fold", kind="unbalanced")["net"] == 20
    assert daemon.wait("finding", flow="window", kind="unbalanced")["net"] == 5
    daemon.wait("finding", flow="order")
    assert daemon.named("reordered", flow="order") == ["0"]
    # Only the stored blind span tells this message from a lost one.
    assert growth(daemon, "blind") == dict(unverified=1)
    assert "probe fixture:" in daemon.wait("finding", flow="blind")["reason"]


def test_a_probe_that_was_live_is_waited_for_and_then_missed(world, store, configure):
    configure(hurried=("live",), timeout="1s")
    daemon = world.start()
    assert daemon.wait("probe_lost", flow="live", point="received")["probe"].startswith("fixture:")
    # The cluster reported more slowly. It went on hearing the probe for over a deadline after the
    # message was sent, so its stored evidence proves the loss.
    verdict = "lost" if store == "streams" else "unverified"
    assert growth(daemon, "live") == {verdict: 1}
    assert daemon.named(verdict, flow="live") == ["1"]
    assert len(daemon.events("probe_lost")) == 1
