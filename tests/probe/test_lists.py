"""A probe, an agent and `exec` take a list of daemons, and use any one that works."""

import _socket
import os
import socket
import threading

import pytest

from auditd import Probe
from auditd.cli.daemon_option import daemon_endpoints
from auditd.errors import InputError
from auditd.probe.session import Redial, Session, Warn
from auditd.probe.spool.family import Family
from auditd.protocol import wire
from auditd.protocol.keyfile import read_credentials
from auditd.protocol.rules import Rules
from auditd.protocol.spool import Place
from tests.harness import COMMAND, PATIENCE, Daemon, eventually, numbered, record
from tests.probe.test_outbox import outbox
from tests.probe.test_processes import PIPES, finishes
from tests.programs.test_exec import python
from tests.verdicts import rig

NO_ANSWER = "no answer from the daemon; evidence is kept until it is back"


class Caller:
    """A session on a made-up clock. Each daemon is the name of a way to behave."""

    def __init__(self, *daemons, identity=bytes(16)):
        hello = wire.Hello(identity, "f", "sent", "key tag", "host:1")
        self.session, self.daemons = Session(hello, outbox([]), len(daemons)), list(daemons)
        self.now, self.warnings = 0.0, []

    def call(self):
        """One connection. Returns how long it lasted, with the pause after it."""
        session, began, way = self.session, self.now, self.daemons[self.session.index]
        session.dial(began)
        if way == "dead":
            session.unreachable()
        elif way == "hangs up":
            session.disconnected()
        elif way != "paused":
            session.connected(began)
        if way == "refuses":
            session.receive(wire.Refusal("no such flow"), began)
        elif way in ("welcomes", "acknowledges"):
            session.receive(wire.Welcome(Rules(), "", 0, began, 1.0, 30.0), began)
        if way == "acknowledges":
            session.receive(wire.Ack(0, began), began)
        due = began
        while True:
            for action in session.take_actions():
                if isinstance(action, Warn):
                    self.warnings.append((self.now, action.problem))
                elif isinstance(action, Redial):
                    self.now += action.pause
                    return round(self.now - began, 1)
            self.now, due = due, session.tick(due)

    def calls(self, count):
        return [self.call() for _ in range(count)]


def test_probes_start_at_different_places():
    callers = [Caller(*["dead"] * 3, identity=n.to_bytes(16)) for n in range(3)]
    assert {caller.session.index for caller in callers} == {0, 1, 2}


def test_daemons_that_fail_are_passed_over_quickly_and_quietly():
    caller = Caller("dead", "paused", "hangs up", "acknowledges")
    assert caller.calls(8) == pytest.approx([0, 0.4, 0, 3] * 2, abs=0.11)
    assert not caller.warnings


def test_patience_grows_with_each_round_until_a_welcome():
    caller = Caller("paused", "paused")
    assert caller.calls(12)[::2] == [0.4, 0.8, 1.6, 3.2, 5, 5]
    caller.daemons[0] = "acknowledges"
    assert caller.calls(2)[1] == 0.4


def test_a_long_outage_of_dead_daemons_slows_nothing():
    caller = Caller("dead", "dead")
    assert max(caller.calls(200)) == 0.4
    caller.daemons[0] = "paused"
    assert caller.call() == 0.4


@pytest.mark.parametrize("way", ["dead", "paused", "shakes hands"])
def test_it_warns_when_none_has_answered_for_two_seconds(way):
    caller = Caller(way, way)
    caller.calls(20)
    when, problem = caller.warnings[0]
    assert problem == NO_ANSWER
    assert 2 <= when <= 2.4


def test_a_move_that_has_not_helped_leaves_time_for_a_slow_link():
    caller = Caller("welcomes", "welcomes")
    assert caller.calls(2) == pytest.approx([3, 10], abs=0.11)
    assert [problem for _, problem in caller.warnings] == [NO_ANSWER]


def test_a_probe_is_refused_only_when_no_daemon_admits_it():
    caller = Caller("refuses", "dead")
    assert (caller.call(), caller.session.refused) == (0, False)
    assert (caller.call(), caller.session.refused) == (1, True)


def test_one_daemon_is_given_its_time():
    assert Caller("paused").calls(2) == [5, 5]
    assert Caller("acknowledges").call() == pytest.approx(10, abs=0.11)


@pytest.mark.parametrize(
    ("endpoints", "error", "text"),
    [
        ([], ValueError, "is empty"),
        (["127.0.0.1:1", 7400], TypeError, "not int"),
        ([None], TypeError, "not NoneType"),
        ({"127.0.0.1:1"}, TypeError, "not set"),
        (("127.0.0.1:1", "nowhere"), ValueError, "'nowhere' is not an endpoint"),
        (["127.0.0.1:1", "a" * 300 + ":1"], ValueError, "too long"),
        ([f"127.0.0.1:{n + 1}" for n in range(65)], ValueError, "at most 64"),
    ],
)
def test_a_bad_list_is_refused(tmp_path, endpoints, error, text):
    with pytest.raises(error, match=text):
        Probe(endpoints, "f", "sent", tmp_path / "probe.key")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["a:1,tcp://b:2", "A:1"], ("tcp://a:1", "tcp://b:2")),
        (["a:1, b:2 ,[::1]:3"], ("tcp://a:1", "tcp://b:2", "tcp://[::1]:3")),
        (["ipc:///x,y,z:1/s"], ("ipc:///x,y,z:1/s",)),
        (["ipc:///x,y,ipc:///z,b:2"], ("ipc:///x,y", "ipc:///z", "tcp://b:2")),
    ],
)
def test_commas_separate_only_endpoints(given, expected):
    assert daemon_endpoints(given) == expected


@pytest.mark.parametrize("text", ["", "a:1,", "a:1,b", "a:1,,b:2", "ipc:///x,udp://b:2"])
def test_a_bad_flag_is_refused(text):
    with pytest.raises(InputError, match="--daemon: "):
        daemon_endpoints([text])


def key(world):
    return str(world.folder / "keys/probe.key")


def test_a_private_folder_is_named_as_ever_for_one_daemon(world):
    rig.configure(world)
    credentials = read_credentials(key(world))

    def folder(*endpoints):
        return Family(endpoints, credentials, Place("f", "sent")).folder

    purpose = f"spool tcp://a:1 {os.stat('/proc/self/ns/net').st_ino} {os.geteuid()}"
    assert credentials.key.secret(purpose)[:8].hex() in folder("tcp://a:1")
    assert folder("tcp://a:1", "tcp://b:1") == folder("tcp://b:1", "tcp://a:1")
    assert folder("tcp://a:1", "tcp://b:1") != folder("tcp://a:1")


class Ways:
    """One daemon behind two relays, of which one is up; a dead address; and a paused one."""

    def __init__(self, world):
        self.world, self.daemon = world, rig.start(world, rig.flow(deadline=PATIENCE))
        self.relays = rig.link(world), rig.link(world, up=False)
        paused = socket.create_server(("127.0.0.1", 0))
        world.closers.append(paused.close)
        self.useless = [world.endpoint(), f"tcp://127.0.0.1:{paused.getsockname()[1]}"]
        self.endpoints = [self.relays[0].endpoint, *self.useless, self.relays[1].endpoint]

    def switch(self):
        for relay in self.relays:
            relay.up = not relay.up

    def sent(self, count):
        self.daemon.wait("report", lambda report: report["totals"]["sent"] >= count)

    def carry(self, application):
        """It sends 50 messages, and 50 more after a line of input."""
        self.sent(50)
        self.switch()
        print(file=application.stdin, flush=True)
        self.exact(100)
        finishes(application)

    def exact(self, count):
        self.sent(count)
        record(self.world.probe("received"), numbered(count))
        totals = self.daemon.settled(count, count)
        assert totals == dict.fromkeys(["sent", "received", "delivered"], count)


@pytest.fixture
def ways(world):
    return Ways(world)


def probe_of(world, endpoints):
    probe = Probe(endpoints, "f", "sent", key(world))
    world.closers.append(lambda: probe.close(0))
    return probe


def test_a_probe_is_exact_across_switches(world, ways):
    probe = probe_of(world, ways.endpoints * 2)
    for start in range(0, 300, 100):
        rig.flushed(record(probe, numbered(50, start)))
        record(probe, numbered(50, start + 50))
        ways.switch()
    ways.exact(300)


def test_every_probe_finds_the_one_daemon_without_a_warning(world, ways, caplog):
    probes = [probe_of(world, (*ways.useless, world.probes)) for _ in range(8)]
    rig.flushed(*(record(probe, numbered(1, n)) for n, probe in enumerate(probes)))
    ways.exact(8)
    assert not caplog.records


def test_a_name_that_gets_no_answer_holds_up_no_other(world, ways, monkeypatch):
    over, real = threading.Event(), _socket.getaddrinfo
    world.closers.append(over.set)

    def look_up(host, *rest):
        if host == b"slow.invalid":
            over.wait()
        if host in (b"slow.invalid", b"gone.invalid"):
            raise socket.gaierror
        return real("127.0.0.1", *rest)

    monkeypatch.setattr(_socket, "getaddrinfo", look_up)
    port = world.probes.rpartition(":")[2]
    endpoints = [f"{name}.invalid:{port}" for name in ("slow", "gone", "good")]
    rig.flushed(*(record(probe_of(world, endpoints), numbered(1, n)) for n in range(8)))
    ways.exact(8)


RECORDS = """
for n in range(100):
    n == 50 and input()
    probe.record(b"message %d" % n, id=str(n))
"""


def test_a_forked_child_has_the_whole_list(world, ways):
    code = f"""
import os, warnings
from auditd import Probe
warnings.filterwarnings("ignore", ".*multi-threaded")
probe = Probe({ways.endpoints!r}, "f", "sent", {key(world)!r})
if os.fork():
    os.wait()
    raise SystemExit
{RECORDS}
os._exit(0)
"""
    ways.carry(world.python(code, **PIPES))


def test_an_agent_takes_repeats_and_commas(world, ways):
    spool, (first, *rest) = world.folder / "spool", ways.endpoints
    words = "--spool", spool, "--daemon", first, "--daemon", ",".join(rest), "--key", key(world)
    agent = Daemon(*words, verb="agent")
    world.closers.append(agent.close)
    assert agent.wait("started")["daemon"] == ways.endpoints
    code = f"from auditd import Probe\nprobe = Probe(flow='f', point='sent', spool={str(spool)!r})"
    application = world.python(code + RECORDS, **PIPES)
    ways.carry(application)
    eventually(lambda: not os.listdir(spool), "the ring to go")


def test_all_of_an_agents_rings_return_after_an_outage(world):
    rig.configure(world, rig.flow(deadline=PATIENCE))
    (spool := world.folder / "spool").mkdir()
    words = "--spool", spool, "--daemon", f"{world.endpoint()},{world.probes}"
    agent = Daemon(*words, "--key", key(world), verb="agent")
    world.closers.append(agent.close)
    probes = [record(world.probe("sent", spool=spool), numbered(1, n)) for n in range(20)]
    agent.wait("probe_warning", reason=NO_ANSWER)
    daemon = world.start()
    rig.flushed(*probes, record(world.probe("received"), numbered(20)))
    assert daemon.settled(20, 20) == dict(sent=20, received=20, delivered=20)


def test_an_agent_with_one_daemon_logs_a_string(world):
    rig.configure(world)
    words = "--spool", world.folder / "spool", "--daemon", f"{world.probes},{world.probes}"
    agent = Daemon(*words, "--key", key(world), verb="agent")
    world.closers.append(agent.close)
    assert agent.wait("started")["daemon"] == world.probes


def test_exec_takes_a_list(world, ways):
    code = """
push = make("PUSH", "inproc://jobs")
pull = make("PULL", connect=push)
for n in range(100):
    n == 50 and input()
    push.send(b"message %d" % n)
"""
    first, *rest = ways.endpoints
    words = "--daemon", first, "--daemon", ",".join(rest), "--key", key(world), "--send", "f/sent"
    ways.carry(world.process(*COMMAND, "exec", *words, *python(code), **PIPES))
