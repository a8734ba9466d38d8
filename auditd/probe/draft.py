"""A batch in the making: recorded messages go in, and evidence comes out."""

import contextlib
from collections.abc import Sequence
from itertools import compress
from typing import TypeAlias

import msgspec

from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.ring.entries import DISCARDED, RECORDED, RETRACTED, UNCONFIRMED, Entry
from auditd.probe.arguments import sendable
from auditd.probe.recent import Recent, Run
from auditd.protocol import wire
from auditd.protocol.ids import known_id_reader
from auditd.protocol.marks import MarkReader
from auditd.protocol.rules import Raw, Rules, frames_of
from auditd.text import MAX_ID, as_text

# window, how they count -> messages, and their ids if any were given
_Groups: TypeAlias = dict[tuple[int | None, int], tuple[list[Raw], list[str | None] | None]]

# What Python spends on an id beside its characters, and on a window's change.
_ID_OVERHEAD = 60
_CHANGE_WEIGHT = 200


def _group(entries: Sequence[Entry]) -> _Groups:
    if tuple not in set(map(type, entries)):
        return {(None, RECORDED): (entries, None)}  # type: ignore[dict-item]
    groups: dict[tuple[int | None, int], tuple[list[Raw], list[str | None]]] = {}
    last: tuple[int | None, int] | None = None
    for entry in entries:
        message, given, window, counts = (
            entry if isinstance(entry, tuple) else (entry, None, None, RECORDED)
        )
        if last is None or window != last[0] or counts != last[1]:
            last = window, counts
            messages, ids = groups.setdefault(last, ([], []))
        messages.append(message)
        ids.append(given)
    return {
        kind: (messages, None if ids.count(None) == len(ids) else ids)
        for kind, (messages, ids) in groups.items()
    }


def _joined(parts: list[wire.Records]) -> wire.Records | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    ids = None
    if any(part.ids for part in parts):
        ids = [i for part in parts for i in part.ids or [None] * (len(part.sizes) // 4)]
    given = None if parts[0].given is None else b""
    if any(part.given for part in parts):
        given = b"".join(part.given or bytes(len(part.sizes) // 4) for part in parts)
    return wire.Records(
        b"".join(part.residues for part in parts),
        b"".join(part.sizes for part in parts),
        ids,
        [b"".join(column) for column in zip(*(part.picks for part in parts), strict=True)],
        given,
        None if parts[0].marks is None else [m for part in parts for m in part.marks or ()],
    )


class Draft:
    def __init__(self, key: Key, rules: Rules, stamp: str, seq: int) -> None:
        self.seq = seq
        self.since: float | None = None  # a time before its first message, once it has one
        self.weight = 0
        self.skipped = 0  # discards that there was no room for
        self._key = key
        self._rules = rules
        self._stamp = stamp
        self._read_id = known_id_reader(rules.id_spec)
        self._marks: MarkReader | None = None
        with contextlib.suppress(ValueError):  # a form from a later daemon
            self._marks = MarkReader(rules.sequence) if rules.sequence else None
        self._lanes = range(1 + len(rules.filters))
        self._records: list[list[wire.Records]] = [[], [], [], []]  # by how they count
        self._reasons: list[str] = []  # of the discards
        # For each lane: label -> what was recorded, and what was retracted. None is the fold.
        self._products: list[dict[int | None, tuple[Fingerprint, Fingerprint]]]
        self._products = [{} for _ in self._lanes]

    def add(self, entries: Sequence[Entry], recent: Recent, *, fold: bool) -> None:
        """Take entries in. Folded ones take no more room, and can no longer be named."""
        for (label, counts), (messages, ids) in _group(entries).items():
            if counts == DISCARDED and fold:
                self.skipped += len(messages)
                continue
            # A fold could not leave one out again, and they are few.
            self._add(messages, ids, label, counts, recent, fold and counts < UNCONFIRMED)

    def _add(
        self,
        messages: list[Raw],
        ids: list[str | None] | None,
        label: int | None,
        counts: int,
        recent: Recent,
        fold: bool,
    ) -> None:
        rules = self._rules
        reasons = []
        if counts == DISCARDED:
            framed = list(map(frames_of, messages))
            reasons = [as_text(b"".join(frames[:1])[: 4 * MAX_ID])[:MAX_ID] for frames in framed]
            messages, label = [frames[1:] for frames in framed], None
        messages, kept = rules.select(messages)
        if reasons:
            self._reasons += reasons if kept is None else compress(reasons, kept)
            self.weight += sum(map(len, reasons))
        if ids is not None and kept is not None:
            ids = list(compress(ids, kept))
        residues, sizes = rules.digest(self._key, messages)
        picks = rules.picks(messages)
        given = bytes([i is not None for i in ids or ()]) if rules.id_spec else None
        ids = None if fold else self._ids(messages, ids)
        multiplied = fold or label is not None
        if multiplied:
            packed_ids = msgspec.msgpack.encode(ids)
            by_filter = dict(zip(rules.filters, picks, strict=True))
            retracted = counts == RETRACTED
            run = Run(self.seq, label or 0, retracted, residues, sizes, packed_ids, by_filter)
            self._multiply(None if fold else label, run)
            if not fold:
                recent.add(run)
        if messages and (counts == UNCONFIRMED or not multiplied):
            marks = list(map(self._marks.mark, messages)) if self._marks else None
            self._records[counts].append(wire.Records(residues, sizes, ids, picks, given, marks))
            self.weight += _CHANGE_WEIGHT + len(messages) * (20 + len(picks))
            self.weight += (_ID_OVERHEAD + 20) * len(marks or ())
            if ids is not None:
                self.weight += _ID_OVERHEAD * len(ids) + sum(map(len, filter(None, ids)))

    def _ids(self, messages: list[Raw], ids: list[str | None] | None) -> list[str | None] | None:
        if (read := self._read_id) is None:
            return ids and list(map(sendable, ids))
        if ids is None:
            return list(map(read, messages))
        pairs = zip(messages, ids, strict=True)
        return [read(message) if given is None else sendable(given) for message, given in pairs]

    def _multiply(self, label: int | None, run: Run) -> None:
        for lane, products in enumerate(self._products):
            if residues := run.picked(self._rules.filter(lane)):
                if label not in products:
                    products[label] = Fingerprint(self._key), Fingerprint(self._key)
                    self.weight += _CHANGE_WEIGHT
                products[label][run.retracted].add_residues(residues)

    def folds(self) -> list[tuple[bytes, bytes]]:
        """For each lane, what has been folded: recorded, and retracted."""
        nothing = Fingerprint(self._key), Fingerprint(self._key)
        folds = [products.get(None, nothing) for products in self._products]
        return [(added.to_bytes(), taken.to_bytes()) for added, taken in folds]

    def batch(self, identity: bytes) -> wire.Batch:
        """The batch, with times that are yet to be filled in."""
        batch = wire.Batch(identity, self.seq, 0.0, 0.0, self._stamp)
        records = map(_joined, self._records)
        batch.records, batch.retracted, batch.unconfirmed, batch.discarded = records
        batch.reasons = self._reasons
        batch.discards_skipped = self.skipped
        if None in self._products[0]:
            batch.folds = self.folds()
        if self._products[0].keys() - {None}:
            batch.windows = [
                [
                    wire.Change(
                        label, (added / taken if taken.count else added).to_bytes(), taken.count
                    )
                    for label, (added, taken) in products.items()
                    if label is not None
                ]
                for products in self._products
            ]
        return batch
