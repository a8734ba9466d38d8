"""A reload whose taps cannot be opened leaves the flow running."""

import os
import resource
import signal
import sys

import pytest
import zmq.auth

from tests.cluster.rig import Cluster, flows
from tests.tools import scrape


class Tapped:
    """One daemon that audits the flow "f" by two taps."""

    def __init__(self, world):
        (self.sent, a), (self.received, b) = world.bound(), world.bound()
        self.points = f'sent.connect = "{a}", received.connect = "{b}"'
        self.cluster = Cluster(world, flows("f", points=self.points)).start(0)
        self.owner = self.cluster.daemons[0]

    def reload(self, daemon, more_points, event):
        since = len(daemon.lines)
        self.cluster.file(daemon.place, flows("f", points=f"{self.points}, {more_points}"))
        daemon.signal(signal.SIGHUP)
        return daemon.wait(event, since=since)

    def check_the_audit_goes_on(self):
        for tap in (self.sent, self.received):
            tap.send(b"after the reload")
        assert self.owner.settled(1, 1, point="received")["delivered"] == 1
        assert len(self.owner.events("flow_taken")) == 1
        assert not self.owner.events("flow_failed") + self.owner.events("report", point="added")


@pytest.mark.skipif(sys.platform != "linux", reason="it changes the limits of another process")
def test_a_tap_that_cannot_be_opened_changes_nothing(world):
    tapped = Tapped(world)
    daemon, pid = tapped.owner, tapped.owner.process.pid
    # There are files to spare for reading the settings, but too few for these taps.
    added = f"added.connect = {[f'ipc://{world.folder}/{n}' for n in range(20)]}"
    usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    tight = len(os.listdir(f"/proc/{pid}/fd")) + 15
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (tight, usual[1]))
    reason = tapped.reload(daemon, added, "reload_failed")["reason"]
    assert "flows.f.points.added.connect" in reason and "open files" in reason

    tapped.check_the_audit_goes_on()
    assert not daemon.events("reloaded") + daemon.events("reload_waits")
    assert scrape(tapped.cluster.url(daemon))["bus_audit_cluster_agrees",] == 1
    assert tapped.cluster.status(daemon)["unreported"] == 0

    resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)
    tapped.reload(daemon, added, "reloaded")
    daemon.wait("report", point="added")


def test_a_tap_that_fails_only_at_the_switch_leaves_the_flow_as_it_was(world):
    tapped = Tapped(world)
    owner, other = tapped.owner, tapped.cluster.start(1).daemons[1]

    def added(name):
        """Each daemon has its own copy of the server's certificate."""
        zmq.auth.create_certificates(world.folder, name)
        return f'added = {{connect = "ipc://{world.folder}/a", curve_server = "{name}.key"}}'

    tapped.reload(owner, added("first"), "reload_waits")
    (world.folder / "first.key").unlink()
    tapped.reload(other, added("second"), "reloaded")
    assert "flows.f.points.added.curve_server" in owner.wait("reload_failed")["reason"]
    tapped.check_the_audit_goes_on()

    tapped.reload(owner, added("first"), "reloaded")
    owner.wait("report", point="added")
