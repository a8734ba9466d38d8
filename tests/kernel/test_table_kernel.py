"""The C table equals its Python twin, call for call."""

import math
import random

import pytest

from auditd import Key
from auditd.fingerprint.primes import divisor_chance, is_prime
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
    SHORT_KEY,
    TIMED,
    When,
    key_on,
)

kernel = pytest.importorskip("auditd.kernel.table.table_c", reason="the C kernel is not built")

BOUNDS = [0.01, 0.1, 1.0]
P = 2**127 - 25
# The first two have one tag. The others have each width, and each path through a residue.
IDS = ["costarring", "liquid", "", "0", "é€😀", "\ud800", "é" * 9, "x" * 200, "€" * 700]


def random_key(rng, residue, ids):
    """One without an id, an old key, or one with an id."""
    given = rng.choice(ids)
    old = residue + twin._tag(given)
    return rng.choice([residue + NO_TAG, old, old + twin._id_residue(given, P)])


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
    key = random_key(rng, residue, IDS[:4])
    window = now - rng.random(), rng.randrange(40)
    count = rng.randrange(60)
    batch = (
        pack(rng.choices(alphabet, k=count)),
        rng.randbytes(4 * count),
        rng.choice([None, [rng.choice([None, *IDS[:5], str(n)]) for n in range(count)]]),
        rng.choice([None, bytes(rng.choices([0, 1], k=count))]),
        rng.choice([None, bytes(rng.choices([0, 1], k=count))]) if keyed or side else None,
    )
    latest = now - rng.choice([0, 0, 3 * rng.random()])
    when = When(now, latest - rng.choice([0, rng.random(), math.inf]), latest)
    flags = rng.choice([0, TIMED, TIMED | RAW, RETRACTION]) | rng.choice([0, PLACED])
    handovers = [
        sorted(now - rng.uniform(-1, 3) for _ in range(rng.choice([0, 2, 70]))) for _ in "sr"
    ]
    calls = 5 * [("add", (side, *batch, when, flags, rng.choice([1, rng.randrange(2**16)])))] + [
        ("oldest", (side, *window)),
        ("scan", (side, rng.randrange(2), *window)),
        ("rewind", (side, rng.randrange(2))),
        ("head", (side, key)),
        ("facts", (key,)),
        ("write_off", (key,)),
        ("amend", (key, side, rng.choice([-2, 0, 1, 2**40]), rng.random() < 0.5, window[0])),
        ("shed", (side, *window, now - 4 * rng.random(), now - rng.random())),
        ("set_handovers", (*handovers, now - 3)),
        ("set_horizon", (rng.choice([now - 3 * rng.random(), math.inf]),)),
        ("key", (residue, rng.choice([None, *IDS]))),
        ("take_late", ()),
        ("use_prime", (rng.choice([P, P, None]),)),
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
    key = key_on(side, random_key(rng, pack([rng.choice(alphabet[:3])]), IDS[:2]))
    ids = rng.choices(IDS[:2], k=count)
    batch = pack(rng.choices(alphabet[:3], k=count)), bytes(4 * count), ids, None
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


def keyed(module, p=P, history=5):
    (table := module.Table(history, 1.0, BOUNDS)).use_prime(p)
    table.use_ids()
    return table


def add(table, side, *ids, flags=0):
    """Copies of one payload. Returns how many were delivered."""
    count = len(ids)
    columns = pack([1] * count), bytes(4 * count), list(ids), None, b"\1" * count
    return table.add(side, *columns, When(0, 0, 0), flags, 0)


def with_old_key(module, given, flags=0):
    """A table that has loaded one open send as state format 3 stored it."""
    key = pack([1]) + twin._tag(given)
    copy = COPY.pack(key_on(0, key) if flags else key, 0, 0, 0, 0, 0, 0, 0)
    (table := keyed(module, history=0 if flags else 1)).load_open(b"", b"", copy, [given])
    return table


@pytest.mark.parametrize("module", [twin, kernel])
def test_ids_with_one_tag_neither_match_nor_leave_the_queues_together(module):
    assert twin._tag("costarring") == twin._tag("liquid")
    table, queues = keyed(module), keyed(module)
    assert [add(table, 0, "costarring"), add(table, 1, "liquid", "costarring")] == [0, 1]
    assert [copy.detail for copy in table.oldest(1, 0, 5)] == ["liquid"]
    add(queues, 0, "costarring", flags=APART)
    add(queues, 1, "liquid", flags=APART)
    queues.strip()
    assert queues.counts().open == (1, 1)


@pytest.mark.parametrize("module", [twin, kernel])
def test_ids_collide_no_more_often_than_the_bound(module):
    """With primes of 10 bits, each of them can be tried."""
    primes = [n for n in range(2**9, 2**10) if is_prime(n)]
    tables = [keyed(module, p) for p in primes]
    # The last two are the same bytes in memory, in different widths.
    for pair in (("costarring", "liquid"), ("", "\0"), ("ab", "\u6261")):
        keys = ([table.key(pack([1]), given)[SHORT_KEY:] for given in pair] for table in tables)
        collisions = sum(one == other for one, other in keys)
        assert collisions / len(primes) <= divisor_chance(3 + 64 + 128, 10) < 1


@pytest.mark.parametrize("module", [twin, kernel])
def test_an_id_is_read_as_a_message_is(module):
    for given in ("", "7", "order 1017", "é" * 300):
        residue = Key(P, 0).residue(given.encode("latin-1"))
        assert keyed(module).key(pack([1]), given)[SHORT_KEY:] == pack([residue | 1 << 127])


@pytest.mark.parametrize("module", [twin, kernel])
def test_an_old_key_serves_until_the_table_forgets_it(module):
    table = with_old_key(module, "liquid")
    assert add(table, 1, "liquid") == 1
    assert table.facts(old := table.key(pack([1]), "liquid")).delivered and len(old) == SHORT_KEY
    assert [add(table, side, "other") for side in (0, 1)] == [0, 1]
    assert [add(table, 0, "liquid"), add(table, 1, "costarring")] == [0, 0]


@pytest.mark.parametrize("module", [twin, kernel])
def test_an_old_key_in_one_queue_serves_in_the_other(module):
    add(queues := with_old_key(module, "liquid", APART), 1, "liquid", flags=APART)
    queues.strip()
    assert queues.counts().open == (0, 0)


@pytest.mark.parametrize("module", [twin, kernel])
def test_bad_columns_and_dumps_are_refused(module):
    residue, other = pack([1]), pack([2]) + NO_TAG
    with_id = pack([2**127]) + twin._tag("0")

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
        ("amend", (other + bytes(16), 0, 1, False, 0.0)),
        ("load_settled", (item()[1:],)),
        ("load_settled", (item(with_id),)),
        ("load_settled", (item(with_id) + bytes(16),)),
        ("load_open", (with_id + b"\xff" * 15, b"", b"", [])),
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
