"""A daemon with a spool, read by itself or by an agent, and applications that write to it."""

import subprocess
import sys
import textwrap

from auditd import Probe
from auditd.kernel.ring.entries import HEAD, TAIL
from tests.harness import PATIENCE, Daemon, eventually
from tests.verdicts import rig

PRELUDE = """
import os, signal, sys
from auditd import Probe
def record(numbers, window={window}):
    for n in numbers:
        probe.record(b"message %d" % n, id=str(n), window=window and n // window)
def die():
    os.kill(os.getpid(), signal.SIGKILL)
"""


def spooled(folder):
    """The names in a spool, but for the daemon's own identity file."""
    return [file.name for file in folder.iterdir() if file.suffix != ".id"]


class Site:
    def __init__(
        self, world, *, agent=False, window=None, points="sent = {}, received = {}", top=rig.STATE
    ):
        self.world, self.window, self.by_agent = world, window, agent
        self.folder = world.folder / "spool"
        self.folder.mkdir(exist_ok=True)
        flow = rig.flow(more=f"windowed = {'true' if window else 'false'}", points=points)
        if agent:
            rig.configure(world, flow, top=top)
        else:
            world.file = world.write(f'interval = "100ms"\nspool = "spool"\n{top}\n{flow}')

    def start(self):
        self.daemon = self.world.start()
        if self.by_agent:
            self.start_agent()
        return self.daemon

    def start_agent(self):
        key = self.world.folder / "keys/probe.key"
        words = "--spool", self.folder, "--daemon", self.world.probes, "--key", key
        self.agent = Daemon(*words, verb="agent")
        self.world.closers.append(self.agent.close)
        self.agent.wait("started")

    def probe(self, point, **options):
        probe = Probe(point=point, **{"flow": "f", "spool": self.folder, **options})
        self.world.closers.append(lambda: probe.close(0))
        return probe

    def application(self, point, code, arguments="", **options):
        """A process that runs some code with a `probe`, and with `record` and `die`."""
        make = (
            f"probe = Probe(flow='f', point={point!r}, spool={str(self.folder)!r}, {arguments})\n"
        )
        text = PRELUDE.format(window=self.window) + make + textwrap.dedent(code)
        pipes = dict(
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        return self.world.process(sys.executable, "-c", text, **pipes, **options)

    def run(self, point, code, arguments=""):
        """The same, to its end."""
        process = self.application(point, code, arguments)
        process.wait(PATIENCE)
        return process

    def rings(self, point):
        return sorted(self.folder.glob(f"f.{point}.*.ring"))

    @staticmethod
    def is_read(ring):
        with open(ring, "rb") as file:
            header = file.read(TAIL + 8)
        return header[HEAD : HEAD + 8] == header[TAIL:]

    def await_no_files(self):
        eventually(lambda: not spooled(self.folder), "the spool to be empty")
