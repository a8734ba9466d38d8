"""The C field kernel equals its Python twin."""

import array
import ctypes
import mmap
import random
import sys
import threading
from pathlib import Path

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from auditd.fingerprint.primes import is_prime
from auditd.kernel.field import field_py as twin
from auditd.kernel.residues import pack

kernel = pytest.importorskip("auditd.kernel.field.field_c", reason="the C kernel is not built")


def prime_below(n):
    return next(p for p in range(n - 1, 2, -2) if is_prime(p))


PRIMES = [prime_below(2**bits) for bits in range(2, 128)]


def fields(p, r=1):
    """The twin, and each path that this processor has."""
    return twin.Field(p, r), *(kernel.Field(p, r, simd) for simd in range(3))


def agree(values):
    first, *others = values
    return all(other == first for other in others)


@pytest.mark.parametrize("p", [3, 65521, PRIMES[62], PRIMES[63], PRIMES[-1]])
def test_every_length_and_alignment(p):
    every = fields(p)
    # All ones is the worst case for carries.
    for data in (random.Random(p).randbytes(3200), b"\xff" * 3200):
        for length in range(3150):
            view = memoryview(data)[length % 33 :][:length]
            assert agree((f.residue(view), f.reduce(view)) for f in every)


@pytest.mark.parametrize("p", [3, 65521, PRIMES[62], PRIMES[-1]])
def test_lengths_around_the_ends_of_stripes(p):
    every, stripe = fields(p), 52 * 256
    for data in (random.Random(p).randbytes(3 * stripe + 70), b"\xff" * (3 * stripe + 70)):
        for length in (n * stripe + off for n in (1, 2, 3) for off in range(-70, 70)):
            assert agree(f.residue([b"head", data[:length]]) for f in every)


def test_nothing_beyond_a_frame_is_read():
    """The frame ends where its mapping does, and the next page may not be touched."""
    with mmap.mmap(-1, 5 * mmap.PAGESIZE) as pages:
        end = 4 * mmap.PAGESIZE
        guard = ctypes.addressof(ctypes.c_char.from_buffer(pages, end))
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(guard), mmap.PAGESIZE, 0) == 0
        every = fields(PRIMES[-1])
        for length in range(1000, 1200):
            with memoryview(pages)[end - length : end] as frame:
                assert agree(f.residue(frame) for f in every)


def test_the_best_path_that_the_processor_has_is_chosen():
    cpuinfo = Path("/proc/cpuinfo")
    if not cpuinfo.exists():
        pytest.skip("the processor's features are not listed")
    flags = set(cpuinfo.read_text().split())
    avx2 = "c-avx2" if "avx2" in flags else "c"
    best = "c-ifma" if {"avx512ifma", "avx512vbmi", "avx512bw"} <= flags else avx2
    assert [f.kernel for f in fields(7)] == ["python", "c", avx2, best]


def test_every_prime_size():
    data = random.Random(0).randbytes(140_000)
    batch = [b"", data[:100], b"\xff" * 2048, [data[:1500], b"", data[:7]], data]
    for p in PRIMES:
        assert agree(f.digest(batch) for f in fields(p))


@given(st.sampled_from(PRIMES), st.lists(st.integers(0, 2500), max_size=6), st.integers())
def test_frame_splits(p, lengths, seed):
    frames = [random.Random(seed).randbytes(length) for length in lengths]
    assert agree(f.residue(frames) for f in fields(p))


def test_buffer_types():
    data = bytes(range(128)) * 4
    doubled = bytes(byte for byte in data for _ in range(2))
    forms = [
        bytearray(data),
        data.decode(),
        array.array("I", data),
        memoryview(data).cast("B", (8, 64)),
        memoryview(doubled)[::2],
        zmq.Frame(data),
        (data,),
    ]
    every = fields(PRIMES[-1])
    assert {f.residue(form) for f in every for form in forms} == {every[0].residue(data)}


@given(
    st.sampled_from([3, 5, 7, 251, *PRIMES[-2:]]),
    st.integers(0),
    st.lists(st.tuples(st.booleans(), st.booleans(), st.binary(max_size=20))),
)
def test_products(p, r, steps):
    states = []
    for module in (twin, kernel):
        field = module.Field(p, r % p)
        product = module.Product(field)
        for divide, packed, message in steps:
            if packed:
                apply = product.remove_residues if divide else product.add_residues
                apply(field.digest([b"x", *(message[n:] for n in range(2 * len(message)))])[0])
            else:
                (product.remove if divide else product.add)(message)
        product._merge(2, p - 1, 5, -1)
        states.append(product._state())
    assert agree(states)


@pytest.mark.parametrize("module", [twin, kernel])
@pytest.mark.parametrize("packed", [b"short", pack([1, 7])])
def test_bad_residues_change_nothing(module, packed):
    product = module.Product(module.Field(7, 1))
    with pytest.raises(ValueError, match="residues"):
        product.add_residues(packed)
    assert product._state() == (1, 1, 0, 0)


def test_a_large_buffer_is_read_in_place_with_the_gil_released():
    field, buffer = kernel.Field(PRIMES[-1], 1), bytearray(8 << 20)
    pinned = threading.Event()

    def read():
        for _ in range(2000):
            if not pinned.is_set():
                field.residue(buffer)

    # With no forced switches, this thread runs only while the other has let the GIL go.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        reader = threading.Thread(target=read)
        reader.start()
        with pytest.raises(BufferError):
            buffer.append(0)
    finally:
        pinned.set()
        sys.setswitchinterval(interval)
    reader.join()
