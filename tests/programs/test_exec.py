"""`exec` runs a program as a point of a running daemon's flow."""

import os
import signal
import subprocess
import sys

import pytest
import zmq

from tests.harness import COMMAND, FAULTS, PATIENCE, cli, eventually, numbered, send
from tests.probe.test_processes import private_folders
from tests.programs.rig import PRELUDE
from tests.verdicts import rig
from tests.verdicts.rig import ids

ID = r"id = 'regex:^message (\d+)'"
PIPES = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
PUSH, PULL = int(zmq.PUSH), int(zmq.PULL)


def start(world, *flows, deadline=1):
    top = 'spool = "spool"'
    return rig.start(world, *(rig.flow(name, ID, deadline) for name in flows or "f"), top=top)


def under(world, *words, by="spool", front=()):
    key = world.folder / "keys/probe.key"
    way = (
        ("--spool", world.folder / "spool")
        if by == "spool"
        else ("--daemon", world.probes, "--key", key)
    )
    return world.process(*front, *COMMAND, "exec", *way, *words, cwd=world.folder, **PIPES)


def python(code):
    return "--", sys.executable, "-c", PRELUDE + code


@pytest.mark.parametrize("by", ["spool", "daemon"])
def test_a_c_worker_is_killed_with_messages_in_its_queue(world, build, by):
    daemon, pipe, endpoint = start(world, deadline=2), build("pipe.c"), world.endpoint()
    worker = under(world, "--recv", "f/received", pipe, PULL, "bind", endpoint, "recv", 0, by=by)
    worker.communicate(timeout=PATIENCE)
    code = f"pull = make('PULL', {endpoint!r})\n[pull.recv() for _ in range(4)]\ninput('\\n')"
    worker = under(world, "--recv", "f/received", *python(code), by=by)
    daemon.wait("probe_joined", probe=rig.probe_name(worker.pid))
    sender = under(world, "--send", "f/sent", pipe, PUSH, "connect", endpoint, "send", 100, by=by)
    assert sender.communicate(timeout=PATIENCE)[0].count("send message") == 100
    worker.stdout.readline()
    worker.kill()
    assert daemon.settled(100, 4) == dict(sent=100, received=4, delivered=4, lost=96)
    assert daemon.named("lost") == ids(range(4, 100))
    assert daemon.wait("probe_died")["probe"] == rig.probe_name(worker.pid)
    eventually(lambda: not private_folders(world) and not os.listdir(world.folder / "spool"))


def test_what_a_pub_drops_for_everyone_is_lost(world):
    daemon = start(world, deadline=2)
    code = """
publisher = make("XPUB", TCP)
subscriber = make("SUB", connect=publisher, subscribe=b"")
publisher.recv(), send(publisher, 18_000, padding=1000)
print(len(drain(subscriber)))
"""
    got = int(under(world, "--send", "f/sent", "--recv", "f/received", *python(code)).stdout.read())
    totals = daemon.settled(18_000, got)
    assert totals == dict(sent=18_000, received=got, delivered=got, lost=18_000 - got)


def test_globs_pick_sockets_and_envelopes_need_no_setting(world):
    daemon = start(world, "requests", "replies", deadline=30)
    server = """
router, noise = make("ROUTER", "ipc://service"), make("PUB", TCP)
for _ in range(6):
    router.send_multipart([*router.recv_multipart(), b"done"]), noise.send(b"not audited")
context.destroy()
"""
    clients = """
def ask():
    request = make("REQ", connect="ipc://service")
    for n in range(3):
        request.send(b"message %d" % n), request.recv_multipart()
in_child(ask), in_child(ask), os.wait(), os.wait()
"""
    flags = "--recv", "requests/received=ipc://serv*", "--send", "replies/sent=ipc://*"
    under(world, *flags, *python(server))
    under(world, "--send", "requests/sent", "--recv", "replies/received", *python(clients))
    for flow in ("requests", "replies"):
        assert daemon.settled(6, 6, flow=flow) == dict(sent=6, received=6, delivered=6)
    assert not daemon.events("probe_died")


def test_a_socket_inside_a_proxy_is_blind(world):
    daemon, (pull, out) = start(world), world.bound(zmq.PULL)
    code = f"zmq.proxy(make('PULL', 'ipc://in'), make('PUSH', connect={out!r}))"
    under(world, "--recv", "f/received", *python(code))
    push = world.probe("sent").wrap(world.socket(zmq.PUSH))
    push.connect(f"ipc://{world.folder}/in")
    daemon.wait("spool_failed", lambda line: "zmq_proxy" in line["reason"])
    send(push, numbered(5))
    assert pull.recv() and not daemon.settled(5, 0).keys() & FAULTS
    assert daemon.next()["totals"]["unverified"] == 5


SEEN = r"""
grep -E '^Sig(Blk|Ign)' /proc/self/status
ls /proc/self/fd
env | grep -v -E '^(BUS_AUDITD_|LD_PRELOAD|ASAN_OPTIONS|_=)' | sort
cat
echo to standard error >&2
exit 42
"""


@pytest.mark.parametrize("by", ["spool", "daemon"])
def test_streams_signals_and_the_exit_code_pass_through(world, by):
    start(world)
    plain = subprocess.run(
        ["sh", "-c", SEEN], input="x", capture_output=True, text=True, cwd=world.folder
    )
    process = under(world, "--send", "f/sent", "sh", "-c", SEEN, by=by)
    output, errors = process.communicate("x", PATIENCE)
    assert (process.returncode, output) == (42, plain.stdout) and errors.startswith(plain.stderr)
    assert ("no socket was recorded" in errors) == (by == "daemon")
    process = under(world, "--send", "f/sent", "sh", "-c", "echo $$; exec sleep 60", by=by)
    assert int(process.stdout.readline()) == process.pid  # as systemd's notifications need
    process.terminate()
    assert process.wait(PATIENCE) == -signal.SIGTERM


@pytest.mark.parametrize("trap", ["", "trap '' PIPE"])
def test_sigpipe_is_as_a_shell_has_it(tmp_path, trap):
    show = "grep SigIgn /proc/self/status"
    script = f'{trap}\n{show}; "$@" exec --spool . --send f/sent {show}; :'
    output = subprocess.check_output(["sh", "-c", script, "sh", *COMMAND], cwd=tmp_path)
    plain, under_exec = output.splitlines()
    assert plain == under_exec


def test_the_agent_stays_for_a_child_that_outlives_the_command(world):
    daemon = start(world, deadline=30)
    code = """
if os.fork():
    os._exit(0)
input()
send(push := make("PUSH", connect=(pull := make("PULL", TCP))), 3), [pull.recv() for _ in range(3)]
"""
    process = under(world, "--send", "f/sent", "--recv", "f/received", *python(code), by="daemon")
    process.wait(PATIENCE)
    daemon.outlast_start_up(1)
    assert process.communicate("\n", PATIENCE) == ("", "")
    assert daemon.settled(3, 3) == dict(sent=3, received=3, delivered=3)


def test_an_agent_that_waits_for_the_daemon_lets_go_of_the_commands_output(world):
    start(world, deadline=30).end(signal.SIGTERM)
    code = "pull = make('PULL', TCP); send(push := make('PUSH', connect=pull), 1); pull.recv()"
    process = under(world, "--send", "f/sent", "--recv", "f/received", *python(code), by="daemon")
    _, errors = process.communicate("", PATIENCE)
    assert "the agent goes on trying" in errors and private_folders(world)
    assert world.start().settled(1, 1) == dict(sent=1, received=1, delivered=1)


@pytest.mark.full
def test_as_a_containers_first_process_it_stays_until_the_daemon_has_everything(world):
    container = "unshare", "--map-root-user", "--pid", "--fork", "--mount-proc"
    if subprocess.run([*container, "true"], capture_output=True).returncode:
        pytest.skip("there are no process namespaces here")
    daemon = start(world, deadline=30)
    code = "pull = make('PULL', TCP); send(push := make('PUSH', connect=pull), 1); pull.recv()"
    code += "; sys.exit(4)"
    flags = "--send", "f/sent", "--recv", "f/received"
    assert under(world, *flags, *python(code), by="daemon", front=container).wait(PATIENCE) == 4
    assert daemon.settled(1, 1) == dict(sent=1, received=1, delivered=1)


def test_a_refusal_is_told_on_standard_error(world):
    start(world)
    process = under(world, "--send", "f/snet", *python("make('PUB', TCP); input()"), by="daemon")
    assert 'has no point "snet"' in process.stderr.readline()
    process.communicate("\n", PATIENCE)
    eventually(lambda: not private_folders(world))


@pytest.mark.parametrize(
    ("words", "code", "says"),
    [
        (["--spool", ".", "true"], 2, "give --send or --recv"),
        (["--spool", ".", "--send", "orders", "true"], 2, "write it like orders/sent"),
        (["--spool", ".", "--send", "a/b=", "true"], 2, "empty glob"),
        (["--send", "a/b", "true"], 2, "give either --spool"),
        (["--send", "a/b", "--daemon", "tcp://127.0.0.1:9", "true"], 2, "give either --spool"),
        (["--spool", ".", "--send", "a/b", "no-such-command"], 127, "cannot run"),
        (["--spool", "no/folder", "--send", "a/b", "true"], 0, "cannot write to no/folder"),
    ],
)
def test_bad_input(tmp_path, words, code, says):
    result = cli("exec", *words, cwd=tmp_path)
    assert result.returncode == code and says in result.stderr
