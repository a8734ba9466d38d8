"""A user outgrows one machine."""

import signal

from tests.cluster.rig import Cluster, flows
from tests.harness import cli, numbered, record
from tests.release.test_state import FINDINGS
from tests.state.rig import done, refused, released_state
from tests.verdicts import rig


def test_a_backup_goes_on_in_a_cluster(world):
    lone, copy = rig.start(world, rig.flow()), world.folder / "copy.db"
    sender, receiver = rig.pair(world)
    rig.flushed(record(sender, numbered(5)), record(receiver, numbered(3)))
    lone.settled(5, 3)
    rig.flushed(record(receiver, numbered(1, 3)))
    lone.wait("resolved")
    findings = rig.findings(world)
    assert lone.end(signal.SIGTERM) == 0
    done(cli("backup", "--config", world.file, copy))

    cluster = Cluster(world, flows("f"))
    cluster.endpoints[0] = world.probes  # where the probes still are
    cluster.file(0)
    assert "Restored 1 flow into cluster audit" in done(cluster.command("restore", copy))
    assert rig.findings(world) == findings
    assert "add --force" in refused(cluster.command("restore", copy))
    cluster.start(0)
    assert "stop its daemons" in refused(cluster.command("restore", "--force", copy))
    rig.flushed(record(receiver, numbered(1, 4)))
    report = cluster.report(where=lambda it: it["totals"]["received"] == 5 and not it["missing"])
    assert [report["totals"][name] for name in ("sent", "lost", "late")] == [5, 2, 2]
    assert rig.findings(world, "--open") == []


def test_a_state_of_the_release_is_restored(world):
    state = released_state(world)
    cluster = Cluster(world, flows("faults", "journal", deadline=60))
    done(cluster.command("restore", state))
    listed = sorted((it["flow"], it["kind"], rig.names([it])) for it in rig.findings(world))
    assert listed == [(flow, kind, ids) for flow, kind, _, ids in FINDINGS]
    cluster.start(0)
    assert cluster.report("faults")["totals"]["sent"] == 10
    journalled = cluster.report("journal")
    assert (journalled["totals"]["sent"], journalled["overall"]) == (5, "inconclusive")
