"""How messages are read at a point. Taps and probes share this, so they cannot disagree."""

import hashlib
from collections.abc import Sequence
from itertools import compress

import msgspec

from auditd.fingerprint import Key
from auditd.kernel import batch
from auditd.kernel.ring.entries import Raw as Raw
from auditd.protocol.topics import matcher


class Rules(msgspec.Struct, frozen=True, omit_defaults=True):
    """A point's settings, as far as they bear on reading a message."""

    frames: tuple[int | None, int | None] | None = None
    # The flow's own topics. Messages with other prefixes are ignored.
    topics: tuple[bytes, ...] = ()
    # The topics of the points that follow. Each filter picks what is expected there.
    filters: tuple[tuple[bytes, ...], ...] = ()
    canonical: str = "bytes"
    windowed: bool = False
    # One of the two has the flow's `id`. A probe of version 0.1.0 stops for good at a form that it
    # does not know, but ignores a field that it does not know. So `id` has only its forms.
    id: str | None = None
    newer_id: str | None = None
    sequence: str | None = None
    # Of the topics and the filters.
    syntax: str = "prefix"

    def with_id(self, spec: str | None) -> "Rules":
        kind, _, argument = (spec or "").partition(":")
        kind = kind.strip().lower()
        old = kind in ("json", "regex") or (kind == "frame" and "|" not in argument)
        return msgspec.structs.replace(
            self, id=spec if old else None, newer_id=None if old else spec
        )

    @property
    def id_spec(self) -> str | None:
        return self.newer_id or self.id

    @property
    def stamp(self) -> str:
        """Equal for rules that give the same residues and picks, and empty for the defaults."""
        bearing = msgspec.structs.replace(
            self, windowed=False, id=None, newer_id=None, sequence=None
        )
        if bearing == Rules():
            return ""
        return hashlib.sha256(msgspec.msgpack.encode(bearing)).hexdigest()[:16]

    def reads_like(self, other: "Rules") -> bool:
        """Whether both give the same residues, of the same messages."""
        if self.syntax != other.syntax and (self.topics or (self.filters and other.filters)):
            return False
        return all(getattr(self, n) == getattr(other, n) for n in ("frames", "topics", "canonical"))

    def filter(self, lane: int) -> tuple[bytes, ...] | None:
        """The topics that pick a lane's messages: none for lane 0, and None for no lane."""
        return () if lane == 0 else self.filters[lane - 1] if lane <= len(self.filters) else None

    def unwrap(self, messages: list[Raw]) -> list[Raw]:
        return messages if self.frames is None else batch.cut(messages, *self.frames)

    def select(self, messages: list[Raw]) -> tuple[list[Raw], bytes | None]:
        """The flow's messages without their envelopes, and which they were if not all."""
        messages = self.unwrap(messages)
        if not self.topics:
            return messages, None
        kept = pick(messages, self.topics, self.syntax)
        return list(compress(messages, kept)), kept

    def digest(self, key: Key, messages: list[Raw]) -> tuple[bytes, bytes]:
        """Packed residues and sizes."""
        if self.canonical == "json":
            from auditd.fingerprint.canonical import json_digest

            return json_digest(key, messages)
        return key.digest(messages)

    def picks(self, messages: list[Raw]) -> list[bytes]:
        return [pick(messages, topics, self.syntax) for topics in self.filters]


def frames_of(message: Raw) -> list[bytes]:
    return message if isinstance(message, list) else [message]


def payload(message: Raw) -> bytes:
    """The last frame."""
    return message if isinstance(message, bytes) else message[-1] if message else b""


def pick(messages: Sequence[Raw], topics: tuple[bytes, ...], syntax: str = "prefix") -> bytes:
    """A byte for each message: 1 if its first frame has one of the topics, or else 0."""
    if syntax == "prefix":
        return batch.pick(messages, topics)
    firsts = [m if isinstance(m, bytes) else m[0] if m else b"" for m in messages]
    return bytes(map(matcher(syntax, topics), firsts))
