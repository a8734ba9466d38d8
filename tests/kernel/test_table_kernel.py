"""The C table equals its Python twin, call for call."""

import math
import random

import pytest

from auditd.kernel import table_py as twin
from auditd.kernel.records import COPY, ITEM, RAW, RETRACTION, TIMED
from auditd.kernel.residues import pack

kernel = pytest.importorskip("auditd.kernel.table_c", reason="the C kernel is not built")

BOUNDS = [0.01, 0.1, 1.0]


def outcome(table, name, args):
    if name == "feed":
        fed = []
        table.feed(*args, fed.append)
        return fed
    try:
        return getattr(table, name)(*args)
    except (KeyError, ValueError) as error:
        return type(error)


def random_call(rng, alphabet, now):
    side, residue = rng.randrange(2), pack([rng.choice(alphabet)])
    window = now - rng.random(), rng.randrange(40)
    count = rng.randrange(60)
    batch = (
        pack(rng.choices(alphabet, k=count)),
        rng.randbytes(4 * count),
        rng.choice([None, [rng.choice([None, str(n)]) for n in range(count)]]),
        rng.choice([None, bytes(rng.choices([0, 1], k=count))]),
    )
    flags = rng.choice([0, TIMED, TIMED | RAW, RETRACTION])
    calls = 4 * [("add", (side, *batch, now, flags))] + [
        ("oldest", (side, *window)),
        ("scan", (side, rng.randrange(2), *window)),
        ("rewind", (side, rng.randrange(2))),
        ("head", (side, residue)),
        ("facts", (residue,)),
        ("write_off", (residue, rng.randint(-1, 1), rng.randint(-1, 1))),
        ("shed", (side, *window)),
        ("feed", (side,)),
        ("recurs_across", (window[0],)),
        ("take_latency", ()),
        ("lead", ()),
        ("describe", (repr,)),
        ("dump_settled", (rng.random() < 0.2,)),
        ("dump_open", ()),
    ]
    return rng.choice(calls)


@pytest.mark.parametrize("seed", range(24))
def test_random_calls(seed):
    rng = random.Random(seed)
    alphabet = [rng.getrandbits(rng.choice([8, 127])) for _ in range([3, 40, 3000][seed % 3])]
    shape = rng.choice([0, 1, 10, 500]), 0.5, BOUNDS
    tables, now = [twin.Table(*shape), kernel.Table(*shape)], 0.0
    for step in range(600):
        now += rng.choice([0, 0.005, 0.05, 0.3])
        for name, args in (random_call(rng, alphabet, now), ("counts", ())):
            expected, got = (outcome(table, name, args) for table in tables)
            assert got == expected, name
        if step % 200 == 100:
            # Each carries on from the other's dump.
            dumps = [(table.dump_settled(True), table.dump_open()) for table in tables]
            tables = [twin.Table(*shape), kernel.Table(*shape)]
            for table, (settled, opened) in zip(tables, reversed(dumps), strict=True):
                table.load(settled, b"", [])
                table.load(*opened)
                assert (table.dump_settled(True), table.dump_open()) == (settled, opened)


@pytest.mark.parametrize("module", [twin, kernel])
def test_bad_columns_and_dumps_are_refused(module):
    table, residue = module.Table(5, 1.0, BOUNDS), pack([1])
    item = ITEM.pack(residue, 0, 0, 0, 0, 1, 0, 0)

    def copy(side, time=0.0):
        return COPY.pack(residue, time, 1, side, 0)

    for name, args in [
        ("add", (0, residue, b"", None, None, 0.0, 0)),
        ("add", (0, residue, bytes(4), [], None, 0.0, 0)),
        ("add", (0, residue, bytes(4), None, b"\0\0", 0.0, 0)),
        ("load", (item[1:], b"", [])),
        ("load", (b"", copy(0), [None])),
        ("load", (item, copy(2), [None])),
        ("load", (item, copy(0, math.nan), [None])),
        ("load", (item, copy(0) + copy(1), [None, None])),
    ]:
        assert outcome(table, name, args) is ValueError
