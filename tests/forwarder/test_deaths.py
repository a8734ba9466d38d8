"""Workers, agents and daemons are killed, and the evidence stays exact."""

import os
import signal
import time

import pytest
import zmq

from tests.forwarder.rig import Site
from tests.harness import FAULTS, PATIENCE, cli, eventually, numbered, record
from tests.verdicts import rig
from tests.verdicts.rig import ids, unix

everywhere = pytest.mark.parametrize(
    ("agent", "window"),
    [(False, None), (True, None), (False, 50), (True, 50)],
    ids=["daemon by message", "agent by message", "daemon by window", "agent by window"],
)
both_ways = pytest.mark.parametrize("window", [None, 50], ids=["by message", "by window"])


def labels(window):
    def number(message):
        return int(message.split()[1])

    return dict(id=number, window=window and (lambda message: number(message) // window))


WORKER = """
    import zmq
    number = lambda message: int(message.split()[1])
    window = {window} and (lambda message: number(message) // {window})
    socket = probe.wrap(zmq.Context().socket(zmq.{kind}), id=number, window=window)
"""


@everywhere
def test_a_killed_workers_queue_is_named_and_so_are_the_others_losses(world, agent, window):
    site = Site(world, agent=agent, window=window, points="sent = {}, received.sources = 2")
    daemon = site.start()
    push, endpoint = world.bound(zmq.PUSH)
    sender, other = site.probe("sent").wrap(push, **labels(window)), site.probe("received")
    code = (
        WORKER.format(window=window, kind="PULL")
        + f"""
    socket.connect({endpoint!r})
    for _ in range(4):
        socket.recv()
    print(flush=True)
    input()
    """
    )
    worker = site.application("received", code)
    for message in numbered(100):
        sender.send(message)
    worker.stdout.readline()
    worker.terminate()
    worker.wait(PATIENCE)
    killed = time.time()
    record(site.probe("sent"), numbered(20, 100), window)
    record(other, numbered(19, 100), window)

    assert daemon.settled(120, 23) == dict(sent=120, received=23, delivered=23, lost=97)
    assert daemon.named("lost") == ids([*range(4, 100), 119])
    events = [event for finding in daemon.events("finding") for event in finding["events"]]
    death = next(event for event in events if event["event"] == "probe_died")
    assert death["probe"] == rig.probe_name(worker.pid) == daemon.wait("probe_died")["probe"]
    assert abs(unix(death["time"]) - killed) < 5  # the timeout is far longer
    eventually(lambda: len(site.rings("received")) == 1, "the dead worker's ring to go")


def test_what_is_published_while_the_only_subscriber_is_down_is_lost(world):
    site = Site(world)
    daemon, sender = site.start(), site.probe("sent")
    record(sender, numbered(10))
    site.run("received", "record(range(10)); os.kill(os.getpid(), signal.SIGTERM)")
    record(sender, numbered(5, 10))
    daemon.wait("finding", kind="lost")
    record(sender, numbered(5, 15))
    record(site.probe("received"), numbered(5, 15))
    assert daemon.settled(20, 15) == dict(sent=20, received=15, delivered=15, lost=5)
    assert daemon.named("lost") == ids(range(10, 15))


@everywhere
def test_workers_that_live_and_die_while_nobody_reads_are_counted(world, agent, window):
    site = Site(world, agent=agent, window=window)
    site.run("received", "record(range(150)); record([7]); die()")
    site.run("sent", "record(range(153)); die()")
    daemon = site.start()
    totals = daemon.settled(153, 151)
    late = totals.pop("late", 0)  # only if a process took over a deadline to start
    assert totals == dict(sent=153, received=151, delivered=150, lost=3, duplicated=1) or late
    assert daemon.named("duplicated") == ["7"]
    site.await_no_files()


@pytest.mark.full  # It is slow.
@everywhere
def test_killing_the_forwarder_loses_nothing_and_counts_nothing_twice(world, agent, window):
    site = Site(world, agent=agent, window=window)
    daemon, sender, receiver = site.start(), site.probe("sent"), site.probe("received")
    bus = rig.Bus(
        world,
        rig.through(sender, window=window),
        rig.through(receiver, window=window),
        drops=rig.a_tenth,
    )
    for turn in range(4):
        bus.carry(30)
        if agent and turn != 2:
            site.agent.end(signal.SIGKILL)
            bus.carry(10)
            site.start_agent()
        else:
            daemon.end(signal.SIGKILL)
            bus.carry(10)
            daemon = world.start()
    assert bus.settled(daemon) == bus.totals
    assert rig.names(rig.findings(world)) == ids(bus.dropped)
    assert sender.close(PATIENCE) and receiver.close(PATIENCE)
    site.await_no_files()


def test_an_agent_empties_rings_while_the_daemon_is_away(world):
    site = Site(world, agent=True)
    daemon = site.start()
    sender, receiver = rig.flushed(*(site.probe(p, buffer=4 << 20) for p in ("sent", "received")))
    daemon.end(signal.SIGKILL)
    padding = bytes(100_000)
    for n in range(200):  # five times what the rings hold
        for probe in (sender, receiver)[: 1 + (n != 150)]:
            probe.record(b"%d" % n + padding, id=n)
        if n % 5 == 0:
            eventually(lambda: all(map(site.is_read, site.folder.glob("*.ring"))), "the agent")
        if n == 100:
            site.agent.end(signal.SIGKILL)
            site.start_agent()
    daemon = world.start()
    assert daemon.settled(200, 199) == dict(sent=200, received=199, delivered=199, lost=1)
    assert daemon.named("lost") == ["150"]


@both_ways
@pytest.mark.parametrize("arrives", [False, True])
def test_a_send_that_a_kill_left_unconfirmed_counts_only_if_it_arrived(world, window, arrives):
    site = Site(world, window=window)
    daemon, receiver = site.start(), site.probe("received")
    code = (
        WORKER.format(window=window, kind="PUSH")
        + """
    record(range(3))
    print(flush=True)
    socket.send(b"message 3")  # it has no peer, so this waits
    """
    )
    worker = site.application("sent", code)
    worker.stdout.readline()
    eventually(lambda: site.rings("sent")[0].read_bytes().count(b"message 3") == 2, "the send")
    worker.kill()
    record(receiver, numbered(3 + arrives, 0)[1:], window)
    totals = daemon.settled(3, 2 + arrives, where=lambda _: daemon.events("finding"))
    assert totals["delivered"] == 2 + arrives and daemon.named("lost") == ["0"]
    assert totals.keys() & {*FAULTS, "unverified"} == {"lost"}
    assert totals["sent"] - totals.get("retracted", 0) == 3 + arrives


def test_a_send_that_waits_for_a_peer_holds_no_verdict_back(world):
    site = Site(world)
    daemon, receiver = site.start(), site.probe("received")
    code = WORKER.format(window=None, kind="PUSH") + "    print(flush=True); socket.send(b'm 1')"
    site.application("sent", code).stdout.readline()
    rig.report_after(daemon, time.time() + 1.5)
    record(receiver, numbered(1, 7))
    daemon.wait("finding", kind="unexpected", patience=15)


def test_a_released_program_uses_the_spool_by_its_environment(world):
    site = Site(world)
    daemon = site.start()
    code = "from auditd import Probe; Probe('tcp://127.0.0.1:9', 'f', %r, 'no.key').record(b'x')"
    environment = {**os.environ, "BUS_AUDITD_SPOOL": str(site.folder)}
    for point in ("received", "sent"):
        assert world.python(code % point, env=environment).wait(PATIENCE) == 0
    assert daemon.settled(1, 1) == dict(sent=1, received=1, delivered=1)
    eventually(lambda: len(daemon.events("probe_left")) == 2)
    assert not daemon.events("probe_died")
    site.await_no_files()


def test_a_folder_has_one_reader(world):
    site = Site(world, agent=True)
    site.start()
    key = world.folder / "keys/probe.key"
    result = cli("agent", "--spool", site.folder, "--daemon", world.probes, "--key", key)
    assert result.returncode == 2 and "another daemon or agent" in result.stderr
    assert site.agent.end(signal.SIGTERM) == 0
    assert site.agent.wait("stopped")["reason"] == "SIGTERM"


def test_a_ring_is_private_and_a_writer_hears_of_a_refusal(world, caplog):
    site = Site(world)
    site.start()
    probe = site.probe("recieved")
    assert not probe.flush(PATIENCE)
    assert 'no point "recieved"' in caplog.text
    assert [ring.stat().st_mode & 0o777 for ring in site.rings("recieved")] == [0o600]


def test_a_windows_receipt_becomes_a_duplicate_when_its_send_comes_with_a_second(world):
    site = Site(world, agent=True, window=50)
    daemon = world.start()
    _, seen = rig.pair(world)
    daemon.outlast_start_up(2)
    hidden = site.probe("sent"), site.probe("received")
    for probe in (seen, *hidden):
        record(probe, numbered(1), 50)
    daemon.wait("finding", kind="unexpected")
    site.start_agent()
    daemon.wait("finding", kind="duplicated")
    assert [finding["kind"] for finding in rig.findings(world, "--open")] == ["duplicated"]
