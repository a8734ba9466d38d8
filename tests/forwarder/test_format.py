"""The format is as its page says: a writer that knows only the page is audited."""

import fcntl
import json
import os
import struct
import time

from auditd.kernel import ring
from auditd.kernel.ring.ring_py import encode
from tests.forwarder.rig import Site
from tests.harness import eventually
from tests.test_docs import blocks

VECTORS = json.loads(blocks("docs/spool-format.md", "json")[0])


def entry(position, time, kind, frames, id, window):
    body = b"" if window is None else struct.pack("<q", window)
    body += (id or "").encode() + b"".join(struct.pack("<I", len(f)) + f.encode() for f in frames)
    flags = (id is not None) + 2 * (window is not None)
    data = struct.pack("<IIQBBHI", 24 + len(body), 0, time, kind, flags, len(id or ""), len(frames))
    data += body + bytes(-len(body) % 8)
    check = position + sum(word for (word,) in struct.iter_unpack("<I", data))
    return data[:4] + struct.pack("<I", check % 2**32) + data[8:]


def test_the_vectors_follow_from_the_text_and_match_the_code():
    for vector in VECTORS:
        position, time, kind, frames, id, window, expected = vector.values()
        assert entry(position, time, kind, frames, id, window).hex() == expected
        frames = [frame.encode() for frame in frames]
        assert encode(position, time, kind, frames, id and id.encode(), window).hex() == expected
    data = b"".join(bytes.fromhex(vector["bytes"]) for vector in VECTORS)
    assert ring.parse(data, 16384, 9, 9, {})[0] == [b"hello", ([b"ab", b"c"], "17", 5, 0)]


def test_a_writer_from_the_page_alone_wraps_around_and_dies(world):
    site = Site(world)
    daemon, size, head = site.start(), 1000, 16384
    name = f"f.sent.{int(time.time() * 1000):012x}{os.urandom(10).hex()}"
    fd = os.open(site.folder / f"{name}.new", os.O_RDWR | os.O_CREAT)
    fcntl.flock(fd, fcntl.LOCK_EX)
    os.posix_fallocate(fd, 0, head + size)
    os.pwrite(fd, struct.pack("<8sI4xQ", b"BUSAUDIT", 1, time.monotonic_ns()), 0)
    for offset, data in {64: b"f", 320: b"sent", 576: b"other:1"}.items():
        os.pwrite(fd, data, offset)
    os.pwrite(fd, struct.pack("<Q", head), 1024)
    os.pwrite(fd, struct.pack("<QQ", head, size), 1088)
    os.rename(site.folder / f"{name}.new", site.folder / f"{name}.ring")

    def tail():
        return max(16384, struct.unpack("<Q", os.pread(fd, 8, 1280))[0])

    receiver = site.probe("received")
    for n in range(100):
        data = entry(head, time.monotonic_ns(), 1, [f"message {n}"], str(n), None)
        eventually(lambda: head + len(data) - tail() <= size, "room")  # noqa: B023
        for at, byte in enumerate(data):
            os.pwrite(fd, bytes([byte]), 16384 + (head + at - 16384) % size)
        os.pwrite(fd, struct.pack("<Q", head := head + len(data)), 1024)
        if n != 42:
            receiver.record(f"message {n}")
    os.close(fd)
    assert daemon.settled(100, 99) == dict(sent=100, received=99, delivered=99, lost=1)
    assert daemon.named("lost") == ["42"] and daemon.wait("probe_died")["probe"] == "other:1"
