"""A ring or a folder that fails gives a clear line and `unverified`, and harms nothing else."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from auditd import Probe
from auditd.kernel.ring.entries import HEAD, HEADER_SIZE
from tests.forwarder.rig import Site, spooled
from tests.harness import FAULTS, PATIENCE, eventually, numbered, record
from tests.verdicts import rig


def overwrite(offset, data):
    def harm(ring):
        with open(ring, "r+b") as file:
            file.seek(offset)
            file.write(data)

    return harm


HARMS = {
    "a payload": (overwrite(HEADER_SIZE + 30, b"?"), "is damaged"),
    "an entry's size": (overwrite(HEADER_SIZE, b"\xff" * 4), "is damaged"),
    "the magic": (overwrite(0, bytes(8)), "is damaged"),
    "the head, to 0": (overwrite(HEAD, bytes(8)), "is damaged"),
    "the head, to far": (overwrite(HEAD, b"\x7f" * 8), "is damaged"),
    "the regions": (overwrite(HEAD + 64, b"\x55" * 16), "is damaged"),
    "emptied": (lambda ring: os.truncate(ring, 0), "is empty"),
    "cut in its header": (lambda ring: os.truncate(ring, 100), "was truncated"),
    "cut in its entries": (lambda ring: os.truncate(ring, HEADER_SIZE + 8), "was truncated"),
    "a newer format": (overwrite(8, b"\2"), "has format 2; upgrade"),
    "another boot": (overwrite(24, b"\1" * 16), "before the machine restarted"),
}


def test_each_ring_that_cannot_be_read_is_named_and_the_others_are_exact(world):
    points = {f"p{n}": harm for n, harm in enumerate(HARMS.values())}
    site = Site(world, points=", ".join(f"{name} = {{}}" for name in ["sent", "whole", *points]))
    probes = [site.probe(name) for name in ["sent", "whole", *points]]
    for probe in probes:
        record(probe, numbered(10)[probe.point == "whole" :]).close(0)
    for name, (harm, _) in points.items():
        harm(*site.rings(name))
    (site.folder / "notes.ring").write_text("no ring")
    daemon = site.start()
    assert daemon.settled(10, 9, point="whole") == dict(sent=10, received=9, delivered=9, lost=1)
    for name, (_, words) in points.items():
        assert daemon.settled(10, 0, point=name) == dict(sent=10, unverified=10), name
        (line,) = daemon.events("spool_failed", point=name)
        assert words in line["reason"] and words in daemon.wait("finding", point=name)["reason"]
    assert "notes.ring is not named" in daemon.wait("spool_failed", point=None)["reason"]
    eventually(lambda: spooled(site.folder) == ["notes.ring"], "the rings to go")


@pytest.mark.full  # It is slow.
@pytest.mark.parametrize("harm", ["truncated", "removed", "overwritten"])
@pytest.mark.parametrize("kernel", ["", "python"])
def test_a_writer_outlives_its_ring_and_is_exact_again(world, harm, kernel):
    site = Site(world)
    daemon, sender = site.start(), site.probe("sent")
    code = """
    for line in sys.stdin:
        record(range(*map(int, line.split())))
        print(probe.flush(0), flush=True)
    """
    worker = site.application("received", code, env={**os.environ, "BUS_AUDITD_KERNEL": kernel})

    def carry(start, stop, dropped=0):
        record(sender, numbered(stop - start, start))
        print(start, stop - dropped, file=worker.stdin, flush=True)
        assert worker.stdout.readline()

    carry(0, 10)
    daemon.settled(10, 10)
    daemon.end(signal.SIGKILL)
    carry(10, 20)
    (ring,) = site.rings("received")
    if harm == "overwritten":
        overwrite(0, b"\xaa" * ring.stat().st_size)(ring)
    else:
        ring.unlink() if harm == "removed" else os.truncate(ring, 0)
    carry(20, 20)
    assert next(line for line in worker.stderr if "unverified" in line)
    daemon = world.start()
    assert daemon.settled(20, 10) == dict(sent=20, received=10, delivered=10, unverified=10)
    daemon.next(status="idle")
    carry(20, 30, dropped=1)
    assert daemon.settled(30, 19)["lost"] == 1 and daemon.named("lost") == ["29"]


def test_a_full_ring_counts_what_it_skipped(world, caplog):
    site = Site(world)
    sender, receiver = site.probe("sent"), site.probe("received", buffer=1)
    record(sender, numbered(1000))
    record(receiver, numbered(1000))
    assert caplog.text.count("its ring is full") == 1
    daemon = site.start()
    totals = daemon.settled(1000, 1)
    (line,) = daemon.events("spool_failed")
    assert "was full" in line["reason"] and not totals.keys() & FAULTS
    assert totals["unverified"] == line["skipped"] == 1000 - totals["delivered"] > 0
    assert not receiver.flush(PATIENCE) and daemon.next()["overall"] == "inconclusive"


def test_a_ring_grows_for_a_burst_and_for_a_large_message(world):
    site = Site(world)
    messages = [*numbered(100_000), b"message 100000 " + bytes(10 << 20)]
    probes = [record(site.probe(point), messages) for point in ("received", "sent")]
    assert all(ring.stat().st_size <= (64 << 20) + HEADER_SIZE for ring in site.folder.iterdir())
    totals = site.start().settled(100_001, 100_001)
    assert totals == dict.fromkeys(["sent", "received", "delivered"], 100_001)
    assert all(probe.flush(PATIENCE) for probe in probes)


def test_a_probe_with_the_key_folds_what_its_ring_cannot_take(world):
    site = Site(world, agent=True, points='sent = {}, received.frames = "1:"')
    daemon, key = site.start(), world.folder / "keys/probe.key"
    sender, receiver = rig.flushed(site.probe("sent"), site.probe("received", buffer=1, key=key))
    site.agent.signal(signal.SIGSTOP)
    for n, message in enumerate([*numbered(4000), bytes(100_000)]):
        sender.record(message)
        receiver.record([b"envelope", message])
        if n == 2000:  # the agent now reads the fold while it grows
            site.agent.signal(signal.SIGCONT)
    assert daemon.settled(4001, 4001) == dict.fromkeys(["sent", "received", "delivered"], 4001)
    assert receiver.flush(PATIENCE)


def test_a_writer_makes_a_folder_that_is_missing(world, caplog):
    site = Site(world)
    site.folder.rmdir()
    for point in ("received", "sent"):
        record(site.probe(point), numbered(5)).close(0)
    assert caplog.text.count("the folder was missing") == 1
    assert site.start().settled(5, 5) == dict(sent=5, received=5, delivered=5)


def test_a_folder_that_cannot_be_used_at_first(world, caplog):
    site = Site(world)
    site.folder.rmdir()
    site.folder.touch()
    receiver = record(site.probe("received"), numbered(5))
    assert not receiver.flush(PATIENCE)
    assert caplog.text.count(f"cannot write to {site.folder}: Not a directory") == 1
    site.folder.unlink()
    site.folder.mkdir()
    record(site.probe("sent"), numbered(5))
    eventually(lambda: receiver.flush(0) or site.rings("received"), "a new try")
    daemon = site.start()
    assert daemon.settled(5, 0) == dict(sent=5, unverified=5)
    assert daemon.wait("spool_failed")["skipped"] == 5


def test_a_folder_that_is_removed_is_made_again(world):
    site = Site(world)
    daemon = site.start()
    sender, receiver = rig.flushed(site.probe("sent"), site.probe("received"))
    shutil.rmtree(site.folder)
    assert "is missing" in daemon.wait("spool_failed")["reason"]
    bus = rig.Bus(world, rig.through(sender), rig.through(receiver))
    eventually(lambda: site.rings("sent") and site.rings("received"), "new rings")
    bus.stop()
    daemon.next(status="idle", overall="inconclusive")
    assert not daemon.settled(0, 0).keys() & FAULTS
    record(sender, numbered(1, 9999))
    assert daemon.wait("finding", kind="lost")["messages"][0]["id"] == "9999"


def test_a_folder_that_cannot_be_made_blinds_its_points(world):
    tap, endpoint = world.bound()
    site = Site(world, points=f'sent.connect = "{endpoint}", received = {{}}')
    site.folder.rmdir()
    site.folder.write_text("a file is in its place")
    daemon = site.start()
    tap.send(b"x")
    assert daemon.settled(1, 0) == dict(sent=1, unverified=1)
    assert "cannot be used" in daemon.wait("finding")["reason"]


# A small tmpfs of the test's own, in a mount namespace that ends with it.
MOUNTED = """
import os, subprocess, sys
from pathlib import Path
from tests.harness import FAULTS, World, numbered, record
from tests.forwarder.rig import Site

world = World(Path(sys.argv[1]))
try:
    site = Site(world, points="sent = {}, received.sources = 2")
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "none", site.folder], check=True)
    daemon = site.start()
    sender, first = site.probe("sent"), site.probe("received")
    assert sender.flush(30) and first.flush(30)
    if sys.argv[2] == "full":
        with open(site.folder / "filler", "wb", buffering=0) as filler:
            filler.write(bytes(1 << 20))
        second = site.probe("received")
    else:
        sender.close(), first.close(), site.await_no_files()
        subprocess.run(["mount", "-o", "remount,ro", site.folder], check=True)
        second = sender = site.probe("received")
    record(second, numbered(5))
    if sys.argv[2] == "full":
        record(sender, numbered(10)), record(first, numbered(5, 5))
        print(daemon.settled(10, 5))
    print(daemon.wait("spool_failed", lambda line: "point" in line)["reason"])
    print(daemon.next()["status"])
finally:
    world.close()
"""


@pytest.mark.full
@pytest.mark.parametrize("state", ["full", "read-only"])
def test_a_folder_that_is_full_or_unwritable(world, state):
    namespace = ["unshare", "--mount", "--map-root-user"]
    if subprocess.run([*namespace, "true"], capture_output=True).returncode:
        pytest.skip("there are no mount namespaces here")
    words = [*namespace, sys.executable, "-c", MOUNTED, world.folder, state]
    result = subprocess.run(words, capture_output=True, text=True, timeout=3 * PATIENCE)
    assert result.returncode == 0, result.stderr
    assert "inconclusive" in result.stdout
    if state == "full":
        assert str(dict(sent=10, received=5, delivered=5, unverified=5)) in result.stdout
        assert "the folder was full" in result.stdout and "No space left" in result.stderr
    else:
        assert "cannot be written" in result.stdout and "Read-only" in result.stderr


@pytest.mark.parametrize("window", [None, 50], ids=["by message", "by window"])
def test_a_lost_evidence_file_is_a_gap_and_counts_nothing_twice(world, window):
    site = Site(world, agent=True, window=window)
    daemon = site.start()
    probes = [record(site.probe(point), numbered(10), window) for point in ("sent", "received")]
    rig.flushed(*probes)
    site.agent.end(signal.SIGKILL)
    for file in site.folder.glob("f.received.*.evidence"):
        file.unlink()
    for probe in probes:
        record(probe, numbered(10, 100), window)
    site.start_agent()
    assert daemon.settled(20, 20) == dict(sent=20, received=20, delivered=20)
    assert "lost its evidence file" in daemon.wait("spool_failed")["reason"]
    assert daemon.next()["overall"] == "inconclusive"


def test_a_daemon_without_state_or_keys_restarts_without_an_alarm(world):
    site = Site(world, top="")
    daemon = site.start()
    sender, receiver = (record(site.probe(point), numbered(5)) for point in ("sent", "received"))
    rig.flushed(record(sender, numbered(1, 5)), receiver)
    daemon.end(signal.SIGKILL)
    for probe in (sender, receiver):
        record(probe, numbered(5, 5 + (probe is sender)))
    daemon = world.start()
    assert not daemon.settled(5, 5).keys() & FAULTS
    assert daemon.next()["overall"] == "inconclusive"


def test_a_new_ring_is_read_by_the_rules_of_a_reload_that_no_ring_has_seen(world):
    settings = 'interval = "100ms"\nspool = "spool"\n[flows.f]\ndeadline = 1\n'
    daemon = world.daemon(settings + "points = {sent = {}, received = {}}").ready()

    def pass_one(message):
        for point in ("sent", "received"):
            with Probe(flow="f", point=point, spool=world.folder / "spool") as probe:
                probe.record(message)

    pass_one(b"a 1")
    daemon.settled(1, 1)
    world.write(settings + 'points = {sent = {topics = "a"}, received = {}}')
    daemon.signal(signal.SIGHUP)
    daemon.wait("reloaded")
    pass_one(b"a 2")
    assert daemon.settled(2, 2) == dict(sent=2, received=2, delivered=2)
