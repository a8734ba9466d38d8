"""With no setting, a probe is exact through forks and to the interpreter's last moment."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import zmq

from auditd.probe.spool.family import Family
from auditd.protocol.keyfile import read_credentials
from auditd.protocol.spool import Place
from tests.harness import FAULTS, PATIENCE, eventually, numbered, record
from tests.verdicts import rig

PIPES = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
NOBODY = 65534
QUIET = """
    import os, signal, sys, time, warnings
    warnings.filterwarnings("ignore", ".*multi-threaded")
"""


def arguments(world):
    return world.probes, "f", "sent", str(world.folder / "keys/probe.key")


def private_folders(world):
    """Of any session, and of this user or the one that a test becomes."""
    credentials = read_credentials(world.folder / "keys/probe.key")
    family = Family(world.probes, credentials, Place("f", "sent"))
    folders = [Path(family._folder_of(user)) for user in (os.geteuid(), NOBODY)]
    return [it for f in folders for it in f.parent.glob(f.name.rpartition("-")[0] + "-*")]


def agents(world):
    """The processes that hold those folders."""
    folders, found = set(map(str, private_folders(world))), []
    for link in Path("/proc").glob("[0-9]*/fd/3"):
        with contextlib.suppress(OSError):
            if (
                os.readlink(link) in folders
                and b"agent" in (link.parents[1] / "cmdline").read_bytes()
            ):
                found.append(int(link.parts[2]))
    return found


def exact(world, daemon, count, window=None):
    """The sender's messages were these, and it has left nothing behind."""
    record(world.probe("received"), numbered(count), window)
    assert daemon.settled(count, count) == dict.fromkeys(["sent", "received", "delivered"], count)
    assert daemon.next()["overall"] == "match"
    eventually(lambda: not private_folders(world), "the private spool to go")


def finishes(application):
    output, errors = application.communicate(timeout=PATIENCE)
    assert (application.returncode, errors) == (0, "")
    return output


ENDS = ["os._exit(0)", "sys.exit()", "os.kill(os.getpid(), 9)", "os.execv('/bin/true', ['true'])"]


@pytest.mark.parametrize("window", [None, 5], ids=["by message", "by window"])
def test_children_are_exact_however_they_end(world, window):
    daemon = world.probed(f"windowed = {str(bool(window)).lower()}", deadline=3)
    code = f"""
    for n, end in enumerate(3 * {ENDS}):
        if not os.fork():
            probe.record(b"message %d" % n, window={window} and n // {window})
            eval(end)
        os.wait()
    try:
        print("a stranger:", os.wait())
    except ChildProcessError:
        pass
    """
    assert finishes(world.application("sent", QUIET + code, **PIPES)) == ""
    exact(world, daemon, 12, window)


@pytest.mark.parametrize("parent", ["sys.exit()", "probe.close(); os.kill(os.getpid(), 9)"])
def test_a_child_that_outlives_its_parent_is_exact(world, parent):
    daemon = world.probed(deadline=30)
    code = f"""
    if os.fork():
        {parent}
    input()
    os.setsid()
    probe.record(b"message 0")
    os._exit(0)
    """
    application = world.application("sent", QUIET + code, **PIPES)
    application.wait(PATIENCE)
    assert application.communicate("\n", PATIENCE) == ("", "")  # the agent holds no pipe
    exact(world, daemon, 1)


def test_a_probe_that_is_first_imported_in_a_child_is_exact_too(world):
    daemon = world.probed(deadline=30)
    code = f"""
    if not os.fork():
        from auditd import Probe
        Probe(*{arguments(world)}).record(b"message 0")
        os._exit(0)
    os.wait()
    """
    finishes(world.python(QUIET + code, **PIPES))
    exact(world, daemon, 1)


def test_a_fork_that_python_is_not_told_of(world):
    daemon = world.probed(deadline=30)
    code = """
    import ctypes
    probe.record(b"message 0")
    probe.flush(30)
    if not ctypes.PyDLL(None).fork():
        probe.record(b"message 1")
        os._exit(0)
    os.wait()
    """
    finishes(world.application("sent", QUIET + code, **PIPES))
    exact(world, daemon, 2)


def test_a_childs_burst_is_exact_past_its_buffer(world):
    daemon = world.probed(deadline=30)
    code = f"""
    probe = Probe(*{arguments(world)}, buffer=99_000)
    if not os.fork():
        for n in range(9_000):
            probe.record(b"message %d" % n)
        os._exit(0)
    os.wait()
    """
    assert world.application("sent", QUIET + code).wait(PATIENCE) == 0
    exact(world, daemon, 9_000)


CHILD_WAITS = """
    if not os.fork():
        for line in sys.stdin:
            probe.record(b"message %d" % int(line))
            print(os.getpid(), probe.flush(30), flush=True)
        sys.exit()
    os.wait()
"""


def ask(application, number):
    print(number, file=application.stdin, flush=True)
    pid, flushed = application.stdout.readline().split()
    assert flushed == "True"
    return int(pid)


def test_an_agent_that_is_killed_is_replaced(world):
    daemon = world.probed(deadline=30)
    application = world.application("sent", QUIET + CHILD_WAITS, **PIPES)
    ask(application, 0)
    os.kill(*agents(world), signal.SIGKILL)
    ask(application, 1)
    finishes(application)
    exact(world, daemon, 2)


def test_verdicts_wait_for_a_child_that_is_paused(world):
    daemon = world.probed(deadline=0.2)
    application = world.application("sent", QUIET + CHILD_WAITS, **PIPES)
    receiver = world.probe("received")
    os.kill(child := ask(application, 0), signal.SIGSTOP)
    try:
        record(receiver, numbered(1, 1))
        rig.report_after(daemon, time.time() + 2)
        assert not daemon.events("finding", kind="unexpected")
    finally:
        os.kill(child, signal.SIGCONT)
    daemon.wait("finding", kind="unexpected")
    finishes(application)


@pytest.mark.parametrize("interpreter", ["none", "broken"])
def test_a_child_reports_by_itself_where_no_agent_can_run(world, interpreter):
    daemon = world.probed(deadline=30)
    (broken := world.folder / "python").symlink_to("/bin/false")
    path = str(broken) if interpreter == "broken" else "/usr/bin/uwsgi"
    code = f"    sys.executable, sys.exec_prefix = {path!r}, '/nowhere'"
    code += "; probe._routes._family.guardian = None  # as for a parent that is not root"
    application = world.application("sent", QUIET + code + CHILD_WAITS, **PIPES)
    ask(application, 0)
    errors = application.communicate(timeout=PATIENCE)[1]
    assert ("no agent process would" if interpreter == "broken" else "no Python can be") in errors
    record(world.probe("received"), numbered(1))
    assert daemon.settled(1, 1) == dict(sent=1, received=1, delivered=1)
    assert not private_folders(world)


def test_the_rings_of_a_session_that_was_killed_whole_are_taken_up_by_the_next(world):
    world.probed(deadline=30, start=False)
    code = """
    if not os.fork():
        probe.record(b"message %s" % input().encode())
        os._exit(0)
    os.wait()
    print(flush=True)
    input()
    """
    first = world.application("sent", QUIET + code, start_new_session=True, **PIPES)
    print(0, file=first.stdin, flush=True)
    first.stdout.readline()
    first.kill()
    first.wait(PATIENCE)
    os.kill(*eventually(lambda: agents(world)), signal.SIGKILL)
    daemon = world.start()
    second = world.application("sent", QUIET + code, start_new_session=True, **PIPES)
    print(1, file=second.stdin, flush=True)
    second.stdout.readline()
    second.communicate("\n", PATIENCE)
    exact(world, daemon, 2)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_a_child_that_becomes_a_user_who_cannot_start_python(world):
    daemon = world.probed(deadline=30)
    (hidden := world.folder / "roots").mkdir(0o700)
    (hidden / "python").symlink_to(sys.executable)
    code = f"""
    sys.executable, sys.exec_prefix = {str(hidden / "python")!r}, "/nowhere"
    if not os.fork():
        os.setuid({NOBODY})
        probe.record(b"message 0")
        os._exit(0)
    os.wait()
    """
    assert finishes(world.application("sent", QUIET + code, **PIPES)) == ""
    exact(world, daemon, 1)


POOL = """
import multiprocessing, sys
from auditd import Probe

def start():
    global probe
    probe = Probe(*sys.argv[2:])

def work(n):
    probe.record(b"message %d" % n)

if __name__ == "__main__":
    with multiprocessing.get_context(sys.argv[1]).Pool(2, start) as pool:  # it ends them by SIGTERM
        pool.map(work, range(20))
"""


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_in_a_container_that_ends_with_its_first_process(world, method):
    container = "unshare", "--map-root-user", "--pid", "--fork", "--mount-proc"
    if subprocess.run([*container, "true"], capture_output=True).returncode:
        pytest.skip("there are no process namespaces here")
    daemon = world.probed(deadline=30)
    (script := world.folder / "pool.py").write_text(POOL)
    words = *container, sys.executable, script, method, *arguments(world)
    assert world.process(*words).wait(PATIENCE) == 0
    world.closers += [partial(shutil.rmtree, it, True) for it in private_folders(world)]
    record(world.probe("received"), numbered(20))
    assert daemon.settled(20, 20) == dict(sent=20, received=20, delivered=20)


def test_children_that_come_and_go_while_the_daemon_is_away(world):
    daemon = world.probed(deadline=0.5, top=rig.STATE)
    code = """
    probe.flush(30)
    input("\\n")
    for n in range(150):
        if not os.fork():
            probe.record(b"message %d" % n)
            os._exit(0)
        os.wait()
    input("\\n")
    """
    application = world.application("sent", QUIET + code, **PIPES)
    (receiver,) = rig.flushed(world.probe("received"))
    application.stdout.readline()
    daemon.end(signal.SIGKILL)
    record(receiver, numbered(150))
    print(file=application.stdin, flush=True)
    application.stdout.readline()
    daemon = world.start()
    assert daemon.settled(150, 150) == dict(sent=150, received=150, delivered=150)
    assert not daemon.events("finding")
    application.communicate("\n", PATIENCE)


CELERY = """
import sys
from celery import Celery
from auditd import Probe

probe = Probe({endpoint!r}, "f", "sent", {key!r})
app = Celery("tasks", broker="filesystem://")
folders = dict.fromkeys(["data_folder_in", "data_folder_out", "control_folder"], {queue!r})
app.conf.broker_transport_options = folders | dict(polling_interval=0.05)

@app.task(name="work")
def work(n):
    probe.record(b"message %d" % n)

for n in range(6):
    work.delay(n)
app.worker_main(["worker", "-c2", "--max-tasks-per-child=1", "--prefetch-multiplier=0", "-lERROR"])
"""


def test_celery_recycles_its_workers(world):
    daemon = world.probed(deadline=60)
    (queue := world.folder / "queue").mkdir()
    key = str(world.folder / "keys/probe.key")
    celery = world.python(CELERY.format(endpoint=world.probes, key=key, queue=str(queue)), **PIPES)
    daemon.wait("report", lambda report: report["totals"]["sent"] == 6, patience=2 * PATIENCE)
    celery.terminate()
    celery.communicate(timeout=PATIENCE)
    exact(world, daemon, 6)


SHUTDOWN = """
import atexit, logging
atexit.register(lambda: probe.record(b"message 0"))  # so it runs after the probe's own
from auditd import Probe
probe = Probe({endpoint!r}, "f", "sent", {key!r})

class Last:
    def __init__(self, message):
        self.record, self.message = probe.record, message
    def __del__(self):
        self.record(self.message)

{holder}.last, {holder}.also = Last(b"message 1"), Last([bytearray(b"message 2")])
"""


@pytest.mark.parametrize("holder", ["Last", "logging", "__import__('os')"])
def test_what_is_recorded_while_the_interpreter_shuts_down_is_reported(world, holder):
    daemon = world.probed(deadline=30)
    key = str(world.folder / "keys/probe.key")
    finishes(world.python(SHUTDOWN.format(endpoint=world.probes, key=key, holder=holder), **PIPES))
    exact(world, daemon, 3)


STILL_SENDING = """
    import itertools, threading, zmq
    socket = zmq.Context().socket(zmq.PUSH)
    socket.connect({endpoint!r})
    socket = probe.wrap(socket) if {wrapped} else socket
    def send():
        for n in itertools.count():
            socket.send(b"message %d" % n)
            {wrapped} or probe.record(b"message %d" % n)
            time.sleep(0.0005)
    threading.Thread(target=send, daemon=True).start()
    input()
"""


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_thread_that_is_still_sending_at_the_exit_causes_no_false_alarm(world, wrapped):
    daemon, (pull, endpoint) = world.probed(deadline=3), world.bound(zmq.PULL)
    receiver = world.probe("received")
    code = STILL_SENDING.format(endpoint=endpoint, wrapped=wrapped)
    application, got = world.application("sent", QUIET + code, **PIPES), 0
    while application.poll() is None or pull.poll(100):
        if pull.poll(10):
            receiver.record(pull.recv())
            if (got := got + 1) == 100:
                print(file=application.stdin, flush=True)
    finishes(application)
    eventually(lambda: not private_folders(world), "the private spool to go")
    totals = daemon.settled(got - 1, got)
    # What libzmq had not written yet went with the process.
    assert totals.pop("lost", 0) == max(0, totals["sent"] - got)
    assert not totals.keys() & FAULTS and totals["delivered"] >= got - 1


def test_a_goodbye_does_not_vouch_for_a_thread_that_has_a_message_in_hand(world):
    daemon = world.probed()
    code = """
    import threading
    started = threading.Event()
    def send():
        probe.record(b"message 0")
        started.set()
        time.sleep(99)  # it has sent message 1, and has yet to record it
    threading.Thread(target=send, daemon=True).start()
    started.wait()
    print(flush=True)
    input()
    """
    application = world.application("sent", QUIET + code, **PIPES)
    application.stdout.readline()
    receiver = record(world.probe("received"), numbered(1))
    rig.report_after(daemon, time.time() + 2)
    application.communicate("\n", PATIENCE)
    record(receiver, numbered(1, 1))
    assert daemon.settled(1, 2) == dict(sent=1, received=2, delivered=1, unverified=1)
    assert "while other threads were recording" in daemon.wait("finding")["reason"]


PATCH = "from gevent import monkey; monkey.patch_all()"
LOOPS = {
    "gevent, patched before": (PATCH, "", "green"),
    "gevent, patched after": ("", PATCH, "green"),
    "asyncio": ("from asyncio import run", "", "asyncio"),
    "uvloop": ("from uvloop import run", "", "asyncio"),
    "tornado": ("from tornado.ioloop import IOLoop", "", "eventloop.future"),
}
UNDER_A_LOOP = """
{before}
import logging, os, sys, warnings
warnings.filterwarnings("ignore", ".*multi-threaded")
logging.getLogger("auditd.probe").addFilter(lambda line: "f/p" not in line.getMessage())
from auditd import Probe
sender, receiver = (Probe({endpoint!r}, "f", point, {key!r}) for point in ("sent", "received"))
{after}
import zmq, zmq.{module} as flavour

def sockets():
    context = flavour.Context()
    push, pull = sender.wrap(context.socket(zmq.PUSH)), receiver.wrap(context.socket(zmq.PULL))
    pull.connect(f"tcp://127.0.0.1:{{push.bind_to_random_port('tcp://127.0.0.1')}}")
    return push, pull

async def main():
    push, pull = sockets()
    for n in range(50):
        await push.send(b"%d" % n)
        await pull.recv()
    assert sender.flush(30)

if "gevent" in sys.modules:
    import gevent
    push, pull = sockets()
    reader = gevent.spawn(lambda: [pull.recv() for _ in range(50)])
    writer = gevent.spawn(lambda: [push.send(b"%d" % n) for n in range(50)])
    gevent.joinall([reader, writer], raise_error=True)
    other = gevent.spawn(lambda: None)
    unheard = Probe("ipc://@bus-auditd-nobody", "f", "p", {key!r})
    assert not unheard.flush(0.01) and other.ready()  # it ran during the flush
    unheard.close(0)
elif "tornado" in sys.modules:
    IOLoop.current().run_sync(main)
else:
    run(main())
if not (child := os.fork()):
    sender.record(b"child"), receiver.record(b"child")
    os._exit(0)
os.waitpid(child, 0)
"""


@pytest.mark.parametrize("loop", LOOPS)
def test_it_runs_under_each_event_loop(world, loop):
    daemon, key = world.probed(deadline=30), str(world.folder / "keys/probe.key")
    before, after, module = LOOPS[loop]
    code = UNDER_A_LOOP.format(
        before=before, after=after, module=module, endpoint=world.probes, key=key
    )
    finishes(world.python(code, **PIPES))
    assert daemon.settled(51, 51) == dict.fromkeys(["sent", "received", "delivered"], 51)


def test_a_signal_handlers_exception_is_not_swallowed_by_recording(world):
    world.probed(start=False)
    (left, endpoint), right = world.bound(zmq.PAIR), world.socket(zmq.PAIR)
    right.connect(endpoint)

    def time_is_up(number, frame):
        raise TimeoutError

    def id(message):
        signal.raise_signal(signal.SIGUSR2)

    earlier = signal.signal(signal.SIGUSR2, time_is_up)
    try:
        with pytest.raises(TimeoutError):
            world.probe("sent").wrap(left, id=id).send(b"x")
    finally:
        signal.signal(signal.SIGUSR2, earlier)
