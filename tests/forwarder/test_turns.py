"""More rings than the limit on open files lets a forwarder read at once."""

import resource

import pytest

from tests.forwarder.rig import Site
from tests.harness import numbered, record
from tests.verdicts import rig


def start_with_few_files(world):
    """Its forwarder has room for 40 rings."""
    daemon = world.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (120, 120)))
    assert "raise the limit on open files" in daemon.wait("spool_failed")["reason"]
    return daemon


@pytest.mark.parametrize("writers", ["live", "gone"])
def test_every_ring_has_its_turn(world, writers):
    site = Site(world)
    probes = [record(site.probe("sent"), numbered(1, n)) for n in range(80)]
    probes.append(record(site.probe("received"), numbered(80)))
    for probe in probes if writers == "gone" else ():
        probe.close(0)
    daemon = start_with_few_files(world)
    assert daemon.settled(80, 80) == dict(sent=80, received=80, delivered=80)
    assert not daemon.events("finding")
    if writers == "gone":
        site.await_no_files()


def test_rings_of_windows_are_removed_though_each_turn_is_short(world):
    site = Site(world, window=10)
    for n in range(60):
        record(site.probe("sent"), numbered(1, n), window=1).close(0)
    record(site.probe("received"), numbered(60), window=1).close(0)
    assert start_with_few_files(world).settled(60, 60)["delivered"] == 60
    site.await_no_files()


def test_the_crowd_of_one_flow_neither_hides_nor_invents_a_loss_in_another(world):
    site, flows = Site(world), "\n".join(map(rig.flow, ["crowd", "lossy", "sound"]))
    world.file = world.write(f'interval = "100ms"\nspool = "spool"\n{flows}')
    for _ in range(50):
        record(site.probe("sent", flow="crowd"), [])
    daemon = start_with_few_files(world)
    for start in (0, 10):
        for flow, received in (("lossy", 9), ("sound", 10)):
            record(site.probe("sent", flow=flow), numbered(10, start)).close(0)
            record(site.probe("received", flow=flow), numbered(received, start)).close(0)
    assert daemon.settled(20, 18, flow="lossy") == dict(sent=20, received=18, delivered=18, lost=2)
    assert daemon.settled(20, 20, flow="sound") == dict(sent=20, received=20, delivered=20)
    assert not daemon.events("finding", flow="sound")
