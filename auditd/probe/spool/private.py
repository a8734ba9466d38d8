"""A probe's route through its family's private spool, with a thread that keeps an agent on it."""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from typing import Self

from auditd.kernel.native import start_thread
from auditd.probe.spool import files
from auditd.probe.spool.family import Family
from auditd.probe.spool.spooled import Spooled
from auditd.probe.spool.writer import SpoolWriter
from auditd.probe.waiting import block, wait_until
from auditd.protocol import spool

# The thread says this often that the process is running, so verdicts wait for one that is paused.
_PULSE = 0.1
_PULSES_TO_CHECK = 5


class Private(Spooled):
    def __init__(
        self, writer: SpoolWriter, warn: Callable[[str], None], family: Family, parent: int
    ) -> None:
        super().__init__(writer, warn)
        self._family, self._parent = family, parent
        self._closed = False
        self._held: int | None = None

    @classmethod
    def open(
        cls,
        family: Family,
        make_writer: Callable[[str], SpoolWriter],
        warn: Callable[[str], None],
        parent: int,
    ) -> Self | None:
        """None if there can be no ring or no agent here."""
        folder = family.folder
        for _ in range(3):  # an agent that is just ending removes the folder
            with contextlib.suppress(OSError):
                # Also before the ring, as the interpreter may stop this thread at any point.
                family.ensure_agent(folder, parent)
                if (writer := make_writer(folder)).open_quietly():
                    route = cls(writer, warn, family, parent)
                    route._ensure_agent()
                    route._start()
                    return route
        with contextlib.suppress(OSError):
            os.rmdir(folder)
        return None

    def _start(self) -> None:
        if not sys.is_finalizing():
            with contextlib.suppress(RuntimeError):  # it is about to, or has too many threads
                start_thread(self._keep, ())

    def _ensure_agent(self) -> None:
        with contextlib.suppress(OSError):
            self._family.ensure_agent(self.writer.folder, self._parent)

    def _pulse(self) -> bool:
        self.writer.store(spool.PULSE, time.monotonic_ns())
        return self._closed

    def _keep(self) -> None:
        while True:
            for _ in range(_PULSES_TO_CHECK):
                if self._pulse():
                    return
                block(_PULSE)
            self._ensure_agent()
            self.writer.look_after()
            if self._family.agents_fail:
                try:
                    self._forward()
                except (OSError, ImportError) as error:
                    self._warn(f"nothing can forward its evidence: {error}")

    def _forward(self) -> None:
        from auditd.forwarder.agent import Agent
        from auditd.forwarder.folder import Folder

        family, path = self._family, self.writer.folder
        with files.no_forks:
            if (folder := family.vacant(path)) is not None:
                if not files.lock(folder):
                    return os.close(folder)
                self._held = folder
        if self._held is not None:
            self._warn("no agent process would start, so a thread forwards its evidence")
            agent = Agent(Folder(path, self._held), family.endpoints, family.credentials, _ignore)
            try:
                agent.run(lambda: self._pulse() and agent.forwarder.empty)
            finally:
                with files.no_forks:
                    with contextlib.suppress(OSError):
                        os.rmdir(path)
                    self._held = None
                    agent.forwarder.close()

    def await_leaving(self, timeout: float, *, alone: bool) -> bool:
        end, stored = time.monotonic() + timeout, super().await_leaving(timeout, alone=alone)
        if self._held is not None:  # its goodbye must leave before the thread ends
            self.close()
            wait_until(lambda: self._held is None, min(1.0, end - time.monotonic()), alone=alone)
        return stored

    def close(self) -> None:
        self._closed = True
        super().close()

    def disown(self) -> None:
        super().disown()
        if self._held is not None:
            os.close(self._held)


def _ignore(_: object) -> None:
    """Each writer logs its own problems."""
