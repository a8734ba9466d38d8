"""The formats of a stored flow, and how one of format 1 is read.

That format knew when evidence arrived and not when messages passed, so the one stands in for the
other. It kept no findings that could be withdrawn, but it did count what each payload was owed.
Those counts become open findings, so that a message that was lost can still be late.
"""

import math
import struct
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import msgspec

from auditd.audit.point import FlowState
from auditd.audit.probed import KnownProbe
from auditd.audit.stored import History, HistoryName, StoredFlow
from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.table.records import COPY, GIVEN, ITEM, NO_TAG, When
from auditd.ledger import RECEIVED, SENT, Cause, Doubt, Named, Side, storing
from auditd.ledger.coverage import Coverage, Span
from auditd.ledger.facts import Facts
from auditd.ledger.findings import REPLACED, NamedFinding, UnnamedFinding
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Half, Unnamed
from auditd.ledger.tally import Listing, Standing, Tally

# Format 4 has longer keys for messages with given ids (`kernel/table/records.py`). A flow without
# those is stored as format 3, which the daemons of an earlier release in its cluster can take over.
FORMAT, FORMAT_OF_OLD_KEYS = 4, 3
# Format 2 lacks only some histories, and a ledger reads all three as they are.
_READABLE = (2, FORMAT_OF_OLD_KEYS, FORMAT)

_Old: TypeAlias = dict[str, Any]
_OLD_ITEM = struct.Struct("<16sddIiBBB")
_OLD_COPY = struct.Struct("<16sdIBB")
# A payload that had recurred since a blind span was excused without limit. This many copies are.
_CREDIT = 1_000
_ANY_LABEL = -(2**63), 2**63 - 1


class _Item(NamedTuple):
    residue: bytes
    first: float
    last: float
    lost: int
    excused: int  # sends less receipts
    sends: int
    receipts: int
    delivered: int


class _Version(msgspec.Struct):
    format: int = 1


def upgrade(stored: StoredFlow, flow: Flow, key: Key) -> StoredFlow:
    """The flow in a format that ledgers read. Raises ValueError if it is damaged."""
    if (version := msgspec.msgpack.decode(stored.state, type=_Version).format) in _READABLE:
        return stored
    if version > FORMAT:
        raise ValueError(f"a flow has format {version}, and this version reads up to {FORMAT}")
    try:
        old = msgspec.msgpack.decode(stored.state)
        ledgers, saved = {}, 0.0
        histories: dict[HistoryName, History] = {}
        for point, entry in old["ledgers"].items():
            settled = stored.histories.get(HistoryName(point, "settled"))
            ledger = _Ledger(entry["state"], flow, key)
            state, parts = ledger.convert(settled.pieces if settled else [])
            ledgers[point] = {"shape": entry["shape"], "state": state}
            histories |= {
                HistoryName(point, part): History(True, [p]) for part, p in parts.items() if p
            }
            saved = max(saved, *(coverage.horizon for coverage in ledger.coverage))
        probed = {point: _probed(roster) for point, roster in old["rosters"].items()}
    except (LookupError, AttributeError, struct.error) as error:
        raise ValueError(f"a flow is not valid: {error!r}") from None
    new = {"format": FORMAT, "ledgers": ledgers, "probed": probed, "common": FlowState(saved=saved)}
    return StoredFlow(msgspec.msgpack.encode(new), histories)


def _probed(roster: _Old) -> _Old:
    def known(old: _Old) -> KnownProbe:
        horizon, heard, left = old["horizon"], old["heard"], old["said_goodbye"]
        return KnownProbe(old["name"], old["seq"], horizon, heard, horizon, left, _ANY_LABEL)

    return roster | {
        group: {identity: known(probe) for identity, probe in roster[group].items()}
        for group in ("live", "past")
    }


def _coverage(sight: _Old) -> Coverage:
    spans = []
    for old in filter(None, (*sight["spans"], sight["blind"])):
        end = max(old["end"], old["reach"], old["carried"])
        # What the spans meant for `overall` is in the tally already.
        gap = end == math.inf and not old["startup"]
        spans.append(Span(old["start"], end, old["reason"], end, old["startup"], gap))
    starting = sight["blind"] is not None and sight["blind"]["startup"] and not sight["spans"]
    spans.sort(key=lambda span: span.handover)
    return Coverage(sight["horizon"], starting=starting, spans=spans)


class _Ledger:
    def __init__(self, old: _Old, flow: Flow, key: Key) -> None:
        self._old, self._flow, self._key = old, flow, key
        self.coverage = [_coverage(sight) for sight in old["book"]["sights"]]
        starting = any(coverage.starting for coverage in self.coverage)
        for coverage in self.coverage:
            coverage.starting = starting
        self._tally = _tally(old["book"]["tally"])
        self._facts = Facts(key, flow)
        self._facts.coverage, self._findings = self.coverage, self._facts.findings
        self._unverified = self._tally.totals["unverified"] + self._tally.counts["unverified"]

    def convert(self, settled: list[bytes]) -> tuple[_Old, dict[str, bytes]]:
        """Its state, and its histories."""
        old, parts = self._old, dict[str, bytes]()
        if old["type"] == "messages":
            state = self._messages(settled, parts)
            unnamed = {None: old["unnamed"]}
        else:
            state = {group: list(map(_window, old[group])) for group in ("open", "sealed")}
            for residue, (lost, excused, label) in old["missing"].items():
                self._owe(residue, lost, excused, label)
            unnamed = old["unnamed"]
        for label, count in unnamed.items():
            if count > 0:  # its fingerprint was not kept, so this one can never balance
                net = Fingerprint(self._key, [b""]) ** count
                whole = Unnamed(net, -math.inf, -math.inf, label=label)
                self._findings.add(UnnamedFinding(whole, kind="unbalanced", affects_overall=False))
        book, findings = old["book"], self._findings
        if (folded := book["fold"]) is not None:
            earliest, latest = folded["earliest"], folded["overloaded"]
            doubt = Doubt(Cause.OTHER, folded["doubt"]) if folded["doubt"] else None
            fold = self._facts.fold = Fold(Fingerprint(self._key), folded["sends"], doubt=doubt)
            fold.widen(When(latest, earliest, latest), self._flow.deadline)
        base = storing.base_state(self._facts, self._tally, [], book["in_flight"], 0.0)
        base.fingerprints = book["fingerprints"]  # as they are, since the key may have changed
        parts["findings"] = storing.encode_findings(findings.take_changes(True))
        parts["compacted"] = findings.compacted.table.dump_settled(True, sys.maxsize)
        return state | {"type": old["type"], "base": base}, parts

    def _messages(self, settled: list[bytes], parts: dict[str, bytes]) -> _Old:
        old, owing = self._old, {}

        def items(packed: bytes) -> Iterator[bytes]:
            for item in map(_Item._make, _OLD_ITEM.iter_unpack(packed)):
                if item.lost or item.excused or item.residue in owing:
                    owing[item.residue] = item  # a later record of it replaces an earlier one
                yield self._item(item)

        parts["settled"] = b"".join(b"".join(items(piece)) for piece in settled)
        open_items = b"".join(items(old["items"]))
        for item in owing.values():
            self._owe(item.residue, item.lost, item.excused)
        copies, gives_ids = [], Counter[int]()
        for record, detail in zip(
            _OLD_COPY.iter_unpack(old["copies"]), old["details"], strict=True
        ):
            residue, time, size, side, flags = record
            given = isinstance(detail, str) and self._flow.id is None
            gives_ids[side] += given
            copies.append(
                COPY.pack(residue + NO_TAG, time, 0, 0, size, 0, side, flags | GIVEN * given)
            )
        if (order := old["order"]) is not None:
            order["queues"] = [
                [
                    (residue, (time, time, time), size, detail)
                    for residue, time, size, detail in queue
                ]
                for queue in order["queues"]
            ]
        return {
            "items": open_items,
            "copies": b"".join(copies),
            "details": old["details"],
            "last_seen": old["last_seen"],
            "order": order,
            "overdue": {"gives_ids": [gives_ids[side] > 0 for side in Side]},
        }

    def _item(self, item: _Item) -> bytes:
        credit, early = [0, 0], False
        if item.sends + item.receipts > 2:
            for side in Side:
                spans = self.coverage[side.other].spans
                if spans and item.first - self._flow.deadline <= spans[-1].end:
                    credit[side], early = _CREDIT, True
        bits = bool(item.delivered) + 2 * early
        return ITEM.pack(item.residue + NO_TAG, item.last, *credit, item.sends, item.receipts, bits)

    def _owe(self, residue: bytes, lost: int, excused: int, label: int | None = None) -> None:
        # The send of a corrupted message was excused too, and cannot be told from the others.
        unverified = min(abs(excused), self._unverified)
        self._unverified -= unverified
        self._tally.standing.unresolved += unverified
        for kind, side, copies in (
            ("lost", SENT, lost),
            ("unverified", SENT if excused > 0 else RECEIVED, unverified),
            (REPLACED, SENT, excused - unverified),
        ):
            if copies > 0:
                # It has no time of its own. What was lost can only be late.
                latest = -math.inf if kind == "lost" else max(c.horizon for c in self.coverage)
                half = Half(residue + NO_TAG, side, -math.inf, latest, copies, label=label)
                self._findings.add(NamedFinding(half, kind=kind, affects_overall=False))


def _window(old: _Old) -> _Old:
    return old | {"earliest": old["first"], "latest": old["last"], "sent_by": old["last"]}


def _tally(old: _Old) -> Tally:
    tally = Tally(1, 0.0, doubts=old["doubts"])
    tally.counts |= old["counts"]
    tally.totals |= old["totals"]
    for kind, draft in old["drafts"].items():
        messages = {ref: msgspec.convert(named, Named) for ref, named in draft["messages"].items()}
        tally.findings[kind] = Listing(tally.counts[kind], messages, draft["reasons"], draft["net"])
    overall, counts = old["overall"], tally.counts
    unreported = any(
        counts[kind] for kind in ("lost", "corrupted", "unexpected", "unbalanced", "reordered")
    )
    both = Counter(counts) + Counter(tally.totals)
    tally.standing = Standing(
        faults=int(overall == "mismatch" or unreported),
        doubts=int(overall == "inconclusive" or old["grave"]),
        missing=max(0, both["lost"] - both["late"]),
    )
    tally.baseline = "match" if both["delivered"] else "pending" if overall == "pending" else "idle"
    return tally
