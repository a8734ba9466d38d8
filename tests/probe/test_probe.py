import logging
import signal
import subprocess
import sys
import threading

import pytest

from auditd import Probe, keyfile
from tests.harness import FAULTS, PATIENCE, eventually, numbered, record, send


def test_every_fault_is_counted_and_named(world):
    daemon = world.probed()
    with world.probe("sent") as sender, world.probe("received") as receiver:
        record(sender, numbered(100))
        sender.retract(b"message 99")
        record(receiver, [*numbered(97, 2), b"message 1 changed", b"message 5", b"message 777"])
    faults = dict(lost=1, corrupted=1, duplicated=1, unexpected=1, retracted=1)
    assert daemon.settled(100, 100) == dict(sent=100, received=100, delivered=97, **faults)
    assert [daemon.named(kind) for kind in list(faults)[:4]] == [["0"], ["1"], ["5"], ["777"]]
    assert {finding["evidence"] for finding in daemon.events("finding")} == {"probe"}


def test_a_probe_learns_its_rules_from_a_daemon_that_starts_later(world, caplog):
    flow = 'id = "json:id"\ncanonical = "json"'
    world.probed(flow, received='topics = "order."\nframes = "1:"', start=False)
    sender, receiver = world.probe("sent"), world.probe("received")
    for topic, n in [("order.new", 1), ("click", 2), ("order.paid", 3)]:
        sender.record([topic, b'{"id": %d}' % n])
    receiver.record([b"envelope", b"order.new", b'{"id":1}'])
    assert not sender.flush(0.05)
    assert "has not acknowledged" in caplog.text
    daemon = world.start()
    assert sender.flush(PATIENCE)
    assert daemon.settled(2, 1) == {"sent": 2, "received": 1, "delivered": 1, "lost": 1}
    assert daemon.named("lost") == ["3"]


def test_a_buffer_is_read_as_it_was_when_recorded(world):
    daemon = world.probed()
    buffer = bytearray(b"before")
    with world.probe("sent") as sender, world.probe("received") as receiver:
        sender.record(buffer)
        sender.record([memoryview(buffer)])
        buffer[:] = b"after!"
        receiver.record("before")
        receiver.record(b"before", id="\ud800" + "x" * 999)
    assert daemon.settled(2, 2) == {"sent": 2, "received": 2, "delivered": 2}


def test_a_full_buffer_folds_and_drops_nothing(world, caplog):
    world.probed(start=False)
    sender, receiver = world.probe("sent", buffer=20_000), world.probe("received")
    record(sender, numbered(50_001)).retract(b"message 50000")
    record(receiver, numbered(50_000))
    outbox = sender._link.outbox
    assert len(sender._inbox) < 100 and outbox._weight + outbox._draft.weight < 20_000
    totals = world.start().settled(50_001, 50_000)
    assert totals == dict(sent=50_001, received=50_000, delivered=50_000, retracted=1)
    assert "cannot be named" in caplog.text


def test_what_was_folded_under_the_wrong_rules_is_unverified(world):
    world.probed(received='frames = "1:"', start=False)
    sender, receiver = world.probe("sent"), world.probe("received", buffer=2000)
    for message in numbered(100):
        sender.record(message)
        receiver.record([b"envelope", message])
    totals = world.start().settled(100, 0)
    assert totals["unverified"] and not totals.keys() & FAULTS
    assert not receiver.flush()


def test_threads_share_a_probe(world):
    daemon = world.probed(deadline=30)
    sender = world.probe("sent")
    parts = [numbered(20_000, 20_000 * n) for n in range(4)]
    threads = [threading.Thread(target=lambda p=p: [*map(sender.record, p)]) for p in parts]
    for thread in threads:
        thread.start()
    record(world.probe("received"), numbered(80_000))
    for thread in threads:
        thread.join()
    assert daemon.settled(80_000, 80_000) == dict.fromkeys(
        ["sent", "received", "delivered"], 80_000
    )


def test_forks_and_exits_count_each_message_once_without_a_close(world):
    daemon = world.probed(deadline=30)
    code = """
        import multiprocessing, os, sys, warnings
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        probe.record(b"before the forks")
        if not (child := os.fork()):
            probe.record(b"child")
            sys.exit()
        os.waitpid(child, 0)
        worker = multiprocessing.get_context("fork").Process(target=probe.record, args=[b"worker"])
        worker.start()
        worker.join()
        probe.record(b"parent")
        import logging
        assert not logging.root.handlers and not logging.getLogger("auditd.probe").handlers
    """
    application = world.application("sent", code, stderr=subprocess.PIPE)
    assert application.wait(PATIENCE) == 0 and application.stderr.read() == b""
    with world.probe("received") as receiver:
        for message in ("before the forks", "child", "worker", "parent"):
            receiver.record(message)
    assert daemon.settled(4, 4) == {"sent": 4, "received": 4, "delivered": 4}


WAITS = """
    probe.record(b"message 0")
    print(probe.flush(30), flush=True)
    input()
    probe.record(b"message 1")
"""


def waiting_receiver(world):
    application = world.application(
        "received", WAITS, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert application.stdout.readline() == b"True\n"
    return application


def test_a_killed_probe_makes_its_span_unverified(world):
    daemon = world.probed(timeout=2)
    waiting_receiver(world).kill()
    record(world.probe("sent"), numbered(3))
    assert daemon.settled(3, 1) == {"sent": 3, "received": 1, "delivered": 1, "unverified": 2}
    assert daemon.wait("probe_lost")["point"] == "received"
    assert "0 of 1 probes are left" in daemon.next()["reason"]
    world.probe("received")
    daemon.next(status="idle")


def test_a_probe_that_was_taken_for_dead_can_come_back(world):
    daemon = world.probed(timeout=2)
    application = waiting_receiver(world)
    application.send_signal(signal.SIGSTOP)
    record(world.probe("sent"), numbered(2))
    daemon.wait("finding", kind="unverified")
    application.send_signal(signal.SIGCONT)
    application.communicate(b"\n", PATIENCE)
    resolved = daemon.wait("resolved")
    assert [message["id"] for message in resolved["messages"]] == ["1"]
    report = daemon.next(where=lambda report: report["totals"]["received"] == 2)
    # It really was late, which shows if the probe's thread woke before the message was recorded.
    late = report["totals"]["late"]
    assert (resolved["outcome"], report["overall"]) == (
        ("late", "mismatch") if late else ("withdrawn", "match")
    )
    assert report["missing"] == report["unresolved"] == 0


def test_a_paused_probe_only_holds_the_verdict_back(world):
    daemon = world.probed(deadline=0.2)
    application = waiting_receiver(world)
    application.send_signal(signal.SIGSTOP)
    assert record(world.probe("sent"), numbered(2)).flush()
    daemon.outlast_start_up(2.5)
    assert daemon.next()["status"] == "pending"
    application.send_signal(signal.SIGCONT)
    application.stdin.write(b"\n")
    application.stdin.flush()
    totals = daemon.settled(2, 2)
    assert totals["delivered"] + totals.get("late", 0) == 2


def test_nothing_is_judged_until_a_point_has_had_its_sources(world):
    daemon = world.probed(received="sources = 2", deadline=0.2)
    record(world.probe("sent"), numbered(3))
    record(world.probe("received"), numbered(1))
    daemon.outlast_start_up(2.5)
    waiting = daemon.next()
    assert (waiting["status"], waiting["in_flight"]) == ("inconclusive", 2)
    assert "1 of 2 probes" in waiting["reason"]
    record(world.probe("received"), numbered(1, 1))
    assert daemon.settled(3, 2) == {"sent": 3, "received": 2, "delivered": 2, "lost": 1}


def test_a_probe_that_is_rolled_out_late_is_not_blamed_for_the_past(world):
    daemon = world.probed(deadline=0.2, timeout=1.5)
    assert record(world.probe("sent"), numbered(3)).flush()
    daemon.outlast_start_up(2)
    world.probe("received")
    assert daemon.settled(3, 0) == {"sent": 3, "unverified": 3}


def test_a_daemon_without_state_restarts_without_an_alarm(world):
    daemon = world.probed()
    sender, receiver = world.probe("sent"), world.probe("received")
    assert record(sender, numbered(1)).flush() and record(receiver, numbered(1, 1)).flush()
    daemon.end(signal.SIGKILL)
    record(receiver, numbered(1))
    record(sender, numbered(1, 1))
    assert world.start().settled(1, 1) == {"sent": 1, "received": 1, "unverified": 2}


def test_a_flow_may_mix_a_probe_and_a_tap(world):
    tap, endpoint = world.bound()
    world.probed(r"id = 'regex:(\d+)'", received=f'connect = "{endpoint}"', start=False)
    sender = world.probe("sent")
    sender.record(b"message 100, sent and received before the daemon was there")
    daemon = world.start()
    assert daemon.settled(1, 0) == {"sent": 1, "unverified": 1}
    record(sender, numbered(3))
    send(tap, numbered(2))
    assert daemon.settled(4, 2)["lost"] == 1
    assert daemon.named("lost", evidence="tap") == ["2"]


@pytest.mark.parametrize(("flow", "point"), [("oders", "sent"), ("f", "recieved")])
def test_an_unknown_flow_or_point_is_named_in_both_logs(world, caplog, flow, point):
    daemon = world.probed()
    with caplog.at_level(logging.WARNING), world.probe(point, flow) as probe:
        probe.record(b"x")
        assert not probe.flush(PATIENCE)
    unknown = '"oders"' if flow != "f" else '"recieved"'
    assert unknown in daemon.wait("probe_refused")["reason"]
    eventually(lambda: unknown in caplog.text)  # the probe's thread logs it


@pytest.mark.parametrize("knows_the_daemon", [False, True])
def test_only_the_key_from_keygen_is_admitted(world, caplog, knows_the_daemon):
    daemon = world.probed()
    _, stranger = keyfile.generate(world.folder / "other")
    if knows_the_daemon:
        own, other = map(keyfile.read_credentials, (world.folder / "keys/probe.key", stranger))
        forged = own._replace(secret=other.secret, public=other.public)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("auditd.protocol.keyfile.read_credentials", lambda *_: forged)
            probe = world.probe("sent")
    else:
        probe = world.probe("sent", key=stranger)
    probe.record(b"x")
    assert "key" in daemon.wait("probe_refused")["reason"]
    eventually(lambda: "one keygen" in caplog.text)
    assert not probe.flush(0.05) and not daemon.events("probe_joined")


def test_only_misuse_raises(world):
    world.probed(start=False)
    probe = world.probe("sent")
    for arguments in [(1,), ([b"a", 1],), (b"a", 1.5), (b"a", None, 1.5)]:
        with pytest.raises(TypeError):
            probe.record(*arguments)
    with pytest.raises(ValueError, match="64 bits"):
        probe.record(b"a", window=2**64)
    with pytest.raises(ValueError, match="cannot be read"):
        world.probe("sent", key=world.folder / "missing")
    with pytest.raises(ValueError, match="not an endpoint"):
        Probe("nowhere", "f", "sent", world.folder / "keys/probe.key")
    probe.record(b"the daemon is down")
    assert probe.close(0.05) is False
    probe.record(b"and the probe is closed")


def test_a_probe_loads_no_daemon_code(world):
    world.probed()
    code = "import sys; probe.close(); print(*sys.modules)"
    modules = (
        world.application("sent", code, stdout=subprocess.PIPE, text=True).stdout.read().split()
    )
    heavy = ("auditd.daemon", "auditd.ledger", "structlog", "aiohttp", "click", "asyncio")
    assert "auditd.probe" in modules and not [m for m in modules if m.startswith(heavy)]


def test_two_probes_at_once_make_an_ordered_flow_inconclusive_and_no_mismatch(world):
    daemon = world.probed("ordered = true")
    for share in range(2):
        assert record(world.probe("sent"), numbered(10)[share::2]).flush()
    record(world.probe("received"), numbered(10))
    daemon.wait("report", lambda report: "no common order" in report.get("reason", ""))
    daemon.outlast_start_up(3)
    assert daemon.settled(10, 10) == {"sent": 10, "received": 10, "delivered": 10}


def test_a_probe_with_nothing_acknowledged_still_reveals_a_restart_without_state(world):
    daemon = world.probed()
    receiver = world.probe("received")
    assert receiver.flush() and record(world.probe("sent"), numbered(2)).close()
    daemon.end(signal.SIGKILL)
    record(receiver, numbered(2))
    world.probe("sent")
    assert world.start().settled(0, 2) == {"received": 2, "unverified": 2}


WORKER = """
import multiprocessing, sys, threading
from concurrent.futures import ThreadPoolExecutor
from auditd import Probe

probe = Probe(sys.argv[1], "f", "sent", sys.argv[2])
pool = ThreadPoolExecutor()

def linger():
    threading.main_thread().join()
    probe.record(b"message 1")

def work():
    pool.submit(probe.record, b"message 0").result()
    threading.Thread(target=linger).start()

if __name__ == "__main__":
    worker = multiprocessing.get_context(sys.argv[3]).Process(target=work)
    worker.start()
    worker.join()
"""


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_worker_says_goodbye_after_its_last_thread(world, method):
    daemon = world.probed(deadline=30)
    (script := world.folder / "worker.py").write_text(WORKER)
    key = world.folder / "keys/probe.key"
    assert world.process(sys.executable, script, world.probes, key, method).wait(PATIENCE) == 0
    record(world.probe("received"), numbered(2))
    assert daemon.settled(2, 2) == {"sent": 2, "received": 2, "delivered": 2}
