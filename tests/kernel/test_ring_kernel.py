"""The C ring equals its Python twin, and neither can be brought down by its file."""

import os
import struct
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd.kernel.ring import entries as layout
from auditd.kernel.ring import ring_py as twin

kernel = pytest.importorskip("auditd.kernel.ring.ring_c", reason="the C kernel is not built")

REGION, FOREVER = 16384, 2**62
frames = st.binary(max_size=40) | st.integers(0, 9000).map(bytes)
messages = frames | st.lists(frames, max_size=3)
ids = st.none() | st.text(max_size=5) | st.sampled_from(["\ud800", "x" * 1024, "x" * 1025])
windows = st.none() | st.sampled_from([0, -1, 2**63 - 1, -(2**63)])
calls = st.one_of(
    st.tuples(st.just("append"), st.integers(1, 6), messages, ids, windows),
    st.tuples(st.just("append"), st.just(1), frames, st.none(), st.none()),
    st.tuples(st.just("end"), st.integers(7, 9)),
    st.tuples(st.sampled_from(["read", "read", "grow"])),
)


class Ring:
    """A writer, and a reader that uses the same module."""

    def __init__(self, module):
        self.module, self.writer, self.fd = module, module.Writer(), os.memfd_create("ring")
        os.ftruncate(self.fd, layout.HEADER_SIZE)
        self.writer.attach(self.fd)
        self.writer.renew(FOREVER)
        self.tail, self.open, self.sends, self.seen = layout.HEADER_SIZE, [], {}, []
        self.grow()

    def grow(self):
        self.read()
        if self.writer.regions < layout.MAX_REGIONS:
            self.offset, self.start = self.writer.file_size, self.writer.head
            os.ftruncate(self.fd, self.offset + REGION)
            self.writer.add_region(self.fd, REGION)

    def append(self, kind, *message):
        position = self.writer.append(kind, *message)
        self.seen.append(position)
        if position and kind >= layout.SENDING:
            self.open.append(position)

    def end(self, kind):
        if self.open:
            before = self.writer.head
            self.writer.end_send(kind, self.open.pop(0))
            assert self.writer.head == before + layout.OUTCOME_SIZE  # however full it is

    def read(self):
        if size := self.writer.head - self.tail:
            at = (self.tail - self.start) % REGION
            data = (2 * os.pread(self.fd, REGION, self.offset))[at : at + size]
            found, used, _, _, damaged = self.module.parse(
                data, self.tail, FOREVER, 9999, self.sends
            )
            assert (used, damaged) == (size, False)
            self.seen.append(found)
            self.tail += size
            os.pwrite(self.fd, struct.pack("<QQ", self.tail, 2**64 - 1 - self.tail), layout.TAIL)


def play(module, steps):
    ring = Ring(module)
    try:
        for name, *arguments in [*steps, ("read",)]:
            getattr(ring, name)(*arguments)
        still_open = {at: (*send[:3], send[3][1]) for at, send in ring.sends.items()}
        return ring.seen, still_open, os.pread(ring.fd, layout.HEADER_SIZE, 0)
    finally:
        ring.writer.detach()
        os.close(ring.fd)


@given(st.lists(calls, min_size=10, max_size=60))
def test_any_calls(steps):
    assert play(kernel, steps) == play(twin, steps)


@st.composite
def rings(draw):
    """Entries, some with a byte changed, and of those some with a check that fits all the same."""
    data = b""
    for _ in range(draw(st.integers(1, 6))):
        position = layout.HEADER_SIZE + len(data)
        window = draw(windows | st.just(layout.HEADER_SIZE))
        parts = draw(st.binary(max_size=9) | st.lists(st.binary(max_size=9), max_size=2))
        id = draw(st.none() | st.binary(max_size=4))
        time, kind = draw(st.integers(0, 20)), draw(st.integers(1, 8))
        entry = bytearray(twin.encode(position, time, kind, parts, id, window))
        if draw(st.integers(0, 3)) == 0:
            entry[draw(st.integers(0, len(entry) - 1))] = draw(st.integers(0, 255))
            if draw(st.booleans()):
                entry[4:8] = bytes(4)
                words = struct.unpack(f"<{len(entry) // 4}I", entry)
                struct.pack_into("<I", entry, 4, (position + sum(words)) % 2**32)
        data += entry
    return data[: len(data) - draw(st.sampled_from([0, 0, 1, 8, 20]))]


@given(rings(), st.sampled_from([5, FOREVER]), st.sampled_from([2, 99]))
def test_any_bytes_are_parsed_alike(data, span, limit):
    results = [
        (module.parse(data, layout.HEADER_SIZE, span, limit, sends := {}), sends)
        for module in (kernel, twin)
    ]
    assert results[0] == results[1]


@pytest.mark.parametrize("module", [kernel, twin], ids=["c", "python"])
def test_every_changed_byte_and_an_entry_of_an_earlier_lap_are_damage(module):
    entry = twin.encode(layout.HEADER_SIZE, 7, layout.MESSAGE, [b"ab", b"c"], b"id", 3)
    assert module.parse(entry, layout.HEADER_SIZE, 1, 1, {})[0] == [([b"ab", b"c"], "id", 3, 0)]
    assert module.parse(entry, layout.HEADER_SIZE + REGION, 1, 1, {})[4]
    for at in range(len(entry)):
        changed = entry[:at] + bytes([entry[at] ^ 0x10]) + entry[at + 1 :]
        assert module.parse(changed, layout.HEADER_SIZE, 1, 1, {})[:2] == ([], 0)


@pytest.mark.parametrize("module", [kernel, twin], ids=["c", "python"])
@pytest.mark.parametrize("size", [0, layout.HEADER_SIZE])
def test_a_truncated_file_stops_the_ring_and_not_the_process(module, size):
    ring = Ring(module)
    assert ring.writer.record(b"before", None, None)
    os.ftruncate(ring.fd, size)
    assert not ring.writer.record(b"after", None, None) and not ring.writer.usable
    os.close(ring.fd)


FAULTS = """
import faulthandler, mmap, os
from tests.kernel.test_ring_kernel import Ring, kernel
ring = Ring(kernel)
faulthandler.enable()
os.ftruncate(ring.fd, 0)
print(ring.writer.record(b"x", None, None), flush=True)
os.ftruncate(fd := os.memfd_create("its own"), 4096)
own = mmap.mmap(fd, 4096)
os.ftruncate(fd, 0)
own[0] = 1
print("it went on")
"""


def test_the_applications_own_bus_errors_are_still_fatal():
    result = subprocess.run([sys.executable, "-c", FAULTS], capture_output=True, text=True)
    assert result.stdout == "False\n" and result.returncode != 0


@pytest.mark.parametrize("module", [kernel, twin], ids=["c", "python"])
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_forked_child_cannot_write_its_parents_ring(module):
    ring = Ring(module)
    if not (child := os.fork()):
        os._exit(ring.writer.record(b"x", None, None) or ring.writer.usable)
    assert os.waitpid(child, 0)[1] == 0 and ring.writer.record(b"x", None, None)
    os.close(ring.fd)
