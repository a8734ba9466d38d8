"""The verdict on what has no other half, by message or by window, and taking one back.

Times here are when messages passed, never when their evidence arrived. The first of these rules
that applies decides a half:

1. It is the other half of an earlier finding, and resolves that. If it passed within the deadline,
   or takes the send back, the finding is withdrawn. If not, it is late. If it passed in time, with
   the same id and other content, the two are one `corrupted` message.
2. It may be part of an unnamed finding. It is `unverified`, until all parts have come and balance
   (`unnamed.py`).
3. A blind span on the other side could hide its other half. It is `unverified`.
4. A send is `lost`. A receipt is `duplicated` if its payload was delivered, or else `unexpected`.

When the blind spans change, rules 3 and 4 are applied again to the findings of that time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import structs

from auditd.config import Flow
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.ledger.balance import Balance
from auditd.ledger.coverage import ALLOWANCE, Coverage, Span
from auditd.ledger.discards import FORGOTTEN, Discards
from auditd.ledger.events import RECEIVED, SENT, Side
from auditd.ledger.halves import COMPACTED, Half, Unnamed
from auditd.ledger.open_findings import OVERDUE, REPLACED, OpenFindings
from auditd.ledger.tally import Tally, add_reason
from auditd.ledger.unconfirmed import Unconfirmed
from auditd.ledger.unnamed import REVISED, UnnamedVerdicts

_ACCUSATIONS = ("lost", "duplicated", "unexpected", "unbalanced")
_PART = "these may be the other halves of messages that could not be named"
# Findings that are looked at again in one step: about 10 ms.
_STEP = 2_000


class Resolved(NamedTuple):
    delivered: bool
    # By side: copies that had an excuse, which may have been needed by another of their payload.
    credit: list[int]


class Verdicts:
    def __init__(
        self, flow: Flow, coverage: list[Coverage], tally: Tally, balance: Balance, room: int
    ) -> None:
        """`room` is how many messages a finding may list."""
        self.findings, self.unconfirmed = OpenFindings(flow.max_tracked), Unconfirmed()
        self.discards = Discards()
        self._repeats, self._patience = flow.at_least_once, flow.patience
        self.coverage, self.tally, self.balance = coverage, tally, balance
        self._deadline, self._allow, self._room = flow.deadline, flow.duplicates == "allow", room
        self.unnamed = UnnamedVerdicts(flow, self)

    def may_resolve(self, side: Side, earliest: float) -> bool:
        """Whether evidence from this far back could show a finding to be no fault."""
        if self._repeats and side is RECEIVED and self.findings.state.last[SENT] > -math.inf:
            return True
        return earliest < self.findings.state.last[side.other] + self._deadline

    def resolve(self, half: Half, *, late: bool = True, any_id: bool = False) -> Resolved:
        """Rule 1. It takes the copies that it uses off `half`."""
        delivered, credit = False, [0, 0]
        timeless = half.retraction or (self._repeats and (half.side is RECEIVED or not half.repeat))
        after = None if timeless else half.earliest - self._deadline
        while half.copies and self.findings:
            entry = self._find(half, after, any_id)
            if entry is not None and self._is_earlier_message(entry, half):
                entry = self._find(half, half.earliest - self._deadline, any_id)
            in_time = entry is not None
            if entry is None and late and half.side is RECEIVED:
                entry = self._overdue_send(half, any_id)
            if entry is None:
                break
            copies = min(half.copies, entry.copies)
            if entry.serial <= 0 or entry.number == COMPACTED:  # its name was not kept
                entry.id, entry.size = half.id, half.size
            half.copies -= copies
            self.balance.set_aside(half.side, half.key[:RESIDUE_BYTES], copies)
            delivery = not (half.retraction or entry.retraction)
            delivered |= delivery
            for each in (half, entry):
                credit[each.side] += copies * (self.own_excuse(each) is not None)
            if delivery and self._came_late(half, entry):
                self.late(structs.replace(half, copies=copies))
            elif delivery and in_time:
                self.tally.counts["delivered"] += copies
            self.close(entry, copies, "withdrawn" if in_time else "late")
            if entry.kind == "lost" and not in_time:
                self.report_late(half, copies)
        if delivered and half.side is SENT:
            self.note_delivery(half.key)
        return Resolved(delivered, credit)

    def receive_dropped(self, half: Half) -> bool:
        """Take the copies off a receipt whose sends were unconfirmed or discarded. True if all."""
        if half.side is SENT or half.retraction:
            return False
        if copies := self.unconfirmed.receive(half.key, half.copies):
            half.copies -= copies
            self.balance.set_aside(RECEIVED, half.key[:RESIDUE_BYTES], copies)
            for name in ("sent", "delivered"):
                self.tally.counts[name] += copies
        if copies := self.discards.receive(half, self._deadline + self._patience):
            half.copies -= copies
            self.balance.set_aside(RECEIVED, half.key[:RESIDUE_BYTES], copies)
            self.tally.counts["delivered"] += copies
        return not half.copies

    def take_discarded(self, half: Half) -> bool:
        """Take the copies off a send that were given up on purpose. True if all."""
        if half.side is RECEIVED or half.retraction:
            return False
        if (discard := self.discards.take(half)) is not None:
            half.copies -= discard.copies
            self.balance.set_aside(SENT, half.key[:RESIDUE_BYTES], discard.copies)
            self.tally.counts["retracted"] += discard.copies * discard.upstream
        return not half.copies

    def discard(self, half: Half, *, listed: bool) -> bool:
        """`half` is as its receipt would be, with the reason. True if it withdrew a finding."""
        if listed:
            self.report(half, half.doubt)
        self.discards.add(half.key, half.latest, upstream=not listed)
        entry = self.findings.find(half.key, SENT, None) if self.findings else None
        if entry is None or entry.kind == REPLACED or entry.earliest > half.latest:
            self.unnamed.note_discard(half)
            return False
        self.discards.take(structs.replace(entry, key=half.key, copies=1))
        self.close(entry, 1, "withdrawn")
        return True

    def note_delivery(self, key: bytes) -> None:
        """Other receipts of a message whose send has come at last are duplicates."""
        for entry in self.findings.of(key):
            if entry.side is RECEIVED and not (entry.repeat or entry.retraction):
                entry.repeat = True
                self.findings.touch(entry)
                if entry.kind == "unexpected" or (self._repeats and entry.kind == "unverified"):
                    again = structs.replace(entry)
                    self.close(entry, entry.copies, "withdrawn")
                    self._raise(again)

    def _is_earlier_message(self, receipt: Half, send: Half) -> bool:
        """A receipt from before ids told copies apart stands for no later send of another id."""
        other_id = receipt.key != send.key and receipt.id not in (None, send.id)
        return self._repeats and send.side is SENT and not send.retraction and other_id

    def _find(self, half: Half, after: float | None, any_id: bool) -> Half | None:
        return self.findings.find(
            half.key, half.side.other, after, any_id=any_id, excused=self._excused
        )

    def _excused(self, entry: Half) -> bool:
        return entry.kind == "unverified" and (not entry.by_span or self.excuse(entry) is not None)

    def _came_late(self, send: Half, receipt: Half) -> bool:
        """Whether a send that turns up after its receipt's finding shows that to have been late."""
        if send.side is not SENT or receipt.repeat or receipt.recurs_until is not None:
            return False
        start = max(send.latest, self.coverage[RECEIVED].deadlines_from) + self._patience
        return not self._repeats and receipt.earliest > start + self._deadline + ALLOWANCE

    def _overdue_send(self, receipt: Half, any_id: bool) -> Half | None:
        send = self._find(receipt, None, any_id)
        if send is None:
            return None
        recurs = receipt.recurs_until is not None or send.recurs_until is not None
        if recurs and self.excuse(receipt):
            return None  # it may be the half of a later send that was not seen
        if send.by_span and self.coverage[RECEIVED].horizon >= send.last + self._deadline:
            self._revise(send)
            send = self._find(receipt, None, any_id) or send
        return None if send.kind == "unverified" and receipt.repeat else send

    def close(self, entry: Half | Unnamed, copies: int, outcome: str) -> None:
        self.findings.take(entry, copies)
        if entry.kind in (REPLACED, OVERDUE):
            return
        self.tally.resolve(entry, copies, outcome, self._room)
        if outcome == "late" and entry.kind == "unverified":
            self._doubt_lateness(entry, copies)
        if isinstance(entry, Unnamed):
            return
        linked = self.findings.get(entry.link)
        if isinstance(linked, Half):  # the send that it was taken to replace has no half after all
            copies = min(copies, linked.copies)
            self.findings.take(linked, copies)
            self._raise(structs.replace(linked, copies=copies))
        elif linked is not None:
            self.unnamed.add_part(
                linked, self.unnamed.net(entry, copies) ** -1, -copies * (entry.side is SENT)
            )

    def excuse(self, half: Half) -> Span | None:
        """The blind span that could hide its other half."""
        if not self.coverage[half.side.other].spans:
            return None
        span = self.own_excuse(half)
        if span is None and half.credited:
            span = self.coverage[half.side.other].last_before(half.last)
        if span is None and self._repeats and half.side is RECEIVED and not half.retraction:
            # It may be as late as it likes, or a replay, so its send may be in any earlier gap.
            span = self.coverage[SENT].excuse(-math.inf, half.last)
            return None if span is None or span.forgiven else span
        # Start-up could hide an earlier send of any payload. Excusing one that was seen to be sent
        # just once, after the audit began, would hide every duplicate of the first deadline.
        return None if span and span.forgiven and half.sent_once else span

    def own_excuse(self, half: Half) -> Span | None:
        """The same, without credit from earlier copies."""
        earliest = half.earliest if half.side is SENT else self._sent_after(half)
        return self.coverage[half.side.other].excuse(
            earliest, half.last + self._deadline, recurring=half.recurs_until is not None
        )

    def near(self, entry: Half | Unnamed, earliest: float, latest: float) -> bool:
        return earliest < entry.last + self._deadline and entry.earliest <= latest + self._deadline

    def _sent_after(self, receipt: Half) -> float:
        usual = receipt.earliest - self._deadline
        return usual if receipt.sent_after is None else min(usual, receipt.sent_after)

    def decide(self, half: Half) -> None:
        """Rules 2 to 4."""
        self.balance.write_off(half.side, half.key[:RESIDUE_BYTES], half.copies)
        if self.may_resolve(half.side, half.earliest):
            self._raise_or_pair(half)
        else:
            self._raise(half)

    def _raise_or_pair(self, half: Half, reason: str | None = None) -> None:
        if (entry := self._changed_half(half)) is None:
            return self._raise(half, reason)
        doubted = entry.kind == "unverified"
        self.close(entry, half.copies, "superseded" if doubted else "withdrawn")
        other = structs.replace(entry, copies=half.copies, link=0)
        send, receipt = (half, other) if half.side is SENT else (other, half)
        self._raise_corrupted(send, receipt, REVISED if doubted else reason)

    def _changed_half(self, half: Half) -> Half | None:
        """A finding of its own time with its id, made before this evidence came."""
        if half.id is None or half.repeat or half.numbered:
            return None
        kinds = ("lost" if half.side is RECEIVED else "unexpected", "unverified")
        for entry in self.findings.called((half.side.other, half.id)):
            opposite = entry.kind in kinds and not (entry.repeat or entry.numbered)
            alike = entry.copies >= half.copies and self.near(entry, half.earliest, half.latest)
            if opposite and alike and not (entry.retraction or half.retraction or entry.link):
                return None if self.excuse(half) and self.excuse(entry) else entry
        return None

    def _raise(self, half: Half, reason: str | None = None) -> None:
        half.kind, half.spoils, half.by_span, half.link = "unverified", True, False, 0
        whole = None
        if self._is_redelivery(half):
            half.kind, half.spoils = "duplicated", False
        elif whole := self.unnamed.whole_of(half):
            half.link, reason = whole.number, _PART
        elif span := self.excuse(half):
            reach = 0.0 if half.side is SENT else self._deadline
            queued = half.sent_after is not None and half.sent_after <= span.end
            half.spoils = not (span.forgiven and (queued or half.latest <= span.end + reach))
            half.by_span, reason = True, span.reason
        elif half.doubt is not None:
            reason, half.spoils = half.doubt, not half.forgiven
        elif half.side is SENT and self.discards.forgot(half.earliest):
            reason = FORGOTTEN
        elif half.side is SENT:
            half.kind = "lost"
        elif half.repeat and not half.retraction:
            half.kind, half.spoils = "duplicated", not self._allow
        else:
            half.kind = "unexpected"
        self.report(half, reason)
        self.findings.add(half)
        if whole:
            overdue = half.earliest >= whole.last + self._deadline
            whole.late |= overdue and not (half.credited or half.retraction)
            sends = half.copies * (half.side is SENT)
            self.unnamed.add_part(whole, self.unnamed.net(half, half.copies), sends)

    def _is_redelivery(self, half: Half) -> bool:
        if not self._repeats or half.side is SENT or half.retraction:
            return False
        # Its first receipt may have a finding, for want of a send.
        firsts = (e for e in self.findings.of(half.key) if e.side is RECEIVED and e is not half)
        return half.repeat or any(e.kind != "duplicated" and not e.retraction for e in firsts)

    def report(self, half: Half, reason: str | None = None) -> None:
        """Put it in the next report, as its `kind`."""
        self.tally.find(half, reason).name(half, half.copies, self._room)
        half.preview = None

    def corrupted(self, send: Half, receipt: Half) -> None:
        """Two halves with one id, and as many copies, are one message that was changed."""
        for half in (send, receipt):
            self.balance.write_off(half.side, half.key[:RESIDUE_BYTES], half.copies)
        self._raise_corrupted(send, receipt)

    def _raise_corrupted(self, send: Half, receipt: Half, reason: str | None = None) -> None:
        receipt.spoils, receipt.by_span, send.by_span = True, False, False
        send.kind, receipt.kind, send.preview = REPLACED, "corrupted", None
        self.findings.add(send)
        receipt.link = send.number
        self.report(receipt, reason)
        self.findings.add(receipt)

    def late(self, send: Half, doubt: str | None = None) -> None:
        """A send whose receipt is known to have missed the deadline, though both came together."""
        if (span := self.excuse(send)) or doubt:
            send.kind, send.by_span = "unverified", doubt is None
            send.spoils = not (span and span.forgiven and send.latest <= span.end)
            self.report(send, span.reason if span else doubt)
            self._doubt_lateness(send, send.copies)
        else:
            self.report_late(send, send.copies)
            send.kind, send.spoils = "lost", True
            self.report(send)
        self.tally.resolve(send, send.copies, "late", self._room)

    def late_unnamed(self, copies: int, earliest: float, latest: float, reason: str) -> None:
        """The same for messages of a window."""
        for kind in ("late", "lost"):
            found = Unnamed(b"", 0, copies, earliest=earliest, latest=latest, kind=kind)
            self.tally.find(found, reason)
        self.tally.resolve(found, copies, "late", self._room)

    def _doubt_lateness(self, entry: Half | Unnamed, copies: int) -> None:
        """Its first copy may have come in time, unseen."""
        add_reason(self.tally.doubts, "an unverified message was received past its deadline")
        if isinstance(entry, Half) and entry.by_span and entry.recurs_until is None:
            self.findings.add(structs.replace(entry, kind=OVERDUE, copies=copies, link=0))

    def report_late(self, half: Half, copies: int) -> None:
        self.report(structs.replace(half, kind="late", copies=copies))

    # Changed blind spans

    def revise(self, since: float) -> Iterator[None]:
        """Look again at the findings from this time on, a step at a time."""
        entries = [e for e in self.findings if max(e.last, e.latest) + self._deadline >= since]
        for at, entry in enumerate(entries, 1):
            if self.findings.get(entry.number) is entry:
                self._revise(entry)
            if at % _STEP == 0:
                yield

    def _revise(self, entry: Half | Unnamed) -> None:
        span = self.excuse(entry) if isinstance(entry, Half) else self.unnamed.excuse(entry)
        if not (entry.kind in _ACCUSATIONS if span else entry.by_span):
            return
        if span and isinstance(entry, Half) and self._is_redelivery(entry):
            return
        outcome, again = "withdrawn" if span else "superseded", structs.replace(entry)
        again.supersedes = span is None and (entry.supersedes or entry.serial < self.tally.serial)
        if isinstance(again, Half) and entry.kind == OVERDUE:
            self.close(entry, entry.copies, outcome)
            self.late(again)
        elif isinstance(again, Half):
            self.close(entry, entry.copies, outcome)
            self._raise_or_pair(again, None if span else REVISED)
        else:
            self.unnamed.dissolve(entry, outcome)
            self.unnamed.report(again, REVISED, None)
