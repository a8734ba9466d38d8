"""The real daemon as a process whose CPU time and memory can be read. It needs Linux's /proc."""

import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import zmq

from auditd import keyfile

Line = dict[str, Any]
SIZE = 100
PATIENCE = 300
STORED = 'interval = "1s"\nstate_dir = "state"\n'
# `make bench` installs it there.
_RELEASE = Path(sys.prefix, "releases/at_d1e2077")


def messages(start: int, count: int) -> list[bytes]:
    """Distinct JSON messages of SIZE bytes."""
    pattern = b'{"id":"%012d","body":"' + b"x" * (SIZE - 31) + b'"}'
    return [pattern % n for n in range(start, start + count)]


def cpu_seconds(pid: int) -> float:
    """User and system time of all of a process's threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Daemon:
    def __init__(self, process: "subprocess.Popen[bytes]", folder: Path) -> None:
        self.key = folder / "probe.key"
        self.reports: dict[tuple[str, str], Line] = {}
        self.findings: list[Line] = []
        self.flows: set[str] = set()  # in a cluster
        self._process, self._folder = process, folder
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()
        self.started = self._next()

    def _read(self) -> None:
        for line in self._process.stdout or ():
            self._lines.put(line)
        self._lines.put(b"")

    def _next(self) -> Line:
        if not (raw := self._lines.get(timeout=PATIENCE)):
            raise RuntimeError("the daemon has ended")
        line: Line = json.loads(raw)
        if line["event"] == "report":
            self.reports[line["flow"], line["point"]] = line
        elif line["event"] == "flow_taken":
            self.flows.add(line["flow"])
        elif line["event"] in ("flow_released", "flow_lost"):
            self.flows.discard(line["flow"])
            self.reports = {at: it for at, it in self.reports.items() if at[0] != line["flow"]}
        elif line["event"] == "finding":
            self.findings.append(line)
        return line

    def wait_ready(self) -> None:
        while self._next()["event"] != "ready":
            pass

    def wait(self, done: Callable[[], bool]) -> None:
        end = time.monotonic() + PATIENCE
        while not (self._lines.empty() and done()):
            if time.monotonic() > end:
                raise TimeoutError(f"the daemon did not get there: {[*self.reports.values()][:1]}")
            self._next()

    def total(self, count: str) -> int:
        return sum(report["totals"][count] for report in self.reports.values())

    def settled(self, sent: int) -> bool:
        return self.total("sent") >= sent and not any(r["in_flight"] for r in self.reports.values())

    def settle(self, sent: int) -> None:
        self.wait(lambda: self.settled(sent))

    def cpu(self) -> float:
        return cpu_seconds(self._process.pid)

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def written(self) -> int:
        """Bytes that it has sent to the disk."""
        counters = Path(f"/proc/{self._process.pid}/io").read_text()
        return int(counters.partition("\nwrite_bytes:")[2].split()[0])

    def longest_pause(self) -> float:
        """Of one that is `timed`."""
        return float((self._folder / "pause").read_text())


@contextmanager
def compiled(name: str) -> Iterator[str]:
    """One of the C programs in this folder."""
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name(f"{name}.c"), f"{folder}/{name}"
        subprocess.run(["cc", "-O2", "-o", program, source, "-lzmq"], check=True)
        yield program


@contextmanager
def daemon(settings: str, *, released: bool = False, timed: bool = False) -> Iterator[Daemon]:
    if released and not (_RELEASE / "auditd").exists():
        raise RuntimeError(f"the release is not in {_RELEASE}; run `make bench` in a git clone")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        keyfile.generate(folder)
        with launched(folder, settings, released=released, timed=timed) as running:
            running.wait_ready()
            yield running


@contextmanager
def launched(
    folder: Path, settings: str, *, released: bool = False, timed: bool = False
) -> Iterator[Daemon]:
    """In a folder that has the keys."""
    (folder / "audit.toml").write_text(settings)
    module = ["benchmarks.timed", f"{folder}/pause"] if timed else ["auditd"]
    command = [sys.executable, "-m", *module, "run", "--config", f"{folder}/audit.toml"]
    where = _RELEASE if released else None  # `-m` looks there first
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=where) as process:
        try:
            yield Daemon(process, folder)
        finally:
            process.kill()


Pair = tuple["zmq.Socket[bytes]", "zmq.Socket[bytes]"]


@contextmanager
def tapped(
    flows: int = 1,
    flow: str = "",
    socket: str = "sub",
    hwm: int = 0,
    extra: str = "",
    *,
    top: str = 'interval = "1s"\n',
    released: bool = False,
    timed: bool = False,
) -> Iterator[tuple[Daemon, list[Pair]]]:
    """A daemon, and for each flow the sockets that feed its two taps over loopback TCP."""
    context = zmq.Context()
    pairs, settings = [], top
    try:
        for number in range(flows):
            kind = zmq.PUB if socket == "sub" else zmq.PUSH
            pairs.append((context.socket(kind), context.socket(kind)))
            settings += f"[flows.{number}]\n{flow}\n"
            for point, source in zip(("sent", "received"), pairs[-1], strict=True):
                source.sndhwm = hwm
                endpoint = f"127.0.0.1:{source.bind_to_random_port('tcp://127.0.0.1')}"
                tap = f'connect = "{endpoint}", socket = "{socket}"{extra}'
                settings += f"points.{point} = {{{tap}}}\n"
        with daemon(settings, released=released, timed=timed) as running:
            yield running, pairs
    finally:
        context.destroy(linger=0)


def probed(flows: int = 1, flow: str = "", sources: int = 1, top: str = STORED) -> str:
    """Settings for flows of probes, by default with state on."""
    settings = top
    settings += 'probes = {bind = "tcp://127.0.0.1:*", key = "daemon.key"}\n'
    points = f"points = {{sent.sources = {sources}, received.sources = {sources}}}"
    return settings + "".join(f"[flows.{n}]\n{flow}\n{points}\n" for n in range(flows))


def pace(start: float, done: int, rate: float | None) -> None:
    """Wait until `done` messages are due."""
    if rate is not None and (early := start + done / rate - time.monotonic()) > 0:
        time.sleep(early)
