"""Seeded random calls have the same results, errno and waits with the library as without it.

`random_calls.c` makes the calls and prints what happens. A run of it alone is the truth.
`CALLS_SEED` gives the first seed, and `CALLS_COUNT` how many are run.
"""

import functools
import itertools
import os
import re
import subprocess
from pathlib import Path

import pytest
import zmq

from auditd.watch.sockets import TYPES
from tests.harness import COMMAND, PATIENCE

FIRST, COUNT = int(os.getenv("CALLS_SEED", "0")), int(os.getenv("CALLS_COUNT", "90"))
# Each send goes to two points, and a ring of 64 KiB is soon full.
EXEC = "exec", "--spool", ".", "--buffer", "64KiB"
POINTS = "--send", "f/sent", "--send", "g/sent", "--recv", "f/received"


def linked(build, libzmq):
    if libzmq == "system":
        return build("random_calls.c")
    (bundled,) = Path(zmq.__file__).parent.with_name("pyzmq.libs").glob("libzmq*")
    return build("random_calls.c", bundled, f"-Wl,-rpath,{bundled.parent}")


def transcripts(*words, first=FIRST, count=COUNT, **options):
    """The lines that each seed prints."""
    output = subprocess.run(
        [*map(str, [*words, first, count])],
        capture_output=True,
        text=True,
        timeout=3 * PATIENCE + count,
        **options,
    ).stdout
    seeds = [text.splitlines() for text in output.split("seed ")[1:]]
    assert len(seeds) == count
    return seeds


alone = functools.cache(transcripts)


def differences(expected, actual):
    """For each seed that differs: its number, and the first line that does on each side."""
    found = []
    for ours, theirs in zip(expected, actual, strict=True):
        unequal = (pair for pair in itertools.zip_longest(ours, theirs) if pair[0] != pair[1])
        if first := next(unequal, None):
            found.append((ours[0], *first))
    return found


@pytest.mark.parametrize("libzmq", ["system", "pyzmq"])
@pytest.mark.parametrize("command", [("watch",), (*EXEC, *POINTS)], ids=["watch", "exec"])
def test_random_calls_go_as_they_do_alone(build, tmp_path, libzmq, command):
    program = linked(build, libzmq)
    actual = transcripts(*COMMAND, *command, program, cwd=tmp_path)
    assert differences(alone(program), actual) == []
    assert command == ("watch",) or len([*tmp_path.glob("*.ring")]) >= COUNT


def test_every_type_passes_messages_and_waits(build):
    text = "\n".join(itertools.chain(*alone(linked(build, "system"))))
    passed = re.findall(r"^(\w+) \d: zmq_(?:send|recv) = \d", text, re.MULTILINE)
    waited = re.findall(r"^waits .*\n(\w+) \d: zmq_(?:send|recv) = -1", text, re.MULTILINE)
    assert set(passed) == {*TYPES, "STREAM"} and set(waited) >= {*TYPES} - {"PUB"}


def test_a_library_that_makes_a_req_hang_is_found_out(build):
    program, seeds = linked(build, "system"), dict(first=0, count=180)
    faulty = {**os.environ, "LD_PRELOAD": build("tries_first.c", "-shared", "-fPIC")}
    found = differences(alone(program, **seeds), transcripts(program, env=faulty, **seeds))
    assert any(ours.startswith("REQ") and theirs == "waits for ever" for _, ours, theirs in found)
