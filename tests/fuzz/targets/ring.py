"""A position, limits, and a ring's entries. The twins parse them alike, step by step."""

import struct

from auditd import kernel
from auditd.kernel.ring import ring_py as twin
from auditd.kernel.ring.entries import HEADER_SIZE
from tests.fuzz.parts import LEFT_WRONG, Stream, exact, with_checks

WORDS = [struct.pack("<I", LEFT_WRONG), struct.pack("<Q", HEADER_SIZE)]


def check(data):
    stream = Stream(data)
    position, span, limit = stream.unpack("<QQB")
    position %= 2**63  # the reader takes a later one for damage
    rest = with_checks(stream.rest, position)
    sends, twin_sends = {}, {}
    while True:
        parsed = kernel.ring.parse(exact(rest), position, span, limit, sends)
        assert parsed == twin.parse(rest, position, span, limit, twin_sends)
        assert sends == twin_sends
        entries, size, _, _, damaged = parsed
        assert size <= len(rest) and len(entries) <= limit
        if damaged or not size:
            return
        position, rest = position + size, rest[size:]
