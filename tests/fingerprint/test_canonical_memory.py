"""Reading JSON holds little of it, and the residues are those of the whole value."""

import json
import random

import pytest

from auditd import fingerprint_value
from auditd.fingerprint.key import hash_secret
from auditd.kernel import field
from auditd.kernel import json as kernel
from auditd.kernel.json import json_py
from auditd.kernel.json.trees import Builder
from auditd.kernel.residues import pack
from tests.capped import run_capped
from tests.fingerprint.keys import KEY

SECRET = hash_secret(KEY, "pair")
BUILD = Builder(field.Field(KEY.p, 0), KEY.p, SECRET)


def by_levels(value):
    """The definition: all of a container's items, paired level by level."""
    if isinstance(value, dict):
        members = sorted((BUILD.text(name), by_levels(item)) for name, item in value.items())
        bracket, nodes = "{", [node for member in members for node in member]
    elif isinstance(value, list):
        bracket, nodes = "[", [*map(by_levels, value)]
    else:
        return BUILD.leaf(value)
    while len(nodes) > 1:
        nodes = [*map(BUILD.pair, nodes[::2], nodes[1::2]), *nodes[len(nodes) // 2 * 2 :]]
    return BUILD.pair(BUILD.symbol(bracket), nodes[0])


def test_wide_values_and_long_strings_keep_their_residues():
    rng = random.Random(0)
    texts = [json.dumps([[n] if n % 3 else n for n in range(size)]) for size in range(1, 40)]
    members = (f'"{rng.randrange(6000)}":{[n] if n % 3 else n}' for n in range(17_000))
    texts.append('{"a":1,"b":{' + ",".join(members) + '},"a":2}')
    pieces = ["é", "😀" * 70, "\\ud83d\\ude00", "\\ud83d", "\\n", "\\\\u", "x"]
    texts.append('"' + "".join(rng.choices(pieces, k=9000)) + '"')
    texts.append("[NaN, Infinity, -Infinity]")
    for text in texts:
        node = by_levels(value := json.loads(text))
        assert fingerprint_value(KEY, value).value == node[0]
        for reader in (kernel.Reader(KEY.p, SECRET), json_py.Reader(KEY.p, SECRET)):
            assert reader.read(text.encode(), 5, True) == pack([BUILD.pair((5, 0), node)[0]])


@pytest.mark.parametrize(("kernel", "count"), [("", 20_000_000), ("python", 80_000)])
def test_memory_follows_the_bytes_and_not_the_values(kernel, count):
    code = f"""
        from auditd import Key, json_digest
        key, n = Key.generate(), {count}
        def check(message, times):
            json_digest(key, [b"1"])
            cap(4 + (times * len(message) >> 20), 20)
            print(json_digest(key, [message]) != key.digest([message]))
            cap(1000, 20)
        check(b"[" + b"{{}}," * n + b"0]", 1)
        check(b"{{" + b'"":0,' * min(n // 2, 10**6) + b'"":0}}', 1)
        check(b"{{" + b"".join(b'"%x":0,' % i for i in range(min(n // 3, 10**5))) + b'"":0}}', 7)
        check(b'"' + b"\\\\n" * n + b'"', 7)
    """
    assert run_capped(code, kernel) == "True\n" * 4
