"""A daemon that is behind with its verdicts says so, and catches up."""

import signal
import time

from tests.harness import eventually
from tests.verdicts import rig
from tests.verdicts.rig import Bus, Worker, flushed, ids, through, unix

DEADLINE = 1
# From the manual: how long a report may still say `match`, and how far behind it may be.
NOTICE = DEADLINE + 1.5
MAX_LAG = 2 * DEADLINE + 3


def test_losses_are_found_while_the_daemon_keeps_being_paused(world):
    daemon = rig.start(world)
    sender, receiver = rig.pair(world)

    def pause():
        daemon.signal(signal.SIGSTOP)
        time.sleep(0.4)
        daemon.signal(signal.SIGCONT)
        time.sleep(1)

    bus = Bus(world, through(sender), through(receiver), drops=rig.a_tenth)
    pause()
    early = set(ids(bus.dropped))
    for _ in range(10):
        pause()
        if early <= set(daemon.named("lost")):
            break
    assert early and early <= set(daemon.named("lost"))
    assert bus.settled(daemon) == bus.totals
    assert daemon.named("lost") == ids(bus.dropped)


def test_no_match_while_a_killed_worker_is_awaited(world):
    daemon = rig.start(world, rig.flow(points="sent = {}, received.sources = 2"))
    sender, survivor = rig.pair(world)
    (victim,) = flushed(Worker(world, "received"))
    workers = [survivor, victim]
    bus = Bus(world, through(sender), lambda n: through(*workers)(n))
    daemon.wait("report", status="match")
    workers.remove(victim)
    bus.carry(2)  # it may have been in the middle of a call
    flushed(victim)
    victim.kill()
    killed = time.time()
    bus.drops = rig.a_tenth
    eventually(lambda: bus.dropped)
    flushed(sender)
    noticed = time.time() + NOTICE

    rig.report_after(daemon, killed + MAX_LAG + 0.5)
    reports = [r for r in daemon.events("report") if unix(r["timestamp"]) > noticed]
    assert {report["status"] for report in reports} == {"pending", "inconclusive"}
    for report in reports:
        verified = unix(report["verified_until"])
        assert verified <= killed + 0.01  # dates are rounded
        assert abs(verified + report["lag"] - unix(report["timestamp"])) < 0.5
        if report["lag"] < MAX_LAG:
            assert report["status"] == "pending"
        elif report["lag"] > MAX_LAG:
            assert report["status"] == report["overall"] == "inconclusive"
            assert victim.name in report["reason"]
    assert not daemon.events("finding")
