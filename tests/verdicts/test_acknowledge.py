"""`acknowledge` clears the record of what has been dealt with, and nothing else."""

import signal
import time

from tests.harness import cli, nonzero, numbered, record, send
from tests.verdicts import rig
from tests.verdicts.rig import flow, names

# The totals of a flow after `lose_two`.
TWO_LOST = dict(sent=5, received=3, delivered=3, lost=2)


def acknowledge(world, *flags):
    return cli("acknowledge", "--config", world.folder / "audit.toml", *flags)


def standing(daemon, flow="f"):
    report = rig.report_after(daemon, time.time(), flow=flow)
    return report["overall"], report["missing"], report["unresolved"]


def lose_two(world, flow="f"):
    sender, receiver = rig.pair(world, flow)
    return record(sender, numbered(5)), record(receiver, numbered(3))


def test_one_flow_and_then_all_without_state(world):
    daemon = rig.start(world, *map(flow, "fgh"), top="")
    probes = {name: lose_two(world, name) for name in "fgh"}
    assert [daemon.settled(5, 3, flow=name) for name in "fgh"] == 3 * [TWO_LOST]
    faulty, clear = ("mismatch", 2, 0), ("idle", 0, 0)

    refused = acknowledge(world, "--flow", "nonesuch")
    assert refused.returncode == 2 and "nonesuch" in refused.stderr
    assert [standing(daemon, name) for name in "fgh"] == [faulty, faulty, faulty]
    assert acknowledge(world, "--flow", "g").returncode == 0
    assert [standing(daemon, name) for name in "fgh"] == [faulty, clear, faulty]
    assert acknowledge(world).returncode == 0
    assert [standing(daemon, name) for name in "fgh"] == [clear, clear, clear]
    assert [daemon.settled(5, 3, flow=name) for name in "fgh"] == 3 * [TWO_LOST]

    for probe in probes["f"]:
        record(probe, numbered(1, 5))
    daemon.settled(6, 4, flow="f")
    assert standing(daemon) == ("match", 0, 0)


def test_no_daemon(world):
    rig.configure(world)
    result = acknowledge(world)
    assert result.returncode == 3 and "no daemon" in result.stderr


def test_it_survives_a_kill(world):
    first = rig.start(world)
    lose_two(world)
    assert first.settled(5, 3) == TWO_LOST
    # With no further report, only the command itself can have stored it.
    first.end(signal.SIGTERM)
    second = rig.start(world, interval="1h")
    assert acknowledge(world).returncode == 0
    second.end(signal.SIGKILL)
    assert acknowledge(world).returncode == 3

    daemon = rig.start(world)
    assert standing(daemon) == ("idle", 0, 0)
    assert nonzero(daemon.next()["totals"]) == TWO_LOST
    assert names(rig.findings(world, "--kind", "lost")) == ["3", "4"]


def test_a_late_arrival_is_not_taken_off_twice(world):
    daemon = rig.start(world)
    sender, receiver = lose_two(world)
    assert daemon.settled(5, 3) == TWO_LOST
    assert acknowledge(world).returncode == 0
    record(receiver, numbered(1, 3))
    assert daemon.settled(5, 4)["late"] == 1
    # A report may have caught the receipt in flight.
    assert standing(daemon) in {("idle", 0, 0), ("pending", 0, 0)}

    # Nor does it make up for a newer loss.
    record(sender, numbered(1, 5))
    assert daemon.settled(6, 4)["lost"] == 3
    record(receiver, numbered(1, 4))
    assert daemon.settled(6, 5)["late"] == 2
    assert standing(daemon) == ("mismatch", 1, 0)
    assert min(report["missing"] for report in daemon.events("report")) == 0


def test_a_point_that_is_still_blind_stays_inconclusive(world):
    endpoint = world.endpoint()
    (sent_tap, a), (received_tap, _) = world.bound(), world.bound(endpoint=endpoint)
    daemon = rig.start(world, flow(points=f'sent.connect = "{a}", received.connect = "{endpoint}"'))
    received_tap.close()
    send(sent_tap, numbered(3))
    assert daemon.settled(3, 0) == dict(sent=3, unverified=3)
    assert standing(daemon) == ("inconclusive", 0, 3)
    assert acknowledge(world).returncode == 0
    assert standing(daemon) == ("inconclusive", 0, 0)

    # It was blind after the acknowledgement too, so that takes another.
    world.bound(endpoint=endpoint)
    daemon.next(status="idle")
    assert standing(daemon) == ("inconclusive", 0, 0)
    assert acknowledge(world).returncode == 0
    assert standing(daemon) == ("idle", 0, 0)
    assert daemon.settled(3, 0) == dict(sent=3, unverified=3)
