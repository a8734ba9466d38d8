"""What the tests of verdicts share: settings, applications, and a bus with a record of its own."""

import json
import signal
import socket
import subprocess
import sys
import threading
import time
from datetime import datetime

from auditd import Probe, keyfile
from tests.harness import PATIENCE, cli, eventually, nonzero, record
from tests.verdicts.link import Link

STATE = 'state_dir = "state"'
RATE = 100

_WORKER = """
import sys
sys.path[:0] = sys.argv[5:]
import json, auditd
probe = auditd.Probe(*sys.argv[1:5])
print(auditd.__file__, flush=True)
for line in sys.stdin:
    call, *arguments = json.loads(line)
    result = getattr(probe, call)(*arguments)
    if call != "record":
        print(result, flush=True)
"""


def flow(name="f", more="", deadline=1, points="sent = {}, received = {}"):
    return f"[flows.{name}]\ndeadline = {deadline}\nmax_named = 1000\n{more}\npoints = {{{points}}}"


def configure(world, *flows, top=STATE, timeout=PATIENCE * 2, interval="100ms"):
    """Write settings for `world.start`, or for a reload."""
    if not hasattr(world, "probes"):
        world.probes = world.endpoint()
        keyfile.generate(world.folder / "keys")
    head = f"""interval = "{interval}"\n{top}
        [probes]\nbind = "{world.probes}"\nkey = "keys/daemon.key"\ntimeout = {timeout}"""
    world.file = world.write("\n".join([head, *(flows or [flow()])]))


def start(world, *flows, **settings):
    configure(world, *flows, **settings)
    return world.start()


def reload(daemon):
    since = len(daemon.lines)
    daemon.signal(signal.SIGHUP)
    daemon.wait("reloaded", since=since)


def link(world, up=True):
    made = Link(int(world.probes.rpartition(":")[2]), up)
    world.closers.append(made.close)
    return made


def probe_behind(world, relay, point, flow="f"):
    probe = Probe(relay.endpoint, flow, point, world.folder / "keys/probe.key")
    world.closers.append(lambda: probe.close(0))
    return probe


def flushed(*probes):
    """Once this returns, the daemon has met these probes and has stored all that they had."""
    for probe in probes:
        assert probe.flush(PATIENCE)
    return probes


def pair(world, flow="f"):
    return flushed(world.probe("sent", flow), world.probe("received", flow))


class Worker:
    """An application in a process of its own, with the calls of a probe.

    `home` is the folder that it takes the package from.
    """

    def __init__(self, world, point, *, endpoint=None, key="keys/probe.key", home=None):
        words = [endpoint or world.probes, "f", point, world.folder / key, *filter(None, [home])]
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.process = world.process(sys.executable, "-c", _WORKER, *words, **pipes)
        self.name = probe_name(self.process.pid)
        package = self.process.stdout.readline()
        # An editable install would answer if the folder did not.
        assert package.startswith(f"{home}/auditd/" if home else "/"), package

    def _call(self, *words):
        print(json.dumps(words), file=self.process.stdin, flush=True)

    def record(self, message, id=None, window=None):
        self._call("record", message.decode(), id, window)

    def flush(self, timeout):
        self._call("flush", timeout)
        return self.process.stdout.readline() == "True\n"

    def close(self, timeout):
        self._call("close", timeout)
        return self.process.stdout.readline() == "True\n"

    def kill(self):
        self.process.kill()
        self.process.wait(PATIENCE)


def probe_name(pid):
    return f"{socket.gethostname()}:{pid}"


def through(*probes, window=None):
    """An end of a `Bus` where these probes take turns to record."""
    return lambda n: record(probes[n % len(probes)], [b"message %d" % n], window)


class Bus:
    """Passes numbers from `send` to each of `receivers` on a thread, and notes what it did."""

    def __init__(self, world, send, *receivers, drops=lambda n: False):
        self.drops = drops
        self.sent = []  # the Unix time of each
        self.dropped = []
        self._ends = send, receivers
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()
        world.closers.append(self.stop)

    def _run(self):
        send, receivers = self._ends
        # It never catches up after a stall, so a busy machine makes no bursts.
        while not self._stop.wait(1 / RATE):
            n = len(self.sent)
            send(n)
            if self.drops(n):
                self.dropped.append(n)
            else:
                for receive in receivers:
                    receive(n)
            self.sent.append(time.time())

    def carry(self, count):
        """Wait until this many more have been sent."""
        goal = len(self.sent) + count
        eventually(lambda: len(self.sent) >= goal, "the bus")

    def drop(self, count):
        """Drop this many in a row, and wait until that is done."""
        goal = len(self.dropped) + count
        self.drops = lambda _: len(self.dropped) < goal
        eventually(lambda: len(self.dropped) == goal, "the drops")

    def stop(self):
        self._stop.set()
        self._thread.join()

    @property
    def totals(self):
        """What an auditor that saw everything would count."""
        sent, lost = len(self.sent), len(self.dropped)
        return nonzero(dict(sent=sent, received=sent - lost, delivered=sent - lost, lost=lost))

    def settled(self, daemon, **fields):
        """Stop, and give the daemon's totals once it has judged everything."""
        self.stop()
        return daemon.settled(self.totals["sent"], self.totals["received"], **fields)


def a_tenth(n):
    return n % 10 == 9


def ids(numbers):
    """In the order of `Daemon.named`."""
    return sorted(map(str, numbers))


def names(lines):
    """The ids in some findings or `resolved` lines, one for each copy."""
    return sorted(m["id"] for line in lines for m in line["messages"] for _ in range(m["copies"]))


def unix(date):
    return datetime.fromisoformat(date).timestamp()


def report_after(daemon, moment, **fields):
    """The first report from this Unix time on. `next` may give one that was already on its way."""
    return daemon.wait("report", lambda report: unix(report["timestamp"]) > moment, **fields)


def listing(world, *flags):
    result = cli("findings", "--config", world.file, *flags)
    assert result.returncode == 0, result.stderr
    return result.stdout


def findings(world, *flags):
    return [json.loads(line) for line in listing(world, "--json", *flags).splitlines()]
