"""Fingerprints of strings, and of ordered pairs of fingerprints."""

from typing import Self

from auditd.fingerprint.key import Key, hash_secret
from auditd.kernel.frames import Frame
from auditd.kernel.json.trees import Node, pair


class ValueFingerprint:
    """The fingerprint of a string, a pair or a nested value. It is immutable and hashable."""

    __slots__ = ("_key", "_node")

    def __init__(self, key: Key, node: Node) -> None:
        self._key = key
        self._node = node

    @property
    def key(self) -> Key:
        return self._key

    @property
    def value(self) -> int:
        """A number below p. It is as secret as the key."""
        return self._node[0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ValueFingerprint):
            return NotImplemented
        return self._node == other._node and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._node)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of height {self._node[1]}>"


class StringFingerprint(ValueFingerprint):
    """The residue of a string of bytes that comes a buffer at a time.

    >>> key = Key.generate()
    >>> StringFingerprint(key).extend(b"ab").extend(b"c") == StringFingerprint(key, b"abc")
    True
    >>> StringFingerprint(key, b"abc").value == key.residue(b"abc")
    True
    """

    __slots__ = ("_length", "_low")

    def __init__(self, key: Key, data: Frame = b"") -> None:
        self._key = key
        self._read(0, 0, data)

    def _read(self, low: int, length: int, data: Frame) -> None:
        p = self._key.p
        view = memoryview(data.encode() if isinstance(data, str) else data)
        # The bytes are the low end of the encoding, so the length above them can wait till last.
        self._low = (low + self._key.field.reduce(view) * pow(256, length, p)) % p
        self._length = length + view.nbytes
        header = (2**64 + self._length) * pow(2**64, (self._length + 7) // 8, p)
        self._node = ((header + self._low) % p, 0)

    def extend(self, data: Frame) -> Self:
        """The fingerprint of this string followed by `data`."""
        longer = object.__new__(type(self))
        longer._key = self._key
        longer._read(self._low, self._length, data)
        return longer


def combine(left: ValueFingerprint, right: ValueFingerprint) -> ValueFingerprint:
    """The fingerprint of an ordered pair.

    >>> key = Key.generate()
    >>> a, b = StringFingerprint(key, b"a"), StringFingerprint(key, b"b")
    >>> combine(a, b) == combine(b, a)
    False
    >>> combine(combine(a, a), a) == combine(a, combine(a, a))
    False
    """
    key = left.key
    if right.key != key:
        raise ValueError("the fingerprints were made with different keys")
    return ValueFingerprint(key, pair(key.p, hash_secret(key, "pair"), left._node, right._node))
