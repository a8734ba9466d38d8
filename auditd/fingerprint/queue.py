"""Karp and Rabin's fingerprint of a queue."""

from auditd.fingerprint.key import Key
from auditd.kernel.frames import Message


def queue_base(key: Key) -> int:
    """The point, never 0, at which a sequence's polynomial is read."""
    return 1 + int.from_bytes(key.secret("queue"), "little") % (key.p - 1)


class QueueFingerprint:
    """The sum of x_i b^i mod p over a queue's residues, from the front, with its length.

    It stores no messages, and each operation takes constant time. Unequal queues of n messages
    match only if two residues collide or b is a root of a polynomial of degree below n, so
    ``key.false_match_bound(n, size)`` bounds the chance.

    >>> key = Key.generate()
    >>> sent, received = QueueFingerprint(key), QueueFingerprint(key)
    >>> for message in (b"a", b"b", b"a"):
    ...     sent.append(message)
    >>> received.append(b"b"); received.append(b"a")
    >>> sent == received
    False
    >>> sent.popleft(b"a")
    >>> sent == received
    True
    """

    __slots__ = ("_base", "_inverse", "_key", "_length", "_p", "_power", "_value")

    def __init__(self, key: Key) -> None:
        self._key = key
        self._p = key.p
        self._base = queue_base(key)
        self._inverse = pow(self._base, -1, key.p)
        self._value = 0
        self._power = 1  # b to the length
        self._length = 0

    @property
    def value(self) -> int:
        """The sum itself. It is as secret as the key."""
        return self._value

    def append(self, message: Message) -> None:
        """Put a message at the back."""
        self.append_residue(self._key.residue(message))

    def popleft(self, message: Message) -> None:
        """Take the front message off. Naming another one spoils every later comparison."""
        self.popleft_residue(self._key.residue(message))

    def append_residue(self, x: int) -> None:
        self._value = (self._value + x * self._power) % self._p
        self._power = self._power * self._base % self._p
        self._length += 1

    def popleft_residue(self, x: int) -> None:
        if not self._length:
            raise IndexError("pop from an empty queue")
        self._value = (self._value - x) * self._inverse % self._p
        self._power = self._power * self._inverse % self._p
        self._length -= 1

    def __len__(self) -> int:
        return self._length

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, QueueFingerprint):
            return NotImplemented
        if other._key is not self._key and other._key != self._key:
            raise ValueError("the fingerprints were made with different keys")
        return self._value == other._value and self._length == other._length

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<QueueFingerprint of {self._length} messages>"
