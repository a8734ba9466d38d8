"""A new point excuses nothing that passed after it came, and nothing at the other points."""

import signal

from tests.harness import PATIENCE
from tests.verdicts import rig
from tests.verdicts.rig import Bus, flow, flushed, ids, through


def test_a_new_point_does_not_excuse_losses_in_a_later_outage(world):
    first = rig.start(world)
    sender, receiver = rig.pair(world)
    rig.configure(world, flow(points="sent = {}, received = {}, added = {}"))
    rig.reload(first)
    (added,) = flushed(world.probe("added"))
    bus = Bus(world, through(sender), through(receiver), through(added))
    bus.carry(150)
    first.end(signal.SIGKILL)
    bus.drop(77)
    # The evidence is held for longer than the point had existed.
    bus.carry(150)

    daemon = world.start()
    for point in ("received", "added"):
        assert bus.settled(daemon, point=point) == bus.totals
        assert daemon.named("lost", point=point) == ids(bus.dropped)
        assert daemon.next(point=point)["overall"] == "mismatch"


def test_a_new_point_with_topics_leaves_the_other_pair_exact(world):
    daemon = rig.start(world)
    sender, receiver = rig.pair(world)
    bus = Bus(world, through(sender), through(receiver), drops=rig.a_tenth)
    bus.carry(50)
    since = daemon.lines.index(daemon.wait("report", status="match"))  # the probes have been met
    # The sender's rules change with this, while it has batches that were made under the old ones.
    rig.configure(world, flow(points='sent = {}, received = {}, added.topics = ["message 1"]'))
    rig.reload(daemon)
    bus.carry(100)
    bus.stop()
    assert sender.flush(PATIENCE) and receiver.flush(PATIENCE)
    assert bus.settled(daemon, point="received") == bus.totals
    assert daemon.named("lost", point="received") == ids(bus.dropped)
    assert "inconclusive" not in {
        r["status"] for r in daemon.events("report", since, point="received")
    }
