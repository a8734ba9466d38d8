"""Three NATS servers and three daemons are killed and paused while faulty traffic runs.

CHAOS_FAILOVERS sets how often flows lose their owner, and CHAOS_SEED picks the schedule.
"""

import itertools
import os
import random
import signal
import statistics
import subprocess
import sys
import time
from collections import Counter

import pytest

from tests.cluster.rig import Cluster, paused
from tests.harness import PATIENCE, eventually
from tests.verdicts import journals, rig
from tests.verdicts.chaos import Application

FAILOVERS = int(os.environ.get("CHAOS_FAILOVERS", "2"))
SEED = int(os.environ.get("CHAOS_SEED", "1"))
# For each flow: whether it is by window, and the daemons that its probes know.
FLOWS = {"a": (False, (0, 1, 2)), "b": (True, (0, 1, 2)), "c": (False, (1,))}


class Traffic:
    """A sender, a faulty bus and a receiver, each a process."""

    def __init__(self, cluster, flow):
        self.flow, self.applications = flow, []
        world, (windowed, places) = cluster.world, FLOWS[flow]
        into, out = (f"ipc://{world.folder}/{flow}-{end}" for end in ("in", "out"))

        def start(*words):
            words = sys.executable, "-m", "producers", *words
            return world.process(*words, stdout=subprocess.PIPE)

        for point, words in (
            ("sent", ["sender", "--to", into]),
            ("received", ["receiver", "--from", out]),
        ):
            journal = world.folder / f"{flow}-{point}"
            words += [
                "--flow",
                flow,
                "--journal",
                journal,
                "--key",
                world.folder / "keys/probe.key",
            ]
            words += [word for place in places for word in ("--probe", cluster.endpoint(place))]
            process = start(*words, *["--windowed"] * windowed)
            self.applications.append(Application(point, process, journal))
        self._start = lambda *faults: start("bus", "--in", into, "--out", out, *faults)

    def roll_call(self):
        for application in self.applications:
            eventually(application.journal.exists, "a producer to start")
            application.process.send_signal(signal.SIGUSR1)
            assert application.process.stdout.readline() == b"stored\n"

    def begin(self):
        self.roll_call()
        kinds = "drop", "duplicate", "corrupt", "delay", "reorder"
        self.bus = self._start("--seed", SEED, *(f"--{kind}=0.02" for kind in kinds))

    def end(self):
        """The sender then blocks, and stays to have its windows named."""
        self.bus.terminate()
        self.bus.communicate(timeout=PATIENCE)
        self.roll_call()


def await_reports(cluster, flows, victim, since):
    """Seconds until each of these flows has reported from another daemon."""

    def first(flow):
        reports = (
            r for d in cluster.living if d is not victim for r in d.events("report", flow=flow)
        )
        return min((t for r in reports if (t := rig.unix(r["timestamp"])) > since), default=None)

    return max(eventually(lambda: first(flow), f"{flow} to report", 60) for flow in flows) - since  # noqa: B023


def fail_over(cluster, chance, how, node_how):
    """Returns the time that it took."""
    owners = cluster.await_balance()
    victim, node = chance.choice(list(owners.values())), chance.randrange(3)
    flows = [flow for flow, owner in owners.items() if owner is victim]
    time.sleep(chance.uniform(0, 1))  # the schedule of the chaos itself
    server = cluster.nats.processes[node]
    if node_how is not None:
        server.send_signal(node_how)
    since = time.time()
    if how == signal.SIGSTOP:
        with paused(victim.process):
            took = await_reports(cluster, flows, victim, since)
    else:
        assert victim.end(how) == (-how if how == signal.SIGKILL else 0), victim.errors
        took = await_reports(cluster, flows, victim, since)
        cluster.launch(victim.place)
    if node_how == signal.SIGKILL:
        server.wait()
        cluster.nats.start(node)
    elif node_how is not None:
        server.send_signal(signal.SIGCONT)
    return took


@pytest.mark.timeout(180 + 40 * FAILOVERS)
def test_totals_equal_the_producers_own_record(world):
    settings = "\n".join(
        f'[flows.{name}]\ndeadline = 3\nid = "json:id"\nmax_named = 10000\n'
        f"windowed = {str(windowed).lower()}\npoints = {{sent = {{}}, received = {{}}}}"
        for name, (windowed, _) in FLOWS.items()
    )
    cluster, chance = Cluster(world, settings, nodes=3, interval="500ms"), random.Random(SEED)
    for place in range(3):
        cluster.launch(place)
    traffic = [Traffic(cluster, flow) for flow in FLOWS]
    cluster.await_balance()
    for flow in traffic:
        flow.begin()

    kill, pause, stop = signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM
    upsets = [(pause, kill), (kill, None), (kill, pause), (stop, None), (pause, None), (kill, kill)]
    times = {upset: [] for upset in upsets}
    for upset in itertools.islice(itertools.cycle(upsets), FAILOVERS):
        times[upset].append(fail_over(cluster, chance, *upset))
    for (how, node_how), took in times.items():
        if took:
            what = f"{how.name} of the owner, and {node_how.name if node_how else 'none'} of a node"
            middle = statistics.median(took)
            print(f"{what}: {len(took)} times, median {middle:.1f} s, most {max(took):.1f} s")

    if FAILOVERS >= 10:  # a run that has the machine to itself
        assert max(times[kill, None]) < 10

    cluster.await_balance()
    for flow in traffic:
        flow.end()
    ended = time.time()
    for flow in traffic:
        cluster.report(flow.flow, where=lambda it: rig.unix(it["verified_until"]) > ended)
        truth = journals.Truth(flow.applications, "received")
        assert all(truth.faults.values())
        totals = cluster.settled(truth.totals["sent"], truth.totals["received"], flow.flow)
        assert totals == truth.totals
        stored = rig.findings(world, "--flow", flow.flow)
        for kind, names in truth.faults.items():
            assert Counter(rig.names(it for it in stored if it["kind"] == kind)) == names
            assert cluster.named(kind, flow.flow) == names.keys()
        cluster.check_totals_never_fall(flow.flow)
    assert not [line for daemon in cluster.all for line in daemon.events("state_lost")]
