"""The messages of findings that later evidence may yet resolve, in bounded memory.

The newest are kept whole. Older ones keep only their keys and counts, in a table of the kernel.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Reversible
from itertools import chain
from typing import TypeAlias

import msgspec
from msgspec import Struct, structs

from auditd.kernel import table as kernel
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.table.records import NO_TAG
from auditd.ledger.events import Side
from auditd.ledger.halves import COMPACTED, Half, Unnamed
from auditd.protocol import marks

# As many as a stored finding lists. One takes about 700 bytes, and twice that with aliases.
MAX_WHOLE = 100_000
# Unnamed findings that are kept of one window, or of folds.
MAX_UNNAMED = 16
# Copies of one payload that passed within this time share an entry.
_MERGE = 0.5
# The send of a `corrupted` message. It is no finding, and waits in case that is withdrawn.
REPLACED = "replaced"
# A send that was received past its deadline, where a blind span could hide an earlier copy. It is
# no finding, and waits in case the span is retracted.
OVERDUE = "overdue"
_KINDS = ("lost", "unverified", "unexpected", "duplicated", REPLACED)

# A residue, a mark, or an id on one side. A flood of one id is on one side, and is then never
# searched for its own other halves.
_Alias: TypeAlias = bytes | tuple[Side, str]

_TIMES = ("earliest", "latest", "recurs_until", "waited_until", "sent_after")
_BYTES = [bytes([value]) for value in range(256)]
_CHANGES = msgspec.msgpack.Decoder(dict[int, Half | Unnamed | None])


class Compacted(Struct):
    """What is known of the messages of one kind that are no longer kept whole."""

    last: float = -math.inf  # the latest time that one passed
    # Those that have not been acknowledged, and those among them that count against `overall`.
    standing: int = 0
    spoiling: int = 0


class OpenFindingsState(Struct):
    numbered: int = 0
    # For each side, the latest time that one of its halves passed.
    last: list[float] = msgspec.field(default_factory=lambda: [-math.inf, -math.inf])
    compacted: dict[str, Compacted] = {}


class OpenFindings:
    def __init__(self, max_tracked: int) -> None:
        self.state = OpenFindingsState()
        self.acknowledged = 0  # as the tally has it
        self.table = kernel.Table(max_tracked, math.inf, ())
        self._limit = min(MAX_WHOLE, max_tracked)
        self._entries: OrderedDict[int, Half | Unnamed] = OrderedDict()
        self._by_key: dict[bytes, list[Half]] = {}
        self._by_label: dict[int, dict[int, Half]] = {}
        self._unnamed: dict[int | None, list[Unnamed]] = {}  # by label
        # By residue and by id. Only late evidence needs it, so it is built at its first use.
        self._aliases: dict[_Alias, dict[int, Half]] | None = None
        self._compacted_sides = [False, False]
        self._changed: dict[int, Half | Unnamed | None] = {}
        self._dumped = 0  # the last number at the last dump

    def __bool__(self) -> bool:
        return bool(self._entries or self.state.compacted)

    def __iter__(self) -> Iterator[Half | Unnamed]:
        return iter(self._entries.values())

    def get(self, number: int) -> Half | Unnamed | None:
        return self._entries.get(number)

    def add(self, entry: Half | Unnamed) -> None:
        last = self.state.last
        if isinstance(entry, Unnamed):
            last[:] = [max(entry.latest, other) for other in last]
        else:
            if (time := entry.last) > last[entry.side]:
                last[entry.side] = time
            if entry.recurs_until is not None and self._merge(entry):
                return
        self.state.numbered = entry.number = self.state.numbered + 1
        self._index(entry)
        self._changed[entry.number] = entry
        if isinstance(entry, Unnamed) and len(self._unnamed[entry.label]) > MAX_UNNAMED:
            self._remove(self._unnamed[entry.label][0])
        if len(self._entries) > self._limit:
            oldest = next(iter(self._entries.values()))
            self._remove(oldest)
            if isinstance(oldest, Half):
                self.compact(oldest)

    def _merge(self, half: Half) -> bool:
        if not (others := self._by_key.get(half.key)) or half.kind == REPLACED:
            return False
        other = others[-1]
        times = {n: getattr(other, n) for n in _TIMES}
        alike = structs.replace(half, number=other.number, copies=other.copies, **times) == other
        if not (alike and 0 <= half.earliest - other.earliest <= _MERGE):
            return False
        other.copies += half.copies
        other.latest, other.recurs_until = (
            max(other.latest, half.latest),
            max(other.last, half.last),
        )
        self.touch(other)
        return True

    def _index(self, entry: Half | Unnamed) -> None:
        self._entries[entry.number] = entry
        if isinstance(entry, Unnamed):
            self._unnamed.setdefault(entry.label, []).append(entry)
            return
        self._by_key.setdefault(entry.key, []).append(entry)
        if entry.label is not None:
            self._by_label.setdefault(entry.label, {})[entry.number] = entry
        if self._aliases is not None:
            _add_aliases(self._aliases, entry)

    def touch(self, entry: Half | Unnamed) -> None:
        """It has changed, and must be stored again."""
        self._changed[entry.number] = entry

    def take(self, entry: Half | Unnamed, copies: int) -> None:
        """These copies are resolved."""
        if isinstance(entry, Half) and entry.number == COMPACTED:
            self.table.amend(_compact_key(entry.key, entry.kind), entry.side, -copies, False, 0.0)
            compacted = self.state.compacted[entry.kind]
            compacted.standing -= copies * (entry.serial >= self.acknowledged)
            compacted.spoiling -= copies * entry.spoils
        elif copies < entry.copies:
            entry.copies -= copies
            self.touch(entry)
        else:
            self._remove(entry)

    def _remove(self, entry: Half | Unnamed) -> None:
        del self._entries[entry.number]
        if entry.number > self._dumped:
            del self._changed[entry.number]
        else:
            self._changed[entry.number] = None
        if isinstance(entry, Unnamed):
            self._unnamed[entry.label].remove(entry)
            if not self._unnamed[entry.label]:
                del self._unnamed[entry.label]
            return
        others = self._by_key[entry.key]
        if len(others) > 1:
            del others[next(at for at, other in enumerate(others) if other is entry)]
        else:
            del self._by_key[entry.key]
        if self._aliases is not None:
            for alias in _aliases_of(entry):
                del self._aliases[alias][entry.number]
                if not self._aliases[alias]:
                    del self._aliases[alias]
        if entry.label is not None:
            del self._by_label[entry.label][entry.number]
            if not self._by_label[entry.label]:
                del self._by_label[entry.label]

    def compact(self, half: Half) -> None:
        """Keep only the key and the count of an entry."""
        if half.kind in _KINDS:
            self.table.amend(_compact_key(half.key, half.kind), half.side, half.copies, False, 0.0)
            compacted = self.state.compacted.get(half.kind)
            compacted = compacted or self.state.compacted.setdefault(half.kind, Compacted())
            compacted.last = max(compacted.last, half.last)
            self._compacted_sides[half.side] = True
            if half.serial >= self.acknowledged:
                compacted.standing += half.copies
                compacted.spoiling += half.copies * half.spoils

    def acknowledge(self, serial: int) -> None:
        self.acknowledged = serial
        for compacted in self.state.compacted.values():
            compacted.standing = compacted.spoiling = 0

    def of(self, key: bytes) -> list[Half]:
        return list(self._by_key.get(key, ()))

    def has(self, key: bytes, side: Side, any_id: bool) -> bool:
        """False if `find` is sure to find nothing."""
        by_key = self._by_key
        if key in by_key or (not key.endswith(NO_TAG) and key[:RESIDUE_BYTES] + NO_TAG in by_key):
            return True
        if any_id and by_key and self.called(key[:RESIDUE_BYTES]):
            return True
        return self._compacted_sides[side] and self.find(key, side, None) is not None

    def has_any(self, residues: bytes, side: Side, keyed: bool) -> bool:
        """False if `has` is false for a whole batch. That is several times cheaper to learn."""
        if self._compacted_sides[side] or (keyed and self._by_key):
            return True
        return bool(self._by_key) and any(r + NO_TAG in self._by_key for r in split(residues))

    def find(
        self,
        key: bytes,
        side: Side,
        after: float | None,
        *,
        any_id: bool = False,
        excused: Callable[[Half], bool] | None = None,
    ) -> Half | None:
        """The oldest entry of a message on a side that may have passed after this time, if any.

        Copies of one payload are interchangeable, so one that is `excused` comes last.
        """
        plain = key[:RESIDUE_BYTES] + NO_TAG
        keys = (key,) if key == plain else (key, plain)
        groups: list[Iterable[Half]] = [self._by_key.get(candidate, ()) for candidate in keys]
        found = None
        for entry in chain(*groups, self.called(key[:RESIDUE_BYTES]) if any_id else ()):
            if (
                entry.side is side
                and entry.kind != OVERDUE
                and (after is None or entry.last > after)
            ):
                if excused is None or not excused(entry):
                    return entry
                found = found or entry
        if found is not None:
            return found
        for kind, compacted in self.state.compacted.items():
            for candidate in keys if after is None or compacted.last > after else ():
                if self.table.facts(_compact_key(candidate, kind)).credit[side]:
                    return self._expand(candidate, side, kind)
        return None

    def _expand(self, key: bytes, side: Side, kind: str) -> Half:
        compacted = self.state.compacted[kind]
        half = Half(key, side, earliest=-math.inf, latest=compacted.last, kind=kind)
        half.number = COMPACTED
        # Its report is not known. It is taken to be on record, for as long as any may be.
        half.serial = self.acknowledged if compacted.standing > 0 else -1
        half.spoils = compacted.spoiling > 0
        return half

    def called(self, alias: _Alias) -> Reversible[Half]:
        """The entries with a residue, a mark, or a side and an id."""
        if self._aliases is None:
            self._aliases = {}
            for entry in self._entries.values():
                if isinstance(entry, Half):
                    _add_aliases(self._aliases, entry)
        return self._aliases.get(alias, {}).values()

    def unnamed(self, label: int | None) -> list[Unnamed]:
        """Those that may hold the other half of something with this label, newest first."""
        if not self._unnamed:
            return []
        own = self._unnamed.get(label, []) if label is not None else []
        return [*own[::-1], *self._unnamed.get(None, [])[::-1]]

    def all_unnamed(self) -> list[Unnamed]:
        return list(chain(*self._unnamed.values()))

    def sharing(self, label: int | None) -> list[Half | Unnamed]:
        """The entries that may be other halves of a window with this label, or of a fold."""
        if label is None:
            return list(self._entries.values())
        return [*self._by_label.get(label, {}).values(), *self._unnamed.get(label, ())]

    def dump(self, everything: bool) -> bytes:
        """The entries: all, or those that changed since the last dump."""
        changed, self._changed = self._entries if everything else self._changed, {}
        self._dumped = self.state.numbered
        return msgspec.msgpack.encode(changed) if changed else b""

    def load(self, state: OpenFindingsState, dumps: list[bytes], tables: list[bytes]) -> None:
        self.state, self._dumped = state, state.numbered
        self._compacted_sides = 2 * [bool(state.compacted)]
        for piece in tables:
            self.table.load_settled(piece)
        entries: dict[int, Half | Unnamed | None] = {}
        for dump in dumps:
            entries |= _CHANGES.decode(dump)
        for number in sorted(entries):
            if (entry := entries[number]) is not None:
                self._index(entry)


def _aliases_of(half: Half) -> list[_Alias]:
    ids = [] if half.id is None else [(half.side, half.id)]
    return [half.key[:RESIDUE_BYTES], *ids, *(marks.aliases(half.mark) if half.mark else ())]


def _add_aliases(aliases: dict[_Alias, dict[int, Half]], half: Half) -> None:
    for alias in _aliases_of(half):
        aliases.setdefault(alias, {})[half.number] = half


def _compact_key(key: bytes, kind: str) -> bytes:
    return key[:-1] + _BYTES[key[-1] ^ _KINDS.index(kind)]
