import random
import re
from collections import Counter
from itertools import takewhile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd import Fingerprint, Key
from auditd.fingerprint.key import hash_secret
from auditd.fingerprint.sketch import (
    CELL_BYTES,
    MAX_CELLS,
    Decoder,
    Sketch,
    add_cells,
    encode,
    explains,
    subtract_cells,
)
from auditd.kernel.residues import pack
from auditd.kernel.siphash import siphash
from auditd.kernel.sketch.sketch_py import indices
from tests.fingerprint.keys import KEY, small_keys

multisets = st.lists(st.binary(max_size=1), max_size=60)


def test_siphash_gives_its_authors_vector():
    counting = int.from_bytes(bytes(range(16)), "little")
    assert pack([siphash(counting, counting)]).hex() == "6ee2a4ca67b054bbfd3315bf85230577"


def test_the_documented_vector():
    page = (Path(__file__).parents[2] / "docs/sketch.md").read_text()
    vector = dict(re.findall(r"^(\S.*?) += (.*)$", page.split("## Test vector")[1], re.MULTILINE))
    key = Key(int(vector["p"], 16), int(vector["r"], 16))
    secret = hash_secret(key, "sketch")
    assert pack([secret]).hex() == vector["secret"]
    for name in "ab":
        x = key.residue(name)
        seed, check = divmod(siphash(secret, x), 2**64)
        assert [int(vector[f"{part}({name})"], 16) for part in ("x", "g", "seed")] == [
            x,
            check,
            seed,
        ]
        below = takewhile(lambda index: index < 1000, indices(seed))
        assert " ".join(map(str, below)) == vector[f"cells({name})"]
    cells = encode(key, key.digest(["a", "a"])[0], key.digest(["b"])[0], 0, 4)
    assert cells == bytes.fromhex("".join(vector[f"cell {n}"] for n in range(4)))


@given(multisets, multisets, st.sampled_from([KEY, *small_keys(9, 3)]))
def test_the_difference_is_the_direct_one(left, right, key):
    direct = Counter(map(key.residue, left))
    direct.subtract(map(key.residue, right))
    expected = {x: copies for x, copies in direct.items() if copies}
    assert Sketch(key, left).difference(Sketch(key, right)) == expected


@given(multisets, multisets, st.integers(0, 20))
def test_cells_are_linear_and_any_range_can_be_had(left, right, cut):
    a, b = KEY.digest(left)[0], KEY.digest(right)[0]
    of_a, of_b = encode(KEY, a, b"", 0, 20), encode(KEY, b, b"", 0, 20)
    assert add_cells(KEY, of_a, of_b) == encode(KEY, b + a, b"", 0, 20)
    in_two = encode(KEY, a, b, 0, cut) + encode(KEY, a, b, cut, 20)
    assert subtract_cells(KEY, of_a, of_b) == in_two


def test_a_thousand_differences_need_few_cells():
    rng, used = random.Random(1), []
    for _ in range(8):
        truth = {rng.randrange(KEY.p): rng.choice([1, 1, -1, -1, 2, -3]) for _ in range(1000)}
        added, removed = (pack(x for x in truth for _ in range(s * truth[x])) for s in (1, -1))
        cells, decoder = encode(KEY, added, removed, 0, 2000), Decoder(KEY)
        for at in range(0, len(cells), CELL_BYTES):
            if not decoder.done:
                decoder.extend(cells[at : at + CELL_BYTES])
        assert decoder.difference() == truth
        used.append(decoder.cells)
    assert sum(used) / len(used) <= 1450


def test_no_cells_prove_nothing():
    decoder = Decoder(KEY)
    decoder.extend(b"")
    assert not decoder.done
    decoder.extend(bytes(CELL_BYTES))
    assert decoder.done
    assert decoder.difference() == {}


@pytest.mark.parametrize("bad", [b"short", bytes(CELL_BYTES) + b"\xff" * CELL_BYTES])
def test_malformed_cells_change_nothing(bad):
    decoder = Decoder(KEY)
    with pytest.raises(ValueError, match="32 bytes each"):
        decoder.extend(bad)
    assert decoder.cells == 0
    with pytest.raises(ValueError, match="32 bytes each"):
        add_cells(KEY, bad, bad)


def test_cells_of_two_multisets_are_caught():
    decoder = Decoder(KEY)
    decoder.extend(encode(KEY, pack([5]), b"", 0, 1))
    with pytest.raises(ValueError, match="contradict"):
        decoder.extend(bytes(CELL_BYTES * 200))
    assert not decoder.done


def test_limits():
    for start, stop in ((-1, 1), (2, 1), (0, MAX_CELLS + 1), (0, 2**70)):
        with pytest.raises(ValueError, match="not a range"):
            encode(KEY, b"", b"", start, stop)
    for bad in (b"short", pack([KEY.p])):
        with pytest.raises(ValueError, match="residues"):
            encode(KEY, b"", bad, 0, 1)
    with pytest.raises(ValueError, match="differ in length"):
        subtract_cells(KEY, bytes(CELL_BYTES), b"")
    with pytest.raises(ValueError, match="at most"):
        Decoder(KEY).extend(bytes(CELL_BYTES * (MAX_CELLS + 1)))
    with pytest.raises(ValueError, match="too large for 50 cells"):
        Sketch(KEY, map(str, range(100))).difference(Sketch(KEY), max_cells=50)


def test_a_result_that_the_fingerprint_denies_is_refused():
    liar = Sketch(KEY, [b"a"])
    liar.fingerprint = Fingerprint(KEY, [b"b"])
    with pytest.raises(ValueError, match="not of the same messages"):
        Sketch(KEY).difference(liar)


def test_explaining_handles_vast_counts_and_a_factor_of_zero():
    key = Key(101, -Key(101, 0).residue(b"zero") % 101)
    quotient = Fingerprint(key, [b"zero", b"zero"]) / Fingerprint(key, [b"a"])
    zero, a = key.residue(b"zero"), key.residue(b"a")
    assert explains({zero: 2, a: -1}, quotient)
    assert not explains({zero: 1}, quotient)
    assert not explains({zero: 2**63 - 1, a: 2 - 2**63}, quotient)
