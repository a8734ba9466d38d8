"""An excuse is as small as the doubt, and what an application said is used."""

from tests.harness import PATIENCE, numbered, record
from tests.verdicts import rig
from tests.verdicts.rig import RATE, Bus, flow, flushed, ids, unix


def test_given_ids_tell_copies_of_one_payload_apart(world):
    duration = 2
    rig.configure(world, flow(deadline=duration))
    daemon = world.start("--duration", duration)
    end = unix(daemon.wait("ready")["timestamp"]) + duration
    ends = [lambda n, probe=probe: probe.record(b"tick", id=n) for probe in rig.pair(world)]
    # It runs on to the exit, as a pause would show the loss even without ids.
    bus = Bus(world, *ends, drops=lambda n: n % 5 == 0)
    assert daemon.end() == 1
    bus.stop()
    # Those of the last moments may fall on either side of the end.
    certain = ids(n for n in bus.dropped if bus.sent[n] < end - 0.5)
    lost = daemon.named("lost")
    assert certain and set(certain) <= set(lost) <= set(ids(bus.dropped))
    assert len(set(lost)) == len(lost)
    assert {finding["kind"] for finding in daemon.events("finding")} == {"lost"}


def test_start_up_explains_only_a_few_copies_of_a_heartbeat(world):
    (sent_tap, a), (received_tap, b) = world.bound(), world.bound()
    bus = Bus(world, lambda _: sent_tap.send(b"ping"), lambda _: received_tap.send(b"ping"))
    daemon = rig.start(world, flow(points=f'sent.connect = "{a}", received.connect = "{b}"'))
    bus.carry(250)  # start-up is over two deadlines ago
    bus.drop(200)
    bus.stop()

    totals = daemon.settled(1, 1)
    # A quarter of a second of copies, and a tenth for those that were in flight.
    explained = 0.35 * RATE
    assert len(bus.dropped) - explained <= totals.get("lost", 0) <= len(bus.dropped)
    assert totals.keys() <= {"sent", "received", "delivered", "lost", "unverified"}
    assert daemon.next()["overall"] == "mismatch"


def test_a_sender_that_left_long_ago_excuses_no_stranger(world):
    daemon = rig.start(world, flow(more='windowed = true\nduplicates = "allow"'))
    sender, receiver = rig.pair(world)
    (leaver,) = flushed(world.probe("sent"))
    record(leaver, numbered(10), 10)
    record(receiver, numbered(10), 10)
    assert leaver.close(PATIENCE)
    assert daemon.settled(10, 10) == dict(sent=10, received=10, delivered=10)
    daemon.outlast_start_up(1.5)  # the goodbye is over a deadline ago

    record(sender, numbered(5, 50), 10)
    record(receiver, numbered(6, 50), 10)
    assert daemon.settled(15, 16) == dict(sent=15, received=16, delivered=15, unexpected=1)
    assert daemon.named("unexpected") == ids([55])
