"""The C sketch kernel equals its Python twin."""

import random
import sys
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd.kernel.residues import pack
from auditd.kernel.siphash import siphash
from auditd.kernel.sketch import sketch_py as twin

kernel = pytest.importorskip("auditd.kernel.sketch.sketch_c", reason="the C kernel is not built")

BIG = 2**127 - 1
SECRET = 0xFEDCBA9876543210_0123456789ABCDEF
primes = st.sampled_from([3, 7, 65521, 2**61 - 1, 2**64 + 13, BIG])


def unaligned(data):
    return memoryview(b"." + data)[1:]


def pure_cell(p, x, copies):
    check = copies * siphash(SECRET, x) % 2**64
    return (copies % 2**64 | copies * x % p << 64 | check << 192).to_bytes(32, "little")


def history(module, p, runs):
    peeler, states = module.Peeler(p, SECRET), []
    for run in runs:
        try:
            peeler.extend(unaligned(run))
        except ValueError as error:
            states.append(str(error))
        states.append((peeler.cells, peeler.done, peeler.difference()))
    return states


def test_the_limits_agree():
    assert (kernel.CELL_BYTES, kernel.MAX_CELLS) == (twin.CELL_BYTES, twin.MAX_CELLS)


@given(primes, st.integers(), st.integers(0, 40), st.integers(1, 30))
def test_encoding_merging_and_peeling(p, seed, size, run):
    rng = random.Random(seed)
    pool = [0, p - 1, *(rng.randrange(p) for _ in range(size))]
    added, removed = (unaligned(pack(rng.choices(pool, k=size))) for _ in range(2))
    runs = []
    for start in range(0, 4 * run, run):
        runs.append(kernel.encode(p, SECRET, added, removed, start, start + run))
        assert runs[-1] == twin.encode(p, SECRET, added, removed, start, start + run)
    for subtract in (False, True):
        arguments = (p, unaligned(runs[0]), unaligned(runs[1]), subtract)
        assert kernel.merge(*arguments) == twin.merge(*arguments)
    assert history(kernel, p, runs) == history(twin, p, runs)


def test_distant_cells():
    packed = pack(range(1500))
    arguments = (BIG, SECRET, packed, b"", twin.MAX_CELLS - 20_000, twin.MAX_CELLS)
    cells = kernel.encode(*arguments)
    assert any(cells)
    assert cells == twin.encode(*arguments)


@given(primes, st.integers(0), st.integers(-(2**63), 2**63 - 1) | st.just(-(2**63)))
def test_any_number_of_copies(p, x, copies):
    runs = [pure_cell(p, x % p, copies)]
    states = history(kernel, p, runs)
    assert states == history(twin, p, runs)
    assert states[0][2] == ({x % p: copies} if copies % p else {})


forged = st.tuples(st.integers(0, 2), st.sampled_from([0, 1, -1, 2, 3, 2**63 - 1, -(2**63)]))


@given(
    primes, st.lists(st.lists(forged | st.binary(min_size=31, max_size=32), max_size=6), max_size=4)
)
def test_forged_cells(p, runs):
    runs = [b"".join(c if isinstance(c, bytes) else pure_cell(p, *c) for c in run) for run in runs]
    assert history(kernel, p, runs) == history(twin, p, runs)


def test_a_large_input_is_encoded_with_the_gil_released():
    residues, pinned = bytearray(16 * 50_000), threading.Event()

    def encode():
        for _ in range(500):
            if not pinned.is_set():
                kernel.encode(BIG, SECRET, residues, b"", 0, 100)

    # With no forced switches, this thread runs only while the other has let the GIL go.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        encoder = threading.Thread(target=encode)
        encoder.start()
        with pytest.raises(BufferError):
            residues.extend(bytes(16))
    finally:
        pinned.set()
        sys.setswitchinterval(interval)
    encoder.join()
