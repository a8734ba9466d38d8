"""Equal payloads that only their ids tell apart, with the real daemon and spooled probes."""

import pytest

from auditd import Probe
from tests.verdicts import rig


@pytest.fixture
def start(world):
    def probe(point):
        made = Probe(flow="f", point=point, spool=world.folder / "spool")
        world.closers.append(made.close)
        return made

    flow = rig.flow(more='delivery = "at-least-once"')
    daemon = rig.start(world, flow, top=rig.STATE + '\nspool = "spool"')
    return daemon, *rig.flushed(probe("sent"), probe("received"))


def ticks(probe, ids):
    for given in ids:
        probe.record(b"tick", id=given)
    rig.flushed(probe)


def test_a_late_receipt_that_comes_ten_times_is_still_one_message(world, start):
    daemon, sender, receiver = start
    ticks(sender, range(10))
    daemon.wait("report", missing=10)
    ticks(receiver, [0] * 10)
    report = daemon.wait("report", lambda it: it["totals"]["duplicated"] == 9)
    assert (report["missing"], report["overall"]) == (9, "mismatch")
    assert rig.names(rig.findings(world, "--open", "--kind", "lost")) == rig.ids(range(1, 10))


def test_two_ids_with_one_short_hash_are_two_messages(world, start):
    daemon, sender, receiver = start
    ticks(sender, ["costarring", "liquid"])
    ticks(receiver, ["costarring"])
    assert daemon.settled(2, 1) == dict(sent=2, received=1, delivered=1, lost=1)
    assert rig.names(rig.findings(world, "--open")) == ["liquid"]
