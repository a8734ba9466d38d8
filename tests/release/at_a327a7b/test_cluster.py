"""A cluster is upgraded one daemon at a time, so daemons of both ages run side by side."""

import signal

import pytest

from tests.cluster.rig import Cluster, flows
from tests.harness import numbered, record
from tests.release.releases import ROOT, SECOND, command
from tests.verdicts import rig

pytestmark = SECOND.needed


@pytest.mark.parametrize(
    "homes", [(SECOND.home, ROOT), (ROOT, SECOND.home)], ids=["upgrade", "downgrade"]
)
def test_daemons_share_flows_pass_on_frames_and_take_over(world, homes):
    cluster = Cluster(world, flows("a", "b", deadline=2))
    for place, home in enumerate(homes):
        daemon = world.run("--config", cluster.file(place), command=command(home))
        cluster.daemons[place] = daemon
        cluster.all.append(daemon.ready())
    first, second = cluster.all
    cluster.await_balance()
    assert len({daemon.wait("started")["version"] for daemon in cluster.all}) == 2

    # Each flow has a probe at either daemon, so frames must be passed on in both directions.
    pairs = {
        flow: rig.flushed(
            cluster.probe("sent", flow, places=[0]), cluster.probe("received", flow, places=[1])
        )
        for flow in "ab"
    }
    for sender, receiver in pairs.values():
        rig.flushed(record(sender, numbered(10)), record(receiver, numbered(8)))
    for flow, (sender, _) in pairs.items():
        for daemon in cluster.all:
            totals = cluster.settled(10, 8, flow, daemon)
            assert totals == dict(sent=10, received=8, delivered=8, lost=2)
        assert sender.close(30)

    first.end(signal.SIGKILL)
    for flow, (_, receiver) in pairs.items():
        rig.flushed(record(receiver, numbered(1, 8)))
        totals = cluster.settled(10, 9, flow, second)
        assert totals == dict(sent=10, received=9, delivered=8, lost=2, late=1)
        assert rig.names(rig.findings(world, "--flow", flow, "--kind", "lost", "--open")) == ["9"]
    assert not first.events("cluster_mismatch") + second.events("cluster_mismatch")
