"""A send is recorded once, whether it returns at once, waits, or is refused."""

import contextlib
import subprocess
import sys

import zmq

from auditd.forwarder.cursor import Cursor
from auditd.probe.spool.reader import RingFile
from tests.harness import COMMAND, PATIENCE, eventually
from tests.programs.rig import PRELUDE, Watched


def recorded(path):
    """The messages in a ring, and for each send without an outcome, whether it is waiting."""
    cursor = Cursor()
    with contextlib.closing(RingFile(str(path))) as ring:
        ring.open()
        stretches = [*cursor.stretches(ring, ring.control().head, lambda: 1e6)]
    messages = [entry for stretch in stretches for entry in stretch.entries]
    return messages, [waits for *_, (_, waits) in cursor.sends.values()]


def check_a_send_that_waits(world, *program):
    """The program binds a PUSH to ipc://work, and sends one message."""
    flags = "--spool", ".", "--send", "f/sent", "--send", "g/sent"
    sender = world.process(*COMMAND, "exec", *flags, *program, cwd=world.folder)

    def rings():
        return [recorded(path) for path in world.folder.glob("*.ring")]

    eventually(lambda: rings() == [([], [True])] * 2)
    pull = world.socket(zmq.PULL)
    pull.connect(f"ipc://{world.folder}/work")
    message = pull.recv()
    assert sender.wait(PATIENCE) == 0
    assert rings() == [([message], [])] * 2


def test_a_send_that_waits_is_entered_as_waiting(world):
    code = "push = make('PUSH', 'ipc://work'); push.send(b'job'); context.destroy(-1)"
    check_a_send_that_waits(world, sys.executable, "-c", PRELUDE + code)


def test_a_c_send_that_waits_is_entered_as_waiting(world, build):
    check_a_send_that_waits(world, build("pipe.c"), int(zmq.PUSH), "bind", "ipc://work", "send", 1)


def test_a_req_whose_peer_has_just_left_does_not_wait(build, tmp_path):
    program = build("peer_leaves.c")
    run = Watched(tmp_path, program)
    assert run.output == subprocess.check_output([program], text=True) == "sent 7\n"
    assert [(link["sent"], link["delivered"]) for link in run.links] == [(1, 0)]
