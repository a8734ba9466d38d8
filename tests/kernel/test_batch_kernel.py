"""The C that reads and sorts a batch equals its Python twin."""

import random

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from auditd.kernel.batch import batch_py as twin

kernel = pytest.importorskip("auditd.kernel.batch.batch_c", reason="the C kernel is not built")

FRAMES = st.binary(max_size=3) | st.sampled_from([b"a", b"ab", b"abc"])
MESSAGES = st.lists(FRAMES | st.lists(FRAMES, max_size=4), max_size=8)
BOUNDS = st.none() | st.integers(-5, 5) | st.sampled_from([-(10**30), 10**30])


@pytest.fixture
def pair():
    """Over inproc, a message is in the receiver's queue as soon as it is sent."""
    with zmq.Context() as context, context.socket(zmq.PAIR) as a, context.socket(zmq.PAIR) as b:
        a.bind("inproc://pair")
        b.connect("inproc://pair")
        yield a, b
        a.linger = 0


@pytest.mark.parametrize("seed", range(8))
def test_receiving(pair, seed):
    def reads(module):
        rng, done = random.Random(seed), []
        for _ in range(200):
            sizes = rng.choices([0, 1, 33, 34, 100, 5000], k=rng.choice([1, 1, 2, 5]))
            pair[0].send_multipart([rng.randbytes(size) for size in sizes])
        while not (done and done[-1][-1]):
            limit = rng.choice([0, 100, 10**6])
            most, budget = rng.choice([0, 1, 7, 1000]), min(limit, rng.choice([0, 6000, 10**6]))
            done.append(module.receive(pair[1], most, budget, limit))
        return done

    expected = reads(twin)
    assert sum(len(read[0]) for read in expected) == 200
    assert reads(kernel) == expected


def test_the_kernel_reads_without_pyzmq(pair, monkeypatch):
    monkeypatch.setattr(zmq.Socket, "recv", None)
    pair[0].send_multipart([b"a", b""])
    assert kernel.receive(pair[1], 9, 9, 9) == ([[b"a", b""]], 2, 2, True)


@pytest.mark.parametrize("module", [twin, kernel])
def test_errors_are_pyzmqs(module):
    with zmq.Context() as context:
        with context.socket(zmq.PUB) as socket, pytest.raises(zmq.ZMQError, match="not supported"):
            module.receive(socket, 1, 1, 1)
        with pytest.raises(zmq.ZMQError, match="non-socket"):
            module.receive(socket, 1, 1, 1)


@given(MESSAGES, BOUNDS, BOUNDS)
def test_cutting(messages, start, stop):
    assert kernel.cut(messages, start, stop) == twin.cut(messages, start, stop)
    assert kernel.listed_frames([*messages, None]) == twin.listed_frames([*messages, None])


@given(MESSAGES, st.lists(FRAMES, max_size=3).map(tuple))
def test_picking(messages, prefixes):
    assert kernel.pick(messages, prefixes) == twin.pick(messages, prefixes)


@given(st.binary(max_size=8), st.sampled_from([1, 4, 16]))
def test_keeping(picked, width):
    column = bytes(range(width * len(picked)))
    assert kernel.keep(column, width, picked) == twin.keep(column, width, picked)
    for module in (kernel, twin):
        with pytest.raises(ValueError, match="differ in length"):
            module.keep(column + b"!", width, picked)
