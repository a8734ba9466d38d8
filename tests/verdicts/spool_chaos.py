"""The stage of tests/test_chaos_spool.py: workers with spools, an agent, and kills of them all."""

import os
import signal
import subprocess
import time
from functools import partial

from tests.forwarder.rig import spooled
from tests.harness import PATIENCE, eventually
from tests.verdicts.chaos import RATE, SOURCES, Chaos
from tests.verdicts.journals import IN_HAND

# A round kills each worker twice, and the agent and the daemon three times each.
_WORKERS = sum(SOURCES.values())
ROUND = 2 * _WORKERS + 6
# The longest pause between two kills, in seconds. Two cores just keep up with the restarts.
_PAUSE = 0.3
# A worker that was frozen this long works in a burst, and has messages queued when it dies.
_BACKLOG = 0.15
# The seconds that a wrapped call may take, from the journal's note of it.
_CALL = 40e-6
# Each try spins until the worker's next message.
_TRIES = 10


class SpoolChaos(Chaos):
    """Each point has workers in both folders. The daemon reads one, and the agent the other."""

    def __init__(self, world, seed, *, windowed, deadline):
        self.local, self.forwarded = self.spools = world.folder / "local", world.folder / "remote"
        # No probe may be taken for dead merely because its agent is.
        super().__init__(world, seed, windowed=windowed, deadline=deadline, timeout=4 * PATIENCE)
        self._configure(top=f'spool = "{self.local}"')
        for folder in self.spools:
            folder.mkdir()
        self.agents = []
        self.warnings = world.folder / "warnings"

    def launch(self, point, spool=None):
        spool = spool or self.spools[len(self.applications) % 2]
        with self.warnings.open("ab") as warnings:
            super().launch(point, spool, stdout=subprocess.DEVNULL, stderr=warnings)

    def start_agent(self):
        daemon = f"tcp://127.0.0.1:{self._port}"
        words = "--spool", self.forwarded, "--daemon", daemon, "--key", self._key
        self.agents.append(self.world.run(*words, verb="agent"))

    def play_round(self, kills):
        """Kill in a random order, and start each victim again at once, ready or not."""
        turns = [partial(self._replace_worker, place) for place in range(_WORKERS)] * 2
        turns += [partial(self._replace, self.agents, self.start_agent)] * 3
        turns += [partial(self._replace, self.daemons, self.start_daemon)] * 3
        for turn in self.random.sample(turns, kills):
            time.sleep(self.random.uniform(0, _PAUSE))  # the schedule of the chaos itself
            turn()

    def hide_workers(self):
        """Start the agent's workers anew while it is down, until the daemon has judged without."""
        self._await_applications()
        victims = [it for it in self.living if it.spool == self.forwarded]
        for victim in victims:
            self._kill(victim)
        eventually(lambda: not any(self.forwarded.iterdir()), "the agent to finish")

        def start_late():
            for victim in victims:
                self.launch(victim.point, victim.spool)
            self._await_applications()
            self.judged(time.time() + 1)
            self.start_agent()

        self._replace(self.agents, start_late)

    def _replace(self, services, start):
        victim = services[-1]
        assert (victim.end(signal.SIGKILL), victim.errors) == (-signal.SIGKILL, "")
        # Or a long run would use up its descriptors.
        victim.process.stdout.close()
        victim.process.stderr.close()
        start()

    def _replace_worker(self, place):
        victim = sorted(self.living, key=lambda it: (it.point, it.spool))[place]
        aimed, delay = self.random.random() < 0.6, self.random.uniform(0, _CALL)
        if aimed and victim.journal.exists():
            _stop_in_a_call(victim, delay)
        self._kill(victim)
        self.launch(victim.point, victim.spool)

    def _kill(self, victim):
        victim.process.kill()
        assert victim.process.wait(PATIENCE) == -signal.SIGKILL, self.warnings.read_text()
        victim.killed = time.time()

    def end(self):
        """Kill the workers for good, and wait until their rings have been read and removed."""
        for worker in self.living:
            self._kill(worker)
        eventually(lambda: not any(map(spooled, self.spools)), "empty spools")


def _stop_in_a_call(worker, delay):
    """Try to freeze a worker with a message in hand. Left to chance, few kills would find one."""
    os.kill(worker.process.pid, signal.SIGSTOP)
    time.sleep(_BACKLOG)
    with worker.journal.open("rb", buffering=0) as journal:
        for _ in range(_TRIES):
            journal.seek(0, os.SEEK_END)
            os.kill(worker.process.pid, signal.SIGCONT)
            end = time.perf_counter() + 3 / RATE
            while not (news := journal.read(4096)) and time.perf_counter() < end:
                pass
            end = time.perf_counter() + delay
            while time.perf_counter() < end:
                pass
            os.kill(worker.process.pid, signal.SIGSTOP)
            os.waitid(os.P_PID, worker.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            if (lines := (news + journal.read()).splitlines()) and lines[-1].startswith(IN_HAND):
                return
