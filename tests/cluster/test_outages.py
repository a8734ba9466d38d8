"""NATS loses its quorum, or its data."""

import shutil
import signal
import time

import nats
import pytest

from tests.cluster.rig import Cluster, flows
from tests.harness import cli, eventually, nonzero, numbered, record
from tests.tools import fetch
from tests.verdicts import rig


def test_without_a_quorum_nothing_is_acknowledged_and_nothing_is_lost(world):
    cluster = Cluster(world, flows("f"), nodes=3).start(0, 1)
    owner = cluster.owners()["f"]
    sender, receiver = cluster.pair()
    rig.flushed(record(sender, numbered(5)), record(receiver, numbered(5)))
    cluster.settled(5, 5)
    for node in (0, 1):
        cluster.nats.kill(node)
    since = len(owner.lines)
    report = owner.wait("report", lambda it: "NATS" in it.get("reason", ""), since)
    assert (report["status"], report["totals"]["sent"]) == ("inconclusive", 5)
    # A worker that starts now is not known, and what it sends must not be unexpected.
    newcomer = record(cluster.probe("sent"), numbered(5, 5))
    assert not record(receiver, numbered(4, 5)).flush(0.5) and not newcomer.flush(0)
    for daemon in cluster.living:
        cluster.report(daemon=daemon, where=lambda it: "NATS" in it.get("reason", ""))
    assert cli("status", cluster.url(cluster.daemons[1])).returncode == 3
    assert owner.statuses(owner.lines.index(report)) == {"inconclusive"}

    cluster.nats.start(0)
    rig.flushed(newcomer, receiver)
    assert cluster.settled(10, 9) == dict(sent=10, received=9, delivered=9, lost=1)
    cluster.check_totals_never_fall("f")


def test_a_job_that_comes_and_goes_during_an_outage_is_missed_and_not_blamed(world):
    cluster = Cluster(world, flows("f"))
    cluster.timeout = 2
    daemon = cluster.start(0).daemons[0]
    _, receiver = cluster.pair()
    daemon.wait("report")
    cluster.nats.kill(0)
    daemon.wait("report", lambda it: "NATS" in it.get("reason", ""))
    record(receiver, numbered(3))
    eventually(lambda: fetch(cluster.url(daemon), "/healthz").status == 503, "the health check")
    assert not record(cluster.probe("sent"), numbered(3)).close(2)
    cluster.nats.start(0)
    daemon.wait("probe_lost")
    totals = daemon.wait("report", lambda it: it["totals"]["received"] and not it["in_flight"])[
        "totals"
    ]
    assert nonzero(totals) == dict(received=3, unverified=3)


def test_a_journal_that_has_lost_its_tail_is_a_gap(world):
    cluster = Cluster(world, flows("f")).start(0)
    daemon, store, copy = cluster.daemons[0], world.folder / "nats-0", world.folder / "copy"

    def pass_messages(start):
        """By probes that are then gone, and cannot tell of it."""
        for probe in cluster.pair():
            assert record(probe, numbered(5, start)).close(30)
        assert cluster.settled(start + 5, start + 5)["delivered"] == start + 5

    pass_messages(0)
    cluster.nats.kill(0)
    shutil.copytree(store, copy)
    cluster.nats.start(0)
    pass_messages(5)
    assert rig.report_after(daemon, time.time())["overall"] == "match"

    for kept, delivered in ((copy, 5), (None, 0)):
        cluster.nats.kill(0)
        shutil.rmtree(store)
        if kept:
            kept.rename(store)
        since = len(daemon.lines)
        cluster.nats.start(0)
        since = daemon.lines.index(daemon.wait("state_lost", since=since))
        report = daemon.wait("report", since=since, status="idle" if kept else "inconclusive")
        assert (report["overall"], report["totals"]["delivered"]) == ("inconclusive", delivered)

    # The table of leases went too. A later move is no further loss.
    cluster.start(1)
    assert daemon.end(signal.SIGTERM) == 0
    cluster.daemons[1].wait("report")
    assert not cluster.daemons[1].events("state_lost")


async def test_streams_that_are_deleted_are_made_anew(world):
    cluster = Cluster(world, flows("f")).start(0)
    sender, _ = cluster.pair()
    client = await nats.connect(cluster.nats.urls)
    await client.jetstream().delete_stream("bus-auditd-audit_findings")
    record(sender, numbered(1))
    cluster.daemons[0].wait("finding", kind="lost")
    assert rig.names(rig.findings(world)) == ["0"]
    await client.jetstream().delete_stream("bus-auditd-audit_log")
    await client.close()
    rig.flushed(record(sender, numbered(1, 1)))
    cluster.daemons[0].wait("state_lost", flow="f")
    assert [line.get("flow") for line in cluster.daemons[0].events("state_lost")] == [None, "f"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
async def test_a_log_that_is_purged_while_no_daemon_runs_is_a_gap(world, stop):
    cluster = Cluster(world, flows("f")).start(0)
    for probe, count in zip(cluster.pair(), (5, 4), strict=True):
        assert record(probe, numbered(count)).close(30)
    cluster.daemons[0].wait("finding", kind="lost")
    cluster.daemons[0].end(stop)
    client = await nats.connect(cluster.nats.urls)
    await client.jetstream().purge_stream("bus-auditd-audit_log")
    await client.close()
    cluster.start(0).daemons[0].wait("state_lost", flow="f")
    for probe in cluster.pair():
        assert record(probe, numbered(5, 5)).close(30)
    assert cluster.settled(5, 5) == dict(sent=5, received=5, delivered=5)
    assert cluster.report()["overall"] == "inconclusive"
