"""A state that has lost commits is a gap, and one that has only been through a crash is none."""

import shutil
import signal

import pytest

from tests.harness import FAULTS, PATIENCE, nonzero, numbered, record
from tests.state.rig import command, done
from tests.verdicts import rig


def run_job(world, start, lost=0):
    """Five messages, by probes that are then gone and cannot tell of them."""
    sender, receiver = rig.pair(world)
    assert record(sender, numbered(5, start)).close(PATIENCE)
    assert record(receiver, numbered(5 - lost, start)).close(PATIENCE)


@pytest.fixture
def state(world):
    """The folder of a killed daemon. Its log alone has a loss, which `early.db` is older than."""
    daemon, folder = rig.start(world), world.folder / "state"
    run_job(world, 0)
    daemon.settled(5, 5)
    assert daemon.end(signal.SIGTERM) == 0
    shutil.copy(folder / "state.db", world.folder / "early.db")
    daemon = world.start()
    run_job(world, 5, lost=1)
    daemon.wait("finding", kind="lost")
    daemon.end(signal.SIGKILL)
    return folder


def flip_a_bit(state):
    with open(state / "state.db-wal", "r+b") as log:
        (byte,) = log.read(101)[100:]
        log.seek(100)
        log.write(bytes([byte ^ 1]))


def put_an_older_copy_in(state):
    (state / "state.db-wal").unlink()
    shutil.copy(state.parent / "early.db", state / "state.db")


HARMS = {
    "a bit of the log flips": flip_a_bit,
    "the log is deleted": lambda state: (state / "state.db-wal").unlink(),
    "an older copy is put in": put_an_older_copy_in,
    "the database is deleted": lambda state: (state / "state.db").unlink(),
}


@pytest.mark.full  # It is slow.
@pytest.mark.parametrize("harm", HARMS)
def test_a_loss_that_the_state_has_forgotten_is_a_gap(world, state, harm):
    HARMS[harm](state)
    daemon = world.start()
    assert "state.db lacks" in daemon.wait("state_lost")["reason"]
    daemon.end(signal.SIGKILL)

    # The gap is stored, and goes only when it is acknowledged.
    daemon = world.start()
    run_job(world, 10)
    report = daemon.next(where=lambda it: it["status"] in ("match", "idle"))
    assert report["overall"] == "inconclusive" and not nonzero(report["totals"]).keys() & FAULTS
    assert not daemon.events("state_lost")
    done(command(world, "acknowledge"))
    run_job(world, 15)
    daemon.wait("report", overall="match")


@pytest.mark.full
def test_a_backup_of_such_a_state_is_restored_with_a_gap(world, state):
    flip_a_bit(state)
    done(command(world, "backup", world.folder / "copy.db"))
    assert "is a gap" in done(command(world, "restore", world.folder / "copy.db"))
    assert world.start().wait("report")["overall"] == "inconclusive"


def test_what_a_power_cut_leaves_is_no_gap(world):
    """The log may end in half a commit, and `last-commit` may be old, empty, or zeros."""
    daemon, folder = rig.start(world), world.folder / "state"
    old = (folder / "last-commit").read_bytes()
    run_job(world, 0)
    daemon.settled(5, 5)
    for left in (old, b"", bytes(len(old))):
        daemon.end(signal.SIGKILL)
        (folder / "last-commit").write_bytes(left)
        with open(folder / "state.db-wal", "ab") as log:
            log.write(b"\x55" * 20_000)
        daemon = world.start()
        report = daemon.wait("report", status="idle")
        assert (report["overall"], report["totals"]["delivered"]) == ("match", 5)
        assert not daemon.events("state_lost")
