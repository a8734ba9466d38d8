"""A ring's name and file, and the evidence beside it, as a forwarder finds them.

Whatever they hold, it must come to the ring's end, with batches that the daemon can read.
"""

import math
import os
import struct
import tempfile
from pathlib import Path

import msgspec

from auditd.forwarder.source import RingSource
from auditd.kernel.ring.entries import HEAD, HEADER_SIZE, REGIONS, TAIL
from auditd.protocol import spool, wire
from auditd.protocol.rules import Rules
from tests.fingerprint.keys import KEY
from tests.fuzz.parts import DIVIDER, Stream, sections, with_checks

WORDS = [DIVIDER, spool.MAGIC, b"%2E", struct.pack("<Q", HEADER_SIZE), b"\xff" * 8]

_RULES = [
    Rules(),
    Rules(windowed=True, id="frame:0"),
    Rules(frames=(1, None), canonical="json", filters=((b"b",),), sequence="frame:0|u8"),
]
_ODD = [0, 1, -1, 2**48, 2**63, 2**64 - 1, -(2**63), math.nan, math.inf, -math.inf, -1e300, None]
_ODD += [True, "", "x" * 300, b"", b"\xff" * 32, [], {}, [[bytes(32)] * 2] * 300]
_NOW, _UNIX = 100.0, 1.8e9
_NUMBERS = 64  # bytes of the header that come before its three texts
_LARGEST_REGION = 4096
_LONGEST_NAME = 255 - len(spool.RING)  # that a file system allows
# One step takes in all of a ring this small, and one more can follow damage.
_STEPS = 3


def _edited(packed, edits):
    """MessagePack with odd values in it. Changing its bytes would rarely leave it readable."""

    def places(value):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            if isinstance(value[key], dict | list):
                yield from places(value[key])

    try:
        whole = [msgspec.msgpack.decode(packed)]
        found = list(places(whole))
    except (msgspec.DecodeError, ValueError, RecursionError):
        return packed
    for number, odd in zip(edits[::2], edits[1::2], strict=False):
        holder, key = found[number % len(found)]
        holder[key] = _ODD[odd % len(_ODD)]
    return msgspec.msgpack.encode(whole[0]) if edits else packed


def _ring(header, control, progress, folds, entries):
    """The sections, each at its place and with its checksums right."""
    file = bytearray(HEADER_SIZE)

    def put(offset, data):
        file[offset : offset + len(data)] = data

    put(0, header[:_NUMBERS])
    for number, text in enumerate(header[_NUMBERS:].split(b"/", 2)):
        put(_NUMBERS + 256 * number, text[:256])
    put(HEAD, control[: spool.CONTROL_SIZE])
    unread, noticed = Stream(progress).unpack("<QQ")
    tail = (HEADER_SIZE + unread) % 2**64
    put(TAIL, struct.pack("<3Q", tail, 2**64 - 1 - tail, noticed))
    for box, fold in zip(spool.FOLDS, folds, strict=True):
        put(box.offset, spool.boxed(fold))
    entries = with_checks(entries, tail)
    start, capacity = struct.unpack_from("<QQ", file, REGIONS)
    if len(entries) <= capacity <= _LARGEST_REGION and capacity:  # they may wrap around
        turn, entries = -(tail - start) % capacity, entries.ljust(capacity, b"\0")
        entries = entries[turn:] + entries[:turn]
    return bytes(file) + entries


def _forward(path, place, identity, rules, gone):
    try:
        source = RingSource(path, place, identity, KEY, _NOW, _UNIX, lambda *_: None)
    except spool.Unreadable:
        assert place is None  # with a name, it can say which point is blind
        return
    try:
        drain = source.drain
        drain.seal(_NOW)  # by the stored rules, if there are any
        source.session.dial(_NOW)
        source.session.connected(_NOW)
        source.hear(wire.Welcome(rules, rules.stamp, 0, _NOW, 1.0, 10.0), _NOW)
        for step in range(1, 2 * _STEPS):
            drain.gone = gone or step >= _STEPS
            drain.news()
            drain.seal(now := _NOW + step / 4)
        source.session.tick(now)
        assert drain.state.ended is not None
        for action in source.session.take_actions():
            if isinstance(action, wire.FromProbe):
                assert type(wire.from_probe(wire.encode(action))) is type(action)
    finally:
        source.close()


def check(data):
    first, header, control, progress, older, newer, entries, step, *edits = sections(data, 10)
    folds, step = [older, _edited(newer, edits[0])], _edited(step, edits[1])
    stream = Stream(first)
    rules, gone, cut = stream.pick(_RULES), *stream.unpack("<?H")
    if (named := spool.parse_stem(os.fsdecode(stream.rest[:_LONGEST_NAME]))) is None:
        return
    place, identity = named
    if place is not None:
        assert spool.parse_stem(spool.stem(place, identity)) in (named, (None, identity))
    ring = _ring(header, control, progress, folds, entries)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/ring"
        Path(path + spool.RING).write_bytes(ring[: max(0, len(ring) - cut)])
        Path(path + spool.EVIDENCE).write_bytes(spool.boxed(step))
        _forward(path, place, identity, rules, gone)
