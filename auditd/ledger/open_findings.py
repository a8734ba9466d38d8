"""The findings that later evidence may yet overturn, and the ways to look them up.

Their memory is bounded. The newest are kept in full here, and older ones go to `compacted.py`.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Reversible
from itertools import chain
from typing import Any, TypeAlias

from msgspec import structs

from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.table.records import NO_TAG, old_key
from auditd.ledger.compacted import CompactedFindings
from auditd.ledger.events import Side
from auditd.ledger.findings import (
    MAYBE_LATE,
    REPLACED,
    NamedFinding,
    OpenFinding,
    UnnamedFinding,
)
from auditd.ledger.halves import Half, fitting_keys, without_id
from auditd.protocol import marks

# As many as a stored finding lists. One takes about 700 bytes, and twice that with aliases.
MAX_KEPT = 100_000
# Unnamed findings that are kept of one window, or of folds. Each new half is held against them all.
MAX_UNNAMED = 16
# Copies of one payload that passed within this many seconds share a finding, so that a lost stream
# of heartbeats does not push all other findings out.
_MERGE_WITHIN = 0.5

# A residue, a mark, or an id on one side. With the side in it, a flood of one id is never searched
# for its own other halves.
_Alias: TypeAlias = bytes | tuple[Side, str]


class OpenFindings:
    def __init__(self, max_tracked: int) -> None:
        self.compacted = CompactedFindings(max_tracked)
        self.numbered = 0  # the number of the newest
        # For each side, the latest time at which one of its halves passed.
        self.last = [-math.inf, -math.inf]
        self._limit = min(MAX_KEPT, max_tracked)
        self._by_number: OrderedDict[int, OpenFinding] = OrderedDict()
        self._by_key: dict[bytes, list[NamedFinding]] = {}
        self._by_label: dict[int, dict[int, NamedFinding]] = {}
        self._unnamed: dict[int | None, list[UnnamedFinding]] = {}  # by label
        # Only late evidence needs the aliases, so they are built at their first use.
        self._aliases: dict[_Alias, dict[int, NamedFinding]] | None = None
        # What has changed since the last `take_changes`, which had the numbers up to `_stored`.
        self._changed: dict[int, OpenFinding | None] = {}
        self._stored = 0

    # Looking up

    def __bool__(self) -> bool:
        return bool(self._by_number or self.compacted.kinds)

    def __iter__(self) -> Iterator[OpenFinding]:
        return iter(self._by_number.values())

    def get(self, number: int) -> OpenFinding | None:
        return self._by_number.get(number)

    def is_kept(self, finding: OpenFinding) -> bool:
        """False once it is resolved or compacted. Any new finding may push the oldest one out."""
        return self._by_number.get(finding.number) is finding

    def of(self, key: bytes) -> list[NamedFinding]:
        """Those of one message, which may have been stored under its old key."""
        keys = dict.fromkeys((old_key(key), key))
        return [finding for each in keys for finding in self._by_key.get(each, ())]

    def find(
        self,
        key: bytes,
        side: Side,
        since: float | None,
        *,
        any_id: bool = False,
        fits: Callable[[Half], bool] | None = None,
        excused: Callable[[NamedFinding], bool] | None = None,
    ) -> NamedFinding | None:
        """The oldest finding of a message on a side that may have passed after `since`.

        One without an id fits any id, and with `any_id` the reverse holds too. Copies of a payload
        cannot be told apart, so one that is `excused` is given only if there is no other.
        """
        keys = fitting_keys(key)
        groups: list[Iterable[NamedFinding]] = [self._by_key.get(each, ()) for each in keys]
        if any_id:
            groups.append(self.called(key[:RESIDUE_BYTES]))
        fallback = None
        for finding in chain(*groups):
            half = finding.half
            if half.side is not side or finding.kind == MAYBE_LATE:
                continue
            if (since is not None and half.deadline_from <= since) or (fits and not fits(half)):
                continue
            if excused is None or not excused(finding):
                return finding
            fallback = fallback or finding
        return fallback or self.compacted.find(keys, side, since)

    def has(self, key: bytes, side: Side, any_id: bool) -> bool:
        """False if `find` is sure to find nothing. That is much cheaper to learn."""
        by_key = self._by_key
        if key in by_key:
            return True
        if not key.endswith(NO_TAG) and (old_key(key) in by_key or without_id(key) in by_key):
            return True
        if any_id and by_key and self.called(key[:RESIDUE_BYTES]):
            return True
        return self.compacted.may_have[side] and self.find(key, side, None) is not None

    def has_any(self, residues: bytes, side: Side, keyed: bool) -> bool:
        """False if `has` is false for a whole batch. That is cheaper again."""
        if self.compacted.may_have[side] or (keyed and self._by_key):
            return True
        return bool(self._by_key) and any(r + NO_TAG in self._by_key for r in split(residues))

    def called(self, alias: _Alias) -> Reversible[NamedFinding]:
        """The findings with a residue, a mark, or a side and an id. The oldest comes first."""
        if self._aliases is None:
            self._aliases = {}
            for finding in self._by_number.values():
                if isinstance(finding, NamedFinding):
                    _add_aliases(self._aliases, finding)
        return self._aliases.get(alias, {}).values()

    def unnamed(self, label: int | None) -> list[UnnamedFinding]:
        """Those of the window with this label, and then those of folds, the newest first."""
        if not self._unnamed:
            return []
        own = self._unnamed.get(label, []) if label is not None else []
        return [*own[::-1], *self._unnamed.get(None, [])[::-1]]

    def all_unnamed(self) -> list[UnnamedFinding]:
        return list(chain(*self._unnamed.values()))

    def sharing(self, label: int | None) -> list[OpenFinding]:
        """Those that may be other halves of the window with this label, or of a fold if None."""
        if label is None:
            return list(self._by_number.values())
        return [*self._by_label.get(label, {}).values(), *self._unnamed.get(label, ())]

    def parts_of(self, unnamed: UnnamedFinding) -> list[NamedFinding]:
        sharing = self.sharing(unnamed.whole.label)
        return [it for it in sharing if isinstance(it, NamedFinding) and it.link == unnamed.number]

    # Changes

    def add(self, finding: OpenFinding) -> None:
        if isinstance(finding, UnnamedFinding):
            self.last = [max(finding.whole.latest, last) for last in self.last]
        else:
            half = finding.half
            if (last := half.deadline_from) > self.last[half.side]:
                self.last[half.side] = last
            if half.recurs and self._merge(finding):
                return
        self.numbered = finding.number = self.numbered + 1
        self._index(finding)
        self._changed[finding.number] = finding
        if isinstance(finding, UnnamedFinding):
            of_its_label = self._unnamed[finding.whole.label]
            if len(of_its_label) > MAX_UNNAMED:
                self._remove(of_its_label[0])
        if len(self._by_number) > self._limit:
            oldest = next(iter(self._by_number.values()))
            self._remove(oldest)
            if isinstance(oldest, NamedFinding):
                self.compacted.add(oldest)

    def _merge(self, finding: NamedFinding) -> bool:
        """Add it to the newest finding of its payload, if the two differ only in their times."""
        earlier = self._by_key.get(finding.half.key)
        if not earlier or finding.kind == REPLACED:
            return False
        half, other = finding.half, earlier[-1].half
        if not 0 <= half.earliest - other.earliest <= _MERGE_WITHIN:
            return False
        if _apart_from_times(finding) != _apart_from_times(earlier[-1]):
            return False
        other.copies += half.copies
        other.latest, other.recurs_until = (
            max(other.latest, half.latest),
            max(other.deadline_from, half.deadline_from),
        )
        self.touch(earlier[-1])
        return True

    def touch(self, finding: OpenFinding) -> None:
        """It has changed, and must be stored again."""
        self._changed[finding.number] = finding

    def take(self, finding: OpenFinding, copies: int) -> None:
        """So many of its copies are resolved."""
        if not self.is_kept(finding):
            if isinstance(finding, NamedFinding):
                self.compacted.take(finding, copies)
        elif copies < finding.subject.copies:
            finding.subject.copies -= copies
            self.touch(finding)
        else:
            self._remove(finding)

    def _index(self, finding: OpenFinding) -> None:
        self._by_number[finding.number] = finding
        if isinstance(finding, UnnamedFinding):
            self._unnamed.setdefault(finding.whole.label, []).append(finding)
            return
        half = finding.half
        self._by_key.setdefault(half.key, []).append(finding)
        if half.label is not None:
            self._by_label.setdefault(half.label, {})[finding.number] = finding
        if self._aliases is not None:
            _add_aliases(self._aliases, finding)

    def _remove(self, finding: OpenFinding) -> None:
        number = finding.number
        del self._by_number[number]
        if number > self._stored:
            del self._changed[number]
        else:
            self._changed[number] = None
        if isinstance(finding, UnnamedFinding):
            _remove_from_list(self._unnamed, finding.whole.label, finding)
            return
        half = finding.half
        _remove_from_list(self._by_key, half.key, finding)
        if half.label is not None:
            _remove_from_dict(self._by_label, half.label, number)
        if self._aliases is not None:
            for alias in _aliases_of(finding):
                _remove_from_dict(self._aliases, alias, number)

    # Storing

    def take_changes(self, everything: bool) -> Mapping[int, OpenFinding | None]:
        """The findings by number: all, or those that changed since the last call. None is gone."""
        changed, self._changed, self._stored = self._changed, {}, self.numbered
        return self._by_number if everything else changed

    def load(self, findings: Iterable[OpenFinding], numbered: int, last: list[float]) -> None:
        self.numbered, self._stored, self.last = numbered, numbered, last
        for finding in findings:
            self._index(finding)


def _apart_from_times(finding: NamedFinding) -> tuple[object, ...]:
    half = structs.replace(
        finding.half, copies=0, earliest=0, latest=0, recurs_until=0, waited_until=0, sent_after=0
    )
    flags = finding.affects_overall, finding.rests_on_span, finding.supersedes
    return half, finding.kind, finding.serial, finding.link, flags


def _aliases_of(finding: NamedFinding) -> list[_Alias]:
    half = finding.half
    ids = [] if half.id is None else [(half.side, half.id)]
    return [half.residue, *ids, *(marks.aliases(half.mark) if half.mark else ())]


def _add_aliases(aliases: dict[_Alias, dict[int, NamedFinding]], finding: NamedFinding) -> None:
    for alias in _aliases_of(finding):
        aliases.setdefault(alias, {})[finding.number] = finding


def _remove_from_list(index: dict[Any, list[Any]], name: object, finding: OpenFinding) -> None:
    index[name].remove(finding)
    if not index[name]:
        del index[name]


def _remove_from_dict(index: dict[Any, dict[int, Any]], name: object, number: int) -> None:
    del index[name][number]
    if not index[name]:
        del index[name]
