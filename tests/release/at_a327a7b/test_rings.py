"""Writers, agents and daemons of the release and of the checkout share rings.

A ring's times mean nothing after a reboot, so none is kept as a fixture. The release writes them
while the test runs.
"""

import itertools
import signal
import subprocess

import pytest

from tests.forwarder.rig import Site, spooled
from tests.harness import PATIENCE, eventually
from tests.release.releases import ROOT, SECOND, command, python
from tests.verdicts import rig

pytestmark = SECOND.needed
HOMES = {"old": SECOND.home, "new": ROOT}
by_message_and_window = pytest.mark.parametrize("window", [None, 100], ids=["message", "window"])

# It runs each line of its input, and answers once that is in the ring.
WRITER = """
from auditd import Probe
probe = Probe(flow="f", point=sys.argv[1], spool=sys.argv[2])
window = eval(sys.argv[3])
def enter(call, numbers, text="message %d"):
    for n in numbers:
        call((text % n).encode(), id=str(n), window=window and n // window)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""
# Between them, these make every kind of finding that a pair without `ordered` can have.
SENDS = "enter(probe.record, range(301)); enter(probe.retract, [300])"
RECEIPTS = (
    "enter(probe.record, [*range(4, 300), 250, 777]); enter(probe.record, [2], 'changed %d');"
    "probe.discard(b'message 3', '3', 'dead letter')"
)
NAMED = dict(
    lost=["0", "1"], corrupted=["2"], discarded=["3"], duplicated=["250"], unexpected=["777"]
)
TOTALS = dict(sent=301, received=299, delivered=296, retracted=1)
TOTALS |= {kind: len(ids) for kind, ids in NAMED.items()}


class Machine:
    """A spool, and the processes around it. Each is of the age that the test names."""

    def __init__(self, world, window, *, agent):
        self.world, self.window = world, window
        self.spool = world.folder / "spool"
        self.spool.mkdir()
        world.probes = world.endpoint()
        top = f'interval = "100ms"\n{rig.STATE}\n' + ("" if agent else 'spool = "spool"\n')
        probes = f'[probes]\nbind = "{world.probes}"\nkey = "keys/daemon.key"\ntimeout = 120\n'
        flow = rig.flow(more=f"windowed = {'true' if window else 'false'}", deadline=2)
        world.file = world.write(top + probes + flow)

    def daemon(self, age):
        return self.world.start(command=command(HOMES[age]))

    def agent(self, age):
        key = self.world.folder / "keys/probe.key"
        words = "--spool", self.spool, "--daemon", self.world.probes, "--key", key
        agent = self.world.run(*words, verb="agent", command=command(HOMES[age]))
        agent.wait("started")
        return agent

    def writers(self, sender, receiver):
        """Returns once both have made their rings."""
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.sender, self.receiver = (
            self.world.process(*python(HOMES[age], WRITER), point, self.spool, self.window, **pipes)
            for point, age in (("sent", sender), ("received", receiver))
        )
        self.run("pass", "pass")

    def run(self, at_sender, at_receiver):
        for writer, line in ((self.sender, at_sender), (self.receiver, at_receiver)):
            print(line, file=writer.stdin, flush=True)
        assert self.sender.stdout.readline() == self.receiver.stdout.readline() == "\n"

    def flush(self):
        self.run(*2 * [f"assert probe.flush({PATIENCE})"])

    def kill_writers(self):
        for writer in (self.sender, self.receiver):
            writer.kill()
            writer.wait(PATIENCE)

    def check(self, daemon):
        assert daemon.settled(TOTALS["sent"], TOTALS["received"]) == TOTALS
        lines = rig.findings(self.world)
        kinds = {line["kind"] for line in lines}
        assert {k: rig.names(it for it in lines if it["kind"] == k) for k in kinds} == NAMED
        eventually(lambda: not spooled(self.spool), "the dead writers' files to be removed")


def mixes(*choices):
    """Each combination of these that has something old and something new in it."""
    return [ages for ages in itertools.product(*choices) if {"old", "new"} <= set(ages)]


@by_message_and_window
@pytest.mark.parametrize(("writer", "agent", "daemon"), mixes(HOMES, [*HOMES, "none"], HOMES))
def test_killed_writers_faults_are_counted_and_named(world, keys, writer, agent, daemon, window):
    machine = Machine(world, window, agent=agent != "none")
    running = machine.daemon(daemon)
    if agent != "none":
        machine.agent(agent)
    machine.writers(writer, writer)
    machine.flush()
    machine.run(SENDS, RECEIPTS)
    machine.kill_writers()
    machine.check(running)
    assert {line["point"] for line in running.events("probe_died")} == {"sent", "received"}


@by_message_and_window
@pytest.mark.parametrize("successor", ["new", "old"], ids=["upgrade", "downgrade"])
def test_an_agent_takes_over_what_the_other_had_stored(world, keys, successor, window):
    machine = Machine(world, window, agent=True)
    daemon = machine.daemon("new")
    agent = machine.agent("old" if successor == "new" else "new")
    machine.writers("old", "new")
    machine.flush()
    # With the daemon away, what the agent reads from the rings is left only in its own files.
    assert daemon.end(signal.SIGTERM) == 0
    machine.run(SENDS, RECEIPTS)
    rings = list(machine.spool.glob("*.ring"))
    assert len(rings) == 2
    eventually(lambda: all(map(Site.is_read, rings)), "the agent to empty the rings")
    agent.end(signal.SIGKILL)
    machine.kill_writers()
    machine.agent(successor)
    machine.check(machine.daemon("new"))


@by_message_and_window
def test_a_daemon_takes_over_the_spool_and_state_of_a_released_one(world, keys, window):
    machine = Machine(world, window, agent=False)
    daemon = machine.daemon("old")
    machine.writers("old", "old")
    machine.flush()
    machine.run("enter(probe.record, range(200))", "enter(probe.record, range(4, 200))")
    machine.flush()
    daemon.end(signal.SIGKILL)
    machine.run(SENDS.replace("range(301)", "range(200, 301)"), RECEIPTS.replace("(4,", "(200,"))
    machine.kill_writers()
    machine.check(machine.daemon("new"))
