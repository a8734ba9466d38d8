"""The library serves C and C++ programs, and changes nothing that they can see."""

import os
import shutil
import subprocess
import sys

import pytest
import zmq

from tests.harness import PATIENCE, cli
from tests.programs.rig import PRELUDE, SOURCES, Watched, whole

PUSH, PULL = int(zmq.PUSH), int(zmq.PULL)


def check_calls(run):
    assert run.overall == "match" and run.code == 0
    assert sorted(link["delivered"] for link in run.links) == [1, 1, 1, 4, 12_000]


def test_results_errno_blocking_threads_fork_and_exec_are_as_without_it(build, tmp_path):
    plain = subprocess.run([build("calls.c")], capture_output=True, text=True, check=True).stdout
    assert "= -1, errno 11" in plain and "= -1, errno 4" in plain and "status 7" in plain
    run = Watched(tmp_path, build("calls.c"))
    assert run.output == plain
    check_calls(run)
    (spool := tmp_path / "spool").mkdir()
    for folder, limit in ((spool, "1MiB"), (spool, "1"), (tmp_path / "no/folder", "1MiB")):
        flags = "--spool", folder, "--buffer", limit, "--send", "f/sent", "--recv", "f/received"
        assert cli("exec", *flags, build("calls.c")).stdout == plain


@pytest.mark.parametrize("sanitizers", ["address,undefined", "thread"])
def test_under_sanitizers(build, tmp_path, sanitizers):
    flags = f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all", "-g", "-O1"
    library = tmp_path / "library.so"
    subprocess.run(
        ["cc", *flags, "-shared", "-fPIC", "-fvisibility=hidden", "-o", library, *SOURCES],
        check=True,
    )
    # libzmq is not instrumented, so the order that its own atomics give is not seen.
    options = {"TSAN_OPTIONS": "ignore_noninstrumented_modules=1 die_after_fork=0 exitcode=66"}
    environment = {**os.environ, **options, "BUS_AUDITD_LIBRARY": str(library)}
    # An older sanitizer cannot place its memory among a newer kernel's random addresses.
    script = f"LD_PRELOAD=$1 exec {build('calls.c', *flags, '-lzmq')}"
    words = "env", "-u", "LD_PRELOAD", "setarch", "-R", "sh", "-c", script, "sh", library
    run = Watched(tmp_path, *words, env=environment)
    assert "Sanitizer" not in run.table and "runtime error" not in run.table
    check_calls(run)


def pipeline(sender, receiver, kill=""):
    reading = f"{receiver} {PULL} bind ipc://work recv 60 {kill}"
    return "sh", "-c", f"{reading} & {sender} {PUSH} connect ipc://work send 60 && wait"


def test_c_programs_among_shells(build, tmp_path):
    run = Watched(tmp_path, *pipeline(build("pipe.c"), build("pipe.c"), "kill"))
    assert run.counts("PUSH", "PULL") == whole(run.output.count("recv message")) == whole(60)


def test_a_cpp_program(build, tmp_path):
    run = Watched(tmp_path, build("requests.cpp"))
    assert run.counts("REQ", "REP") == run.counts("REP", "REQ") == whole(50)


def test_a_static_build_is_unseen(build, tmp_path):
    needs = subprocess.check_output(
        ["pkg-config", "--static", "--libs", "libzmq"], text=True
    ).split()
    static = build(
        "pipe.c",
        "-l:libzmq.a",
        *(flag for flag in needs if "-" in flag and flag != "-lzmq"),
        "-lstdc++",
    )
    run = Watched(tmp_path, *pipeline(build("pipe.c"), static))
    assert run.counts("PUSH", "unseen") == dict(sent=60, unseen=60) and run.code == 3
    run = Watched(tmp_path, *pipeline(static, build("pipe.c")))
    assert run.counts("unseen", "PULL") == dict(unseen=60)


TWO_COPIES = """
import ctypes
pull = make("PULL", TCP)
other = ctypes.CDLL(sys.argv[1], mode=int(sys.argv[2]))
words = [b"pipe", b"8", b"connect", pull.last_endpoint, b"send", b"5"]
assert other.main(6, (ctypes.c_char_p * 6)(*words)) == 0
[pull.recv() for _ in range(5)]
send(push := make("PUSH", connect=pull), 1), pull.recv()
assert len({line.split()[-1] for line in open("/proc/self/maps") if "/libzmq" in line}) == 2
"""


@pytest.mark.parametrize("mode", [os.RTLD_LOCAL, os.RTLD_GLOBAL], ids=["local", "global"])
def test_a_process_with_two_copies_of_libzmq(build, tmp_path, mode):
    other = build("pipe.c", "-shared", "-fPIC", "-lzmq")
    run = Watched(tmp_path, sys.executable, "-c", PRELUDE + TWO_COPIES, other, mode)
    assert run.code == 0 and run.counts("PUSH", "PULL") == whole(6)


def test_the_library_may_lie_in_a_folder_with_a_space(build, tmp_path):
    from auditd.probe.preload import library

    (folder := tmp_path / "my programs").mkdir()
    environment = {**os.environ, "BUS_AUDITD_LIBRARY": shutil.copy(library(), folder)}
    assert Watched(tmp_path, build("requests.cpp"), env=environment).overall == "match"


def test_a_ring_that_is_truncated_under_a_program(world, build):
    (spool := world.folder / "spool").mkdir()
    push, endpoint = world.bound(zmq.PUSH)
    words = (
        "exec",
        "--spool",
        spool,
        "--recv",
        "f/received",
        build("pipe.c"),
        PULL,
        "connect",
        endpoint,
        "recv",
        2,
    )
    process = world.process(sys.executable, "-m", "auditd", *words, stdout=subprocess.PIPE)
    for _ in range(2):
        for ring in spool.iterdir() if push.poll(1000 * PATIENCE, zmq.POLLOUT) else ():
            os.truncate(ring, 0)
        push.send(b"message")
        assert process.stdout.readline() == b"recv message\n"
    assert process.wait(PATIENCE) == 0
    assert [ring for ring in spool.iterdir() if b"message" in ring.read_bytes()]
