"""Dumps to load, and then calls. The twins answer alike, and can load what they dump."""

import math

from auditd import kernel
from auditd.kernel.residues import split
from auditd.kernel.table import table_py as twin
from auditd.kernel.table.records import CLOSED, COPY, ITEM, NO_TAG, When
from auditd.kernel.table.table_store import pack_record
from tests.fuzz.parts import DIVIDER, Stream, outcome, sections

WORDS = [DIVIDER]

_DETAILS = [None, "0", "é😀", b"whole"]
_ODD_TIMES = [math.nan, math.inf, -math.inf, 3e38, -3e38, -0.0, 1e-45, -1.0]
# Enough copies to make the C grow its pools and its index.
_MANY = 90
# In bytes. More calls would only take time from the dumps.
_CALLS = 100
_ALL = 2**31
_P = 2**127 - 25


def _key(number):
    """One byte stands for a key, so that records and calls often mean the same item."""
    if number < 128:
        return bytes([number]) * 16 + NO_TAG
    old = bytes([number & 63]) * 16 + twin._tag("0")
    return old if number < 192 else old + twin._id_residue("0", _P)


def _time(number):
    return number / 8 if number < 256 - len(_ODD_TIMES) else _ODD_TIMES[number - 256]


def _count(number):
    return number if number < 128 else 2**32 - 256 + number


def _rows(data, width):
    """A byte for each field of a record. Whole fields would rarely be mutated to their edges."""
    return [data[at : at + width].ljust(width, b"\0") for at in range(0, len(data), width)]


def _items(data):
    return b"".join(
        pack_record(ITEM, _key(key), _time(last), _count(sent), _count(received), *rest)
        for key, last, sent, received, *rest in _rows(data, 7)
    )


def _copies(data):
    return b"".join(
        pack_record(COPY, _key(key), *map(_time, times), _count(size), source, side, flags)
        for key, *times, size, source, side, flags in _rows(data, 8)
    )


def _call(stream):
    """Only a dump is untrusted, so these are calls that a ledger could make."""
    choice, side, number, ticks, more = stream.unpack("<B?BbB")
    key, time = _key(number), ticks / 8
    count = _MANY if number == _MANY else more % 4
    residues = b"".join(_key(number + n)[:16] for n in range(count))
    when = When(time, time - [0, 0.5, 4, math.inf][more >> 2 & 3], time)
    columns = bytes(4 * count), [_DETAILS[more >> 4 & 3]] * count, None, bytes([more >> 7]) * count
    calls = [
        ("add", side, residues, *columns, when, choice >> 5 | (more & 64) // 2, number),
        ("oldest", side, time, more),
        ("scan", side, more % 2, time, more),
        ("rewind", side, more % 2),
        ("head", side, key),
        ("facts", key),
        ("write_off", key),
        ("amend", key, side, ticks, bool(more % 2), time),
        ("shed", side, time, more, -number, number),
        ("set_handovers", [time], [time, time + more], time - 3),
        ("set_horizon", time),
        ("recurs_after", time),
        ("dump_open", side, more, repr),
        ("dump_settled", side, more),
        ("use_ids",),
        ("use_prime", _P if side else None),
        ("take_late",),
    ]
    return calls[choice % len(calls)]


def _both(tables, name, *arguments):
    allowed = ValueError if name.startswith(("load", "use_ids")) else ()
    allowed = KeyError if name == "write_off" else allowed
    fast, slow = (outcome(allowed, getattr(table, name), *arguments) for table in tables)
    assert fast == slow, (name, arguments, fast, slow)
    return fast


def _tables(history):
    return [module.Table(history, 0.5, [0.01, 0.1, 1.0]) for module in (kernel.table, twin)]


def _dumps(tables):
    return _both(tables, "dump_open", True, _ALL, repr), _both(tables, "dump_settled", True, _ALL)


def check(data):
    calls, settled, items, copies, closed = sections(data, 5)
    stream = Stream(calls[:_CALLS])
    history, cut = stream.byte(), stream.byte() == 255
    details = [_DETAILS[n % len(_DETAILS)] for n in range(len(_rows(copies, 8)))]
    tables, copies = _tables(history), _copies(copies)
    for load in (
        ("load_open", b"", _items(items)[cut:], copies, details),
        ("load_open", b"".join(pack_record(CLOSED, _key(n)) for n in closed), b"", b"", []),
        ("load_settled", _items(settled)),
    ):
        if _both(tables, *load) is ValueError:
            return
    assert not _both(tables, "counts").held  # whole messages are never stored
    while stream.rest:
        call = _call(stream)
        if _both(tables, *call) is ValueError:
            return
        for name in ("counts", "lead", "reached"):
            _both(tables, name)
    for name in ("counts", "earliest", "take_latency"):
        _both(tables, name)
    for side in (0, 1):
        _both(tables, "oldest", side, math.inf, len(data))
        fed = [], []
        for table, pieces in zip(tables, fed, strict=True):
            table.feed(side, pieces.append)
        assert sorted(split(b"".join(fed[0]))) == sorted(split(b"".join(fed[1])))

    dumps, restored = _dumps(tables), _tables(history)
    assert _both(restored, "load_open", *dumps[0]) is None
    assert _both(restored, "load_settled", dumps[1]) is None
    assert _dumps(restored) == dumps
    # What a restart would forget, the table must not know.
    for number in {row[0] for row in _rows(settled, 7) + _rows(items, 7)}:
        assert _both(tables, "facts", _key(number)) == _both(restored, "facts", _key(number))
