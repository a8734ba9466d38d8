import contextlib
import json
import resource
import shutil
import signal
import sqlite3
import stat
import time

import pytest

from auditd import keyfile
from auditd.state import store
from tests.harness import PATIENCE, cli, numbered, record, send

STATE = 'state_dir = "state"'


def findings(world, *flags):
    result = cli("findings", "--config", world.file, "--json", *flags)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_open_items_and_history_survive_a_restart(world, stop):
    daemon = world.probed(top=STATE, deadline=2)
    sender, receiver = world.probe("sent"), world.probe("received")
    record(sender, numbered(2))
    record(receiver, numbered(1))
    daemon.settled(2, 1)
    assert record(sender, numbered(2, 2)).flush()
    daemon.end(stop)
    record(receiver, numbered(3))  # a duplicate, a late one, and one that was on its way
    again = world.start()
    expected = dict(sent=4, received=4, delivered=2, lost=2, late=1, duplicated=1)
    assert again.settled(4, 4) == expected
    assert again.named("lost", replayed=None) == ["3"]
    assert again.events("report")[0]["overall"] == "mismatch"
    assert stat.S_IMODE((world.folder / "state/state.db").stat().st_mode) == 0o600


def test_what_was_acknowledged_is_stored_without_a_report(world):
    world.probed(top=STATE, start=False)
    world.write(world.file.read_text().replace('"100ms"', '"1h"'))
    daemon = world.start()
    with world.probe("sent") as sender:
        record(sender, numbered(5))
    daemon.end(signal.SIGKILL)
    again = world.start()
    again.end(signal.SIGTERM)
    assert again.events("report")[-1]["totals"]["sent"] == 5


def test_findings_are_listed_in_full_and_filtered(world):
    daemon = world.probed("max_named = 2", top=STATE)
    with world.probe("sent") as sender, world.probe("received") as receiver:
        record(sender, numbered(50))
        record(receiver, numbered(1, 100))
    daemon.settled(50, 1)
    assert len(daemon.named("lost")) < 50
    assert sum(len(f["messages"]) for f in findings(world, "--kind", "lost")) == 50
    assert [f["kind"] for f in findings(world, "--id", "100", "--flow", "f")] == ["unexpected"]
    assert [
        m["id"] for f in findings(world, "--id", "49", "--since", "1h") for m in f["messages"]
    ] == ["49"]
    assert not findings(world, "--flow", "g") and not findings(world, "--until", "2020-01-01")
    assert "id 49" in cli("findings", "--config", world.file).stdout
    assert cli("findings", "--config", world.file, "--since", "lately").returncode == 2


def test_findings_are_kept_for_a_time_and_up_to_a_size(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAX_FINDING_BYTES", 30)
    path, now = store.claim(tmp_path), time.time()
    with contextlib.closing(store.Writer(path)) as writer:
        kept = []
        for number, age in enumerate([999, 0, 0, 0, 0], 1):
            writer.add_findings(
                [store.StoredFinding(number, now - age, "f", "p", "k", bytes(10))], 100
            )
            writer.commit()
            with contextlib.closing(store.Reader(path)) as reader:
                kept.append([finding.id for finding in reader.findings()])
    assert kept == [[1], [2], [2, 3], [2, 3, 4], [3, 4, 5]]


def edit(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def new_keys(path):
    shutil.rmtree(path.parent.parent / "keys")
    keyfile.generate(path.parent.parent / "keys")


def test_bad_state_is_explained_and_left_as_it_is(world):
    daemon = world.probed(top=STATE)
    second = cli("run", "--config", world.file)
    assert second.returncode == 2 and "in use by another" in second.stderr
    assert record(world.probe("sent"), numbered(5)).flush()
    daemon.end(signal.SIGTERM)
    path = world.folder / "state/state.db"
    good = path.read_bytes()
    for harm, words in [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(b"not SQLite" * 100), "damaged"),
        (lambda path: path.write_bytes(good[: len(good) // 2]), "damaged"),
        (lambda path: edit(path, "UPDATE flows SET data = substr(data, 2)"), "checksum"),
        (lambda path: edit(path, "PRAGMA user_version = 5"), "newer"),
        (new_keys, "different key"),
    ]:
        path.write_bytes(good)
        harm(path)
        before, result = path.read_bytes(), cli("run", "--config", world.file)
        assert result.returncode == 2 and words in result.stderr and str(path) in result.stderr
        assert "Traceback" not in result.stderr and path.read_bytes() == before


def test_a_full_disk_stops_the_daemon_and_loses_nothing(world):
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2 << 20, 2 << 20))

    world.probed(top=STATE, deadline=60, start=False)
    daemon = world.start(preexec_fn=little_room)
    sender = record(world.probe("sent"), numbered(100_000))
    assert daemon.end() == 2
    assert "disk is full" in daemon.errors and "Traceback" not in daemon.errors
    again = world.start()
    assert sender.flush(PATIENCE)
    record(world.probe("received"), numbered(100_000))
    assert again.settled(100_000, 100_000)["delivered"] == 100_000


def test_totals_outlive_a_change_of_rules_and_the_arrival_of_probes(world):
    daemon, sent_tap, received_tap = world.tapped(top=STATE, deadline=60)
    send(sent_tap, numbered(3))
    send(received_tap, numbered(2))
    daemon.wait(
        "report", lambda report: (report["totals"]["delivered"], report["in_flight"]) == (2, 1)
    )
    daemon.end(signal.SIGTERM)
    totals = world.probed('canonical = "json"', top=STATE).settled(3, 2)
    assert totals == {"sent": 3, "received": 2, "delivered": 2, "unverified": 1}
