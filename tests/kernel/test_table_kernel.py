"""The C table equals its Python twin, call for call."""

import math
import random

import pytest

from auditd.kernel.residues import pack, split
from auditd.kernel.table import table_py as twin
from auditd.kernel.table.records import (
    APART,
    COPY,
    ITEM,
    NO_TAG,
    PLACED,
    RAW,
    RETRACTION,
    TIMED,
    When,
    key_on,
)

kernel = pytest.importorskip("auditd.kernel.table.table_c", reason="the C kernel is not built")

BOUNDS = [0.01, 0.1, 1.0]


def outcome(table, name, args):
    if name == "feed":
        fed = []
        table.feed(*args, fed.append)
        return sorted(split(b"".join(fed)))
    try:
        return getattr(table, name)(*args)
    except (KeyError, ValueError) as error:
        return type(error)


def random_call(rng, alphabet, now, keyed):
    side, residue = rng.randrange(2), pack([rng.choice(alphabet)])
    key = residue + rng.choice([NO_TAG, twin._tag("0")])
    window = now - rng.random(), rng.randrange(40)
    count = rng.randrange(60)
    batch = (
        pack(rng.choices(alphabet, k=count)),
        rng.randbytes(4 * count),
        rng.choice([None, [rng.choice([None, "0", "é€😀", str(n)]) for n in range(count)]]),
        rng.choice([None, bytes(rng.choices([0, 1], k=count))]),
        rng.choice([None, bytes(rng.choices([0, 1], k=count))]) if keyed or side else None,
    )
    latest = now - rng.choice([0, 0, 3 * rng.random()])
    when = When(now, latest - rng.choice([0, rng.random(), math.inf]), latest)
    flags = rng.choice([0, TIMED, TIMED | RAW, RETRACTION]) | rng.choice([0, PLACED])
    marks = [sorted(now - rng.uniform(-1, 3) for _ in range(rng.choice([0, 2, 70]))) for _ in "sr"]
    calls = 5 * [("add", (side, *batch, when, flags, rng.choice([1, rng.randrange(2**16)])))] + [
        ("oldest", (side, *window)),
        ("scan", (side, rng.randrange(2), *window)),
        ("rewind", (side, rng.randrange(2))),
        ("head", (side, key)),
        ("facts", (key,)),
        ("write_off", (key,)),
        ("amend", (key, side, rng.choice([-2, 0, 1, 2**40]), rng.random() < 0.5, window[0])),
        ("shed", (side, *window, now - 4 * rng.random(), now - rng.random())),
        ("set_marks", (*marks, now - 3)),
        ("set_horizon", (rng.choice([now - 3 * rng.random(), math.inf]),)),
        ("key", (residue, rng.choice([None, "", "é€😀"]))),
        ("take_late", ()),
        ("earliest", ()),
        ("feed", (side,)),
        ("recurs_after", (window[0],)),
        ("take_latency", ()),
        ("lead", ()),
        ("copies", (key,)),
        ("dump_settled", (rng.random() < 0.2, window[1])),
        *2 * [("dump_open", (rng.random() < 0.1, rng.choice([1, 30, 1000]), repr))],
    ]
    return rng.choice(calls)


def queue_call(rng, alphabet, now):
    """Sends and receipts come from few payloads, so that the fronts are often equal."""
    side, count = rng.randrange(2), rng.randrange(6)
    key = key_on(side, pack([rng.choice(alphabet[:3])]) + rng.choice([NO_TAG, twin._tag("id")]))
    batch = pack(rng.choices(alphabet[:3], k=count)), bytes(4 * count), ["id"] * count, None
    batch += (bytes(rng.choices([0, 0, 1], k=count)),)
    return rng.choice(
        [
            *2 * [("add", (side, *batch, When(now, now - 1, now - rng.random()), APART, 1))],
            *2 * [("strip", ())],
            *2 * [("pop", (side,))],
            ("amend", (key, side, rng.randrange(2), rng.random() < 0.3, -math.inf)),
            ("copies", (key,)),
            ("facts", (key,)),
            ("dump_open", (rng.random() < 0.05, rng.choice([1, 1000]), repr)),
        ]
    )


def contents(table):
    copies = [table.oldest(side, math.inf, 10**9) for side in (0, 1)]
    facts = [(table.facts(c.key), table.copies(c.key)) for side in copies for c in side]
    return copies, facts, table.counts()[:2]


class Log:
    """The pieces that a table has given."""

    def __init__(self):
        self.pieces = {"dump_open": [], "dump_settled": []}

    def note(self, name, args, piece):
        if name in self.pieces:
            self.pieces[name] = [*self.pieces[name] * (not args[0]), piece]

    def finish(self, tables):
        for name, args in (("dump_open", (False, 7, repr)), ("dump_settled", (False, 7))):
            while True:
                piece, same = (getattr(table, name)(*args) for table in tables)
                assert piece == same
                if not (any(piece) if name == "dump_open" else piece):
                    break
                self.note(name, args, piece)

    def load(self, table):
        for piece in self.pieces["dump_open"]:
            table.load_open(*piece)
        for piece in self.pieces["dump_settled"]:
            table.load_settled(piece)


@pytest.mark.parametrize("seed", range(32))
def test_random_calls(seed):
    rng, queues = random.Random(seed), seed >= 24
    alphabet = [rng.getrandbits(rng.choice([8, 127])) for _ in range([3, 40, 3000][seed % 3])]
    shape = 0 if queues else rng.choice([0, 1, 10, 500]), 0.5, BOUNDS
    tables, now, log = [twin.Table(*shape), kernel.Table(*shape)], 0.0, Log()
    for step in range(600):
        now += rng.choice([0, 0.005, 0.05, 0.3])
        call = ("use_ids", ()) if step == 350 else random_call(rng, alphabet, now, step > 350)
        if queues:
            call = ("use_ids", ()) if step == 0 else queue_call(rng, alphabet, now)
        for name, args in (call, ("counts", ()), ("reached", ())):
            expected, got = (outcome(table, name, args) for table in tables)
            assert got == expected, name
            log.note(name, args, got)
        if step % 50 == 0:
            # However the pieces were cut, they add up to the table.
            log.finish(tables)
            loaded = [module.Table(*shape) for module in (twin, kernel)]
            for table in loaded:
                if queues or step >= 350:
                    table.use_ids()
                log.load(table)
            assert contents(loaded[0]) == contents(loaded[1]) == contents(tables[1])
        if step % 200 == 100:
            tables, log = loaded, Log()


@pytest.mark.parametrize("module", [twin, kernel])
def test_changes_that_leave_nothing_to_store_do_not_end_a_dump(module):
    table, keys = module.Table(5, 1.0, BOUNDS), [pack([n]) + NO_TAG for n in range(3)]
    table.add(0, pack(range(3)), bytes(12), None, None, None, When(0, 0, 0), 0, 0)
    table.dump_open(True, 3, repr)
    for key in keys:
        table.amend(key, 0, 1, False, 0.0)
    for key in keys:
        table.write_off(key)
    assert [table.dump_open(False, 1, repr)[0] for _ in range(4)] == [*keys, b""]


@pytest.mark.parametrize("module", [twin, kernel])
def test_bad_columns_and_dumps_are_refused(module):
    residue, other = pack([1]), pack([2]) + NO_TAG

    def item(key=residue, last=0.0):
        return ITEM.pack(key, last, 0, 0, 1, 0, 0)

    def copy(side, time=0.0):
        return COPY.pack(residue, time, 0, 0, 1, 0, side, 0)

    for name, args in [
        ("add", (0, residue, b"", None, None, None, When(0, 0, 0), 0, 0)),
        ("add", (0, residue, bytes(4), [], None, None, When(0, 0, 0), 0, 0)),
        ("add", (0, residue, bytes(4), None, b"\0\0", None, When(0, 0, 0), 0, 0)),
        ("add", (0, residue, bytes(4), None, None, b"\0\0", When(0, 0, 0), 0, 0)),
        ("amend", (residue, 0, 1, False, 0.0)),
        ("load_settled", (item()[1:],)),
        ("load_settled", (item(last=math.nan),)),
        ("load_open", (other[1:], b"", b"", [])),
        ("load_open", (other, b"", b"", [])),
        ("load_open", (b"", b"", copy(0), [])),
        ("load_open", (b"", item(other), copy(0), [None])),
        ("load_open", (b"", b"", copy(2), [None])),
        ("load_open", (b"", b"", copy(0, math.nan), [None])),
        ("load_open", (b"", b"", copy(0) + copy(1), [None, None])),
    ]:
        assert outcome(module.Table(5, 1.0, BOUNDS), name, args) is ValueError
