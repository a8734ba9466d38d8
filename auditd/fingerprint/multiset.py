"""Lipton's fingerprint of a multiset."""

import hashlib
import struct
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Self

from auditd.fingerprint.key import Key
from auditd.kernel import field
from auditd.kernel.frames import Message
from auditd.kernel.residues import RESIDUE_BYTES

# The product of the non-zero factors, the count, and the number of zero factors.
_PACKED = struct.Struct("<16sqq")
# Messages held at once by `update`: enough to spread the cost of a call, and little memory.
_UPDATE_BATCH = 256


class Fingerprint(field.Product):
    """The product of (residue + r) mod p over a multiset of messages, with its count.

    Order makes no difference, and the number of copies does. Threads may share one.

    >>> key = Key.generate()
    >>> sent, received = Fingerprint(key), Fingerprint(key)
    >>> sent.update([b"a", b"b", b"b"])
    >>> received.update([b"b", b"a"])
    >>> sent == received
    False
    >>> sent.remove(b"b")
    >>> sent == received
    True
    """

    __slots__ = ("_key",)

    def __init__(self, key: Key, messages: Iterable[Message] | None = None) -> None:
        if not isinstance(key, Key):
            raise TypeError(f"a fingerprint needs a Key, not {type(key).__name__}")
        super().__init__(key.field)
        self._key = key
        if messages is not None:
            self.update(messages)

    @property
    def key(self) -> Key:
        return self._key

    @property
    def value(self) -> int:
        """The product itself. It is as secret as the key."""
        product, _, zeros = self._reduced()
        return 0 if zeros else product

    @property
    def empty(self) -> bool:
        """Whether everything that was added has been removed, and nothing else."""
        if self.count:
            return False
        numerator, denominator, count, zeros = self._state()
        return numerator == denominator and not count and not zeros

    @property
    def magnitude(self) -> int:
        """A bound on what this can add to any count, for checking one that comes from outside."""
        _, _, count, zeros = self._state()
        return abs(count) + abs(zeros)

    def update(self, messages: Iterable[Message]) -> None:
        """Multiply many messages in. Like ``set.update``, it may stop part-way on an error."""
        if isinstance(messages, str | bytes | bytearray | memoryview):
            raise TypeError("update() takes many messages; add() takes one")
        if not isinstance(messages, list | tuple):
            # An iterator may hand out one buffer again and again, so read each as it comes.
            for message in messages:
                self.add(message)
            return
        remaining = iter(messages)
        while batch := list(islice(remaining, _UPDATE_BATCH)):
            self.add_residues(self._key.digest(batch)[0])

    def tag(self) -> str:
        """A short name for this fingerprint that is safe to show."""
        secret = self._key.secret("tag")
        return hashlib.blake2s(self.to_bytes(), key=secret, digest_size=6).hexdigest()

    def to_bytes(self) -> bytes:
        """32 bytes that `from_bytes` reads back. They are as secret as the key."""
        product, count, zeros = self._reduced()
        return _PACKED.pack(product.to_bytes(RESIDUE_BYTES, "little"), count, zeros)

    @classmethod
    def from_bytes(cls, key: Key, data: bytes) -> Self:
        if len(data) != _PACKED.size:
            raise ValueError(f"a fingerprint has {_PACKED.size} bytes, not {len(data)}")
        packed, count, zeros = _PACKED.unpack(data)
        product = int.from_bytes(packed, "little")
        if not 0 < product < key.p or max(abs(count), abs(zeros)) >= 2**62:
            raise ValueError("not a fingerprint under this key")
        fingerprint = cls(key)
        fingerprint._merge(product, 1, count, zeros)
        return fingerprint

    def copy(self) -> Self:
        twin = type(self)(self._key)
        twin._merge(*self._state())
        return twin

    def _reduced(self) -> tuple[int, int, int]:
        numerator, denominator, count, zeros = self._state()
        if denominator != 1:
            numerator = numerator * pow(denominator, -1, self._key.p) % self._key.p
        return numerator, count, zeros

    def _state_of(self, other: "Fingerprint") -> tuple[int, int, int, int]:
        if other._key is not self._key and other._key != self._key:
            raise ValueError("the fingerprints were made with different keys")
        return other._state()

    def __imul__(self, other: "Fingerprint") -> Self:
        if not isinstance(other, Fingerprint):
            return NotImplemented
        self._merge(*self._state_of(other))
        return self

    def __itruediv__(self, other: "Fingerprint") -> Self:
        if not isinstance(other, Fingerprint):
            return NotImplemented
        numerator, denominator, count, zeros = self._state_of(other)
        self._merge(denominator, numerator, -count, -zeros)
        return self

    def __mul__(self, other: "Fingerprint") -> Self:
        return self.copy().__imul__(other)

    def __truediv__(self, other: "Fingerprint") -> Self:
        return self.copy().__itruediv__(other)

    def __pow__(self, copies: int) -> Self:
        """The fingerprint of that many copies of the multiset."""
        numerator, denominator, count, zeros = self._state()
        p = self._key.p
        power = type(self)(self._key)
        power._merge(
            pow(numerator, copies, p), pow(denominator, copies, p), count * copies, zeros * copies
        )
        return power

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint):
            return NotImplemented
        return (self / other).empty

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<Fingerprint {self.tag()} of {self.count} messages>"

    def __reduce__(self) -> tuple[Callable[[Key, bytes], Self], tuple[Key, bytes]]:
        return type(self).from_bytes, (self._key, self.to_bytes())
