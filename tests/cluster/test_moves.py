"""Flows move as daemons join, stop and pause, and any daemon speaks for them all."""

import signal
import time
from collections import Counter

from auditd import Probe
from tests.cluster.rig import Cluster, flows, paused
from tests.harness import cli, eventually, numbered, record, send
from tests.release.releases import FIRST
from tests.tools import fetch_json, scrape
from tests.verdicts import rig


def test_any_daemon_speaks_for_the_cluster_as_flows_move(world):
    names = "abcde"
    cluster = Cluster(world, flows(*names)).start(0)
    for lost, name in enumerate(names, 1):
        sender, receiver = cluster.pair(name)
        rig.flushed(record(sender, numbered(10)), record(receiver, numbered(10 - lost)))
    truth = {name: lost for lost, name in enumerate(names, 1)}

    def check():
        for daemon in cluster.living:
            for name, lost in truth.items():
                assert cluster.settled(10, 10 - lost, name, daemon)["lost"] == lost
            listed = fetch_json(cluster.url(daemon), "/overview")["findings"]
            assert {it["flow"] for it in listed if it["kind"] == "lost"} == set(names)
        exported = Counter()
        for daemon in cluster.living:
            samples = scrape(cluster.url(daemon))
            exported.update({k[1]: v for k, v in samples.items() if k[0] == "bus_audit_lost_total"})
            assert samples["bus_audit_cluster_unowned_flows",] == 0
        assert exported == truth

    check()
    cluster.start(1, 2)
    eventually(lambda: len(cluster.daemons[0].events("flow_released")) == 3, "three handovers")
    check()
    status = cli("status", "--overall", cluster.url(cluster.daemons[2]))
    assert status.returncode == 1 and "mismatch: 5 of 5 points" in status.stdout
    assert "cluster audit: flows: " in status.stdout

    # The probes know only this one, and hang on to what they record from now on.
    assert cluster.daemons[0].end(signal.SIGTERM) == 0
    cluster.await_balance()
    check()
    assert rig.names(rig.findings(world, "--flow", "b", "--open")) == ["8", "9"]
    assert len(rig.names(rig.findings(world))) == 15
    assert cluster.command("acknowledge", "--flow", "aa").returncode == 2
    assert "Acknowledged 5 flows" in cluster.command("acknowledge", place=1).stdout
    for name in names:
        assert cluster.report(name, where=lambda it: not it["missing"])["overall"] != "mismatch"
    assert not [line for it in cluster.all for line in it.events("finding", replayed=True)]
    assert {path.name for path in world.folder.iterdir() if "nats" not in path.name} == {
        *("keys", "daemon-0.toml", "daemon-1.toml", "daemon-2.toml")
    }


def test_an_owner_that_wakes_up_changes_nothing(world):
    cluster = Cluster(world, flows("f")).start(0, 1)
    owner = cluster.owners()["f"]
    (other,) = set(cluster.living) - {owner}
    sender, receiver = cluster.probe("sent", places=[owner.place]), cluster.probe("received")
    rig.flushed(record(sender, numbered(5)), record(receiver, numbered(5)))
    cluster.settled(5, 5)
    with paused(owner.process):
        # These wait in its sockets, so it counts them as soon as it wakes.
        record(sender, numbered(5, 5))
        rig.flushed(record(receiver, numbered(4, 5)))
        woken = time.time()
    owner.wait("flow_lost")
    rig.flushed(sender)
    assert cluster.settled(10, 9, daemon=owner) == dict(sent=10, received=9, delivered=9, lost=1)
    other.wait("finding", kind="lost")
    assert not [it for it in owner.events("report") if rig.unix(it["timestamp"]) > woken]
    assert len(other.events("flow_taken")) == 1 and not other.events("flow_lost")
    assert cluster.named("lost") == {"9"} and not cluster.named("unexpected")


def test_taps_move_with_their_flow_and_the_move_is_a_blind_span(world):
    (sent, a), (received, b) = world.bound(), world.bound()
    points = f'sent.connect = "{a}", received.connect = "{b}"'
    cluster = Cluster(world, flows("f", points=points, more="id = 'regex:(\\d+)'")).start(0, 1)
    owner = cluster.owners()["f"]
    for tap in (sent, received):
        send(tap, numbered(3))
    send(sent, numbered(1, 3))  # on its way as the flow moves
    owner.wait("report", lambda it: it["totals"]["sent"] == 4)
    assert owner.end(signal.SIGTERM) == 0
    (successor,) = cluster.living
    assert successor.wait("report", status="inconclusive")["overall"] == "inconclusive"
    successor.wait("report", status="idle")
    successor.outlast_start_up(1)
    send(sent, numbered(2, 4))
    send(received, numbered(1, 4))
    totals = cluster.settled(6, 4)
    assert (totals["delivered"], totals["lost"] + totals.get("unverified", 0)) == (4, 2)
    successor.wait("finding", lambda it: "5" in rig.names([it]), kind="lost")


@FIRST.runs_in
def test_a_released_probe_and_an_agent_work_through_a_daemon_without_the_flow(world):
    cluster = Cluster(world, flows("f", deadline=2)).start(0, 1)
    owner = cluster.owners()["f"]
    (other,) = set(cluster.living) - {owner}
    sender = rig.Worker(world, "sent", endpoint=cluster.endpoint(other.place), home=FIRST.home)
    (spool := world.folder / "spool").mkdir()
    daemons = [word for place in (0, 1) for word in ("--daemon", cluster.endpoint(place))]
    key = world.folder / "keys/probe.key"
    world.run("--spool", spool, "--key", key, *daemons, verb="agent").wait("started")
    with Probe(flow="f", point="received", spool=spool) as receiver:
        assert sender.flush(30) and receiver.flush(30)
        for n, message in enumerate(numbered(20)):
            if n == 10:
                assert sender.flush(30) and owner.end(signal.SIGKILL) < 0
            sender.record(message, str(n))
            if n != 15:
                receiver.record(message, str(n))
        # More than NATS takes in one message.
        for message in numbered(6_000, 20):
            receiver.record(message, "x" * 250)
        assert sender.flush(30)
        totals = cluster.settled(20, 6_019)
    assert totals == dict(sent=20, received=6_019, delivered=19, lost=1, unexpected=6_000)

    stray = cluster.probe("sent", "g")
    assert not stray.flush(30)
    eventually(lambda: 'no flow "g"' in str(other.events("probe_refused")), "the refusal")
