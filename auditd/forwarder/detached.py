"""The agent of a family's private spool. `family.py` starts it, with the folder as descriptor 3."""

import contextlib
import functools
import glob
import importlib
import os
import select
import signal
import time

import msgspec

from auditd.fingerprint import Key
from auditd.forwarder.agent import Agent
from auditd.forwarder.folder import Folder
from auditd.forwarder.forwarder import Problem
from auditd.probe.limits import raise_file_limit
from auditd.probe.spool import files
from auditd.probe.spool.children import AGENT_NAME
from auditd.probe.spool.family import LIFELINE
from auditd.protocol.keyfile import Credentials
from auditd.text import printable

# It waits this long for the next child, so that workers that are recycled need no agent each.
LINGER = 10.0
# With every writer and their parent gone, it tries this long to reach the daemon; and this long
# after a signal.
PATIENCE, LAST_PATIENCE = 60.0, 5.0
# The writer that has started it makes its ring next.
_FIRST_RING = 0.2
# After the command has ended, it keeps the command's standard error for so long, to warn there.
_OUTPUT_KEPT = 1.0
_STILL_TRYING = f"the daemon cannot be reached; the agent goes on trying for {PATIENCE:.0f} s"
_NO_SOCKET = "no socket was recorded: none fits the flags, or libzmq is not linked dynamically"


class _Life:
    def __init__(self, agent: Agent, parent: int) -> None:
        self._agent, self._parent = agent, parent
        self._began = self._needed = self._written = time.monotonic()
        self._signalled = self._had_rings = False
        self._has_output = True
        # With `exec`, it stays for as long as any process of the command does.
        self._lifeline = os.path.join(agent.forwarder.folder.path, LIFELINE)
        self._commanded, self._command_ran = os.path.exists(self._lifeline), self._began
        # A service manager signals all of its processes at once, and the workers end first.
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "_signalled", True))

    def over(self) -> bool:
        now, forwarder = time.monotonic(), self._agent.forwarder
        self._had_rings |= not forwarder.empty
        expects = self._command_runs(now) if self._commanded else self._expects()
        if expects and (self._commanded or not forwarder.empty):
            self._needed = self._written = now
            forwarder.ending = False
            return False
        if not all(ring.writer_gone for ring in forwarder.rings.values()):
            self._needed = self._written = now
            return False
        forwarder.ending = True
        if not forwarder.empty:
            self._needed = now
            silence = now - max(self._written, self._agent.heard * (not self._signalled))
            if silence < (LAST_PATIENCE if self._signalled else PATIENCE):
                return False
            forwarder.give_up()
        # An application that has inherited it, as process 1 does, may be waiting for its children.
        elif now < self._began + _FIRST_RING or (
            now < self._needed + LINGER and expects and os.getppid() != self._parent
        ):
            return False
        try:
            os.rmdir(forwarder.folder.path)
        except FileNotFoundError:
            pass
        except OSError:  # a ring has just come, or else something that is no ring
            return now > self._needed + PATIENCE
        return True

    def _expects(self) -> bool:
        return not self._signalled and _runs(self._parent)

    def _command_runs(self, now: float) -> bool:
        """A process lets go of the lifeline for a moment when it becomes another program."""
        with contextlib.suppress(OSError), open(self._lifeline, "rb") as file:
            if not files.lock(file.fileno()) or _runs(self._parent):
                self._command_ran = now
        if now < self._command_ran + _FIRST_RING:
            return True
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._lifeline)
            if not self._had_rings:
                _say(_NO_SOCKET)
        is_delivered = self._agent.forwarder.empty
        if self._has_output and (is_delivered or now > self._command_ran + _OUTPUT_KEPT):
            if not (is_delivered or self._agent.has_connected):
                _say(_STILL_TRYING)
            os.dup2(1, 2)  # whoever reads the command's output waits for its end
            self._has_output = False
        return False


def _runs(pid: int) -> bool:
    """A process that has ended, and has yet to be reaped, does not."""
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return file.read().rpartition(b")")[2].split()[0] != b"Z"
    except (OSError, IndexError):
        return False


def _say(problem: str) -> None:
    with contextlib.suppress(OSError):
        if select.select([], [2], [], 0)[1]:
            os.write(2, f"bus-auditd: {printable(problem)}\n".encode())


def _report(said: dict[str, float], problem: Problem) -> None:
    """Each kind once a minute."""
    text, now = f"{problem.place}: " * bool(problem.place) + problem.reason, time.monotonic()
    for old in [old for old, when in said.items() if when < now - 60]:
        del said[old]
    if said.setdefault(text, now) == now:
        _say(text)


def _adopt_orphans(path: str) -> None:
    """Take the rings of earlier sessions that were killed whole, agent and all."""
    for other in glob.glob(glob.escape(path.rpartition("-")[0]) + "-*"):
        with contextlib.suppress(OSError), contextlib.ExitStack() as closing:
            closing.callback(os.close, fd := os.open(other, os.O_DIRECTORY | os.O_NOFOLLOW))
            if os.fstat(fd).st_uid != os.geteuid() or not files.lock(fd):
                continue
            names = sorted(os.listdir(other))  # so that a ring comes after its evidence
            starting = {LIFELINE}.issuperset(names) and os.fstat(
                fd
            ).st_mtime > time.time() - PATIENCE
            if starting or any(_locked(f"{other}/{name}") for name in names):
                continue
            for name in names:
                if name == LIFELINE:
                    os.unlink(f"{other}/{name}")
                else:
                    os.rename(f"{other}/{name}", f"{path}/{name}")
            os.rmdir(other)


def _locked(path: str) -> bool:
    with open(path, "rb") as file:
        return not files.lock(file.fileno())


def _become_owner() -> None:
    """Root has started it for a child that is now another user, who may be unable to import."""
    if (folder := os.fstat(3)).st_uid != os.geteuid():
        for module in ("canonical", "sketch"):
            importlib.import_module(f"auditd.fingerprint.{module}")
        os.setgroups([])
        os.setgid(folder.st_gid)
        os.setuid(folder.st_uid)


def main() -> None:
    try:
        orders = tuple[str, str | list[str], int, str, str, bytes, bytes, bytes]
        path, daemons, parent, p, r, *curve = msgspec.msgpack.decode(
            os.read(0, 1 << 16), type=orders
        )
        os.chdir("/")
        raise_file_limit()
        with contextlib.suppress(OSError), open("/proc/self/comm", "w") as name:
            name.write(AGENT_NAME)
        _become_owner()
        _adopt_orphans(path)
        credentials = Credentials(Key(int(p, 16), int(r, 16)), *curve)
        # An application that was started before an upgrade gives one string.
        endpoints = [daemons] if isinstance(daemons, str) else daemons
        agent = Agent(Folder(path, 3), endpoints, credentials, functools.partial(_report, {}))
        agent.run(_Life(agent, parent).over)
    finally:
        # An application that runs as process 1 reaps it, and may read much into an exit code.
        os._exit(0)
