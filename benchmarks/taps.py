"""What a tapped message costs the daemon."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import cycle

import zmq

from auditd import Key
from auditd.config import Flow
from auditd.kernel.table.records import When
from auditd.ledger import RECEIVED, SENT, Evidence, Ledger
from auditd.protocol.ids import id_reader
from benchmarks import rig
from benchmarks.measure import Row, best_of, duration

_BARE_LOOP = """
import sys, time, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.rcvhwm = 150_000
socket.subscribe(b"")
socket.connect(sys.argv[1])
start = time.process_time()
for _ in range(int(sys.argv[2])):
    socket.recv_multipart()
print(time.process_time() - start)
"""
_BURST = 100
_ROUNDS = 3
_MORE = int(zmq.SNDMORE)
# A routing frame, a topic and the payload. One burst in ten has a topic that is left out.
_FRAMED_FLOW, _FRAMED_POINT = 'id = "json:id"', ', frames = "1:", topics = ["orders", "refunds"]'


def _send(pairs: list[rig.Pair], count: int, rate: float | None, framed: bool) -> None:
    """Each burst goes to both taps of the next flow."""
    start = time.monotonic()
    for done, pair in zip(range(0, count, _BURST), cycle(pairs)):
        rig.pace(start, done, rate)
        burst, topic = rig.messages(done, _BURST), b"orders" if done % 1000 else b"health"
        for source in pair:
            send = source.send
            for message in burst:
                if framed:
                    send(b"route", _MORE)
                    send(topic, _MORE)
                send(message)


def _bare_cost(count: int, *, framed: bool = False) -> float:
    with zmq.Context() as context, context.socket(zmq.XPUB) as source:
        source.sndhwm = 0
        endpoint = f"tcp://127.0.0.1:{source.bind_to_random_port('tcp://127.0.0.1')}"
        command = [sys.executable, "-c", _BARE_LOOP, endpoint, str(2 * count)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            source.recv()
            _send([(source, source)], count, None, framed)
            return float(process.communicate(timeout=rig.PATIENCE)[0]) / (2 * count)


def tap_cost(
    count: int,
    flows: int = 1,
    flow: str = "",
    rate: float | None = None,
    *,
    framed: bool = False,
    released: bool = False,
) -> float:
    """The daemon's CPU seconds for each message that a tap reads."""
    flow, point = (_FRAMED_FLOW, _FRAMED_POINT) if framed else (flow, "")
    audited = count - framed * _BURST * len(range(0, count, 1000))
    with rig.tapped(flows, flow, extra=point, released=released) as (daemon, pairs):
        before = daemon.cpu()
        _send(pairs, count, rate, framed)
        daemon.settle(audited)
        if daemon.total("delivered") != audited:
            raise RuntimeError("the daemon miscounted")
        return (daemon.cpu() - before) / (2 * count)


def _all_faulty(key: Key, batches: list[tuple[list[bytes], list[bytes]]]) -> None:
    ledger = Ledger(key, Flow({}, id="json:id"))
    for pair in batches:
        for side, batch in zip((SENT, RECEIVED), pair, strict=True):
            ledger.add(side, Evidence(*key.digest(batch), batch, raw=True), When(0.0, 0.0, 0.0))
    for coverage in ledger.coverage:
        coverage.horizon = 100.0
    while ledger.judge(100.0):
        pass
    if ledger.report(100.0).counts["corrupted"] != 1000 * len(batches):
        raise RuntimeError("the ledger miscounted")


def run(scale: float = 1.0) -> Iterator[Row]:
    count = max(1, round(7_500 * scale)) * 2 * _BURST
    settings = {'id = "json:id"': None, 'canonical = "json"': None, "ordered = true": 1.5}
    works = [partial(_bare_cost, count), partial(tap_cost, count)]
    works += [partial(work, count // 2, framed=True) for work in (_bare_cost, tap_cost)]
    works += [partial(tap_cost, count, flow=setting) for setting in settings]
    rounds = [[work() for work in works] for _ in range(_ROUNDS)]
    bare, plain, bare_framed, framed, *others = map(min, zip(*rounds, strict=True))
    for work, cost, loop in (
        ("daemon CPU for each tapped 100 B message", plain, bare),
        ("the same for three frames, with `topics`, `frames` and `id`", framed, bare_framed),
    ):
        baseline = f"{duration(loop)}, a bare `recv_multipart()` loop"
        yield Row(work, duration(cost), baseline, cost / loop, at_most=0.4)
    for (setting, most), cost in zip(settings.items(), others, strict=True):
        work, baseline = f"one frame with `{setting}`", f"{duration(plain)} without"
        yield Row(work, duration(cost), baseline, cost / plain, at_most=most)
    read, sample = id_reader("json:id"), rig.messages(0, 10_000)
    (reading,) = best_of(5, lambda: list(map(read, sample)))
    yield Row("reading one id, which only a finding needs", duration(reading / len(sample)))

    rounds = [[tap_cost(count, flows, rate=150_000) for flows in (1, 100)] for _ in range(_ROUNDS)]
    one, hundred = map(min, zip(*rounds, strict=True))
    work = "CPU for each message with 100 flows, at 150,000 a second"
    yield Row(work, duration(hundred), f"{duration(one)} with 1 flow", hundred / one, at_most=1.5)

    sizes, key = [max(1, round(n * scale)) for n in (40, 400)], Key.generate()
    sends = [rig.messages(1000 * n, 1000) for n in range(sizes[1])]
    batches = [
        (batch, [message.upper().replace(b"ID", b"id") for message in batch]) for batch in sends
    ]
    times = best_of(2, *(partial(_all_faulty, key, batches[:n]) for n in sizes))
    few, many = (seconds / (1000 * n) for seconds, n in zip(times, sizes, strict=True))
    work = f"{1000 * sizes[1]:,} messages, all corrupted, time for each"
    yield Row(
        work, duration(many), f"{duration(few)} at {1000 * sizes[0]:,}", many / few, at_most=1.5
    )
