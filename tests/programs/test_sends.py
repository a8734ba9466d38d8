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


def test_verdicts_go_on_while_a_send_waits(world):
    endpoint = f"ipc://{world.folder}/work"
    code = f"push = make('PUSH', {endpoint!r}); print(flush=True); push.send(b'job'); input()"
    flags = "--spool", world.folder, "--send", "f/sent", "--send", "g/sent"
    words = *COMMAND, "exec", *flags, sys.executable, "-c", PRELUDE + code
    sender = world.process(*words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    sender.stdout.readline()
    rings = [*world.folder.glob("*.ring")]
    eventually(lambda: [*map(recorded, rings)] == [([], [True])] * 2)

    pull = world.socket(zmq.PULL)
    pull.connect(endpoint)
    assert pull.recv() == b"job"
    sender.communicate(b"\n", PATIENCE)
    assert [*map(recorded, rings)] == [([b"job"], [])] * 2


def test_a_req_whose_peer_has_just_left_does_not_wait(build, tmp_path):
    program = build("peer_leaves.c")
    run = Watched(tmp_path, program)
    assert run.output == subprocess.check_output([program], text=True) == "sent 7\n"
    assert [(link["sent"], link["delivered"]) for link in run.links] == [(1, 0)]
