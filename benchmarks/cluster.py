"""What a record costs three daemons on three NATS servers, against one daemon with SQLite."""

import json
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from auditd import Probe, keyfile
from benchmarks import rig
from benchmarks.measure import Row, duration
from producers.nats_nodes import NatsNodes

FLOWS = 100
_DAEMONS = 3
# Messages a second, over all flows. Each is two records. The second keeps two cores busy.
_RATES = 10_000, 300_000
_SECONDS = 20
_STEP = 0.05
_ROUNDS = 3


class _Cost(NamedTuple):
    """CPU seconds for each record."""

    daemons: list[float]
    nats: float = 0.0

    @property
    def total(self) -> float:
        return sum(self.daemons)


def _feed(
    daemons: list[rig.Daemon], pids: list[int], rate: int, seconds: float, known: int = 1
) -> _Cost:
    """The probes know the addresses of `known` daemons."""
    endpoints = [daemon.started["probes"] for daemon in daemons[:known]]
    each, steps = round(rate * _STEP / FLOWS), max(1, round(seconds / _STEP))

    def spent() -> list[float]:
        return [*(daemon.cpu() for daemon in daemons), sum(map(rig.cpu_seconds, pids))]

    with ExitStack() as stack:
        probes = [
            stack.enter_context(Probe(endpoints, str(flow), point, daemons[0].key))
            for flow in range(FLOWS)
            for point in ("sent", "received")
        ]
        for probe in probes:
            probe.flush(60)
        before, start = spent(), time.monotonic()
        for step in range(steps):
            burst = rig.messages(step * each, each)
            for probe in probes:
                for message in burst:
                    probe.record(message)
            rig.pace(start, step + 1, 1 / _STEP)
        for probe in probes:
            probe.flush(60)
        *costs, nats = (
            (b - a) / (2 * FLOWS * steps * each) for a, b in zip(before, spent(), strict=True)
        )
    for daemon in daemons:
        daemon.settle(sent := steps * each * len(daemon.flows or range(FLOWS)))
        if daemon.total("delivered") != sent:
            raise RuntimeError("a daemon miscounted")
    return _Cost(costs, nats)


def _alone(rate: int, seconds: float) -> _Cost:
    with rig.daemon(rig.probed(FLOWS, top='state_dir = "state"\n')) as daemon:
        return _feed([daemon], [], rate, seconds)


def _clustered(rate: int, seconds: float, known: int = _DAEMONS) -> _Cost:
    with tempfile.TemporaryDirectory() as name, NatsNodes(Path(name)) as nats, ExitStack() as stack:
        keyfile.generate(folder := Path(name))
        settings = rig.probed(FLOWS, top=f"cluster.nats = {json.dumps(nats.urls)}\n")
        daemons = [stack.enter_context(rig.launched(folder, settings)) for _ in range(_DAEMONS)]
        for daemon in daemons:
            daemon.wait(lambda: 0 <= len(daemon.reports) - FLOWS // _DAEMONS <= 1)  # noqa: B023
        servers = [server.pid for server in nats.processes.values()]
        return _feed(daemons, servers, rate, seconds, known)


def run(scale: float = 1.0) -> Iterator[Row]:
    for rate in _RATES:
        turns = [
            (_alone(rate, _SECONDS * scale), _clustered(rate, _SECONDS * scale))
            for _ in range(_ROUNDS)
        ]
        one, three = (min(costs, key=lambda cost: cost.total) for costs in zip(*turns, strict=True))
        work = f"CPU for each record, over three daemons, at {rate:,} messages a second"
        baseline = f"{duration(one.total)}, one daemon with SQLite"
        yield Row(work, duration(three.total), baseline, three.total / one.total, at_most=2)
        most = max(three.daemons)
        yield Row(
            "the busiest daemon's part",
            duration(most),
            "all three",
            most / three.total,
            at_most=0.45,
        )
        yield Row(
            "three NATS servers, beside that",
            duration(three.nats),
            baseline,
            three.nats / one.total,
        )
    three = _clustered(rate, _SECONDS * scale, known=1)
    work, most = "the same rate, with every probe at one daemon", max(three.daemons)
    yield Row(work, duration(three.total), baseline, three.total / one.total)
    yield Row("the busiest daemon's part", duration(most), "all three", most / three.total)
