"""Any text: the JSON kernel equals its twin, and accepts what the standard parser does."""

import json
import re

from auditd import kernel
from auditd.kernel.json import json_py as twin
from tests.fingerprint.keys import KEY

WORDS = [
    *rb'true false null NaN -Infinity \u0041 \ud83d \ude00 e-324 e308 "a": {} []'.split(),
    b"[" * 64,
    b"]" * 64,
    b"0" * 15,
]

_SECRET = 2**128 - 12345
# Under a tiny prime, different names have the same residue.
_READERS = [(kernel.json.Reader(p, _SECRET), twin.Reader(p, _SECRET)) for p in (KEY.p, 7)]
_LONG_EXPONENT = re.compile(rb"[eE][+-]?[0-9]{16}")


def _refuse(word):
    raise ValueError(word)


def _is_json(text, non_finite):
    try:
        json.loads(text.decode(), parse_constant=str if non_finite else _refuse)
    except (ValueError, RecursionError):
        return False
    return True


def check(data):
    for non_finite, (fast, slow) in enumerate(_READERS):
        residue = fast.read(data, 5, non_finite)
        assert residue == slow.read(data, 5, non_finite)
        if residue is not None:
            assert _is_json(data, non_finite)
        elif _is_json(data, non_finite):
            assert data.count(b"[") + data.count(b"{") > twin.MAX_DEPTH or _LONG_EXPONENT.search(
                data
            )
