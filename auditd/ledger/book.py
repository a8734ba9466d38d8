"""The one place that counts.

Every count in a report, and every finding, is made by a method of the book. The rules decide, and
the book carries it out: `apply` counts a fate, and `undo` takes a finding back. Each send is
counted once: as delivered, as still open, in a finding, or as dropped for a harmless reason.

Most deliveries need no rule, and so have no fate. Those are the matches that the table makes, and
the windows and folds that balance. They are counted in bulk, with `count_delivered`.
"""

from msgspec import structs

from auditd.fingerprint import Fingerprint
from auditd.ledger.balance import Balance, fingerprint_of
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import SENT, SIDE_COUNTS, Side
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Balanced, Delivered, Dropped, Finding, Harmless, Settled, Unbalanced
from auditd.ledger.findings import (
    COMPACTED,
    MAYBE_LATE,
    REPLACED,
    NamedFinding,
    OpenFinding,
    UnnamedFinding,
)
from auditd.ledger.halves import Half, Unnamed
from auditd.ledger.rules.unnamed import balanced_by_parts
from auditd.ledger.rules.verdict import verdict
from auditd.ledger.tally import Tally, serial_at

# The reason of a finding that takes the place of an `unverified` one.
REVISED = "they were unverified, until more evidence came"

# The count for each harmless reason that has one. Retractions and discards are counted as their
# evidence comes in, and not when they meet their sends.
_COUNTED_AS = {
    Harmless.REPEATED: "repeated",
    Harmless.AMBIGUOUS: "ambiguous",
    Harmless.UNCONFIRMED: "ambiguous",
    Harmless.UNCONFIRMED_IN_WINDOW: "retracted",
}


class Book:
    def __init__(self, facts: Facts, now: float, room: int) -> None:
        """`room` is how many messages a finding may list."""
        self._facts, self._findings, self._room = facts, facts.findings, room
        self.tally, self.balance = Tally(serial_at(now), now), Balance(facts.fingerprint_key)
        # The unnamed findings whose parts have changed since the last report.
        self.have_new_parts: set[UnnamedFinding] = set()

    # What is counted as evidence comes in

    def count_seen(self, side: Side, copies: int) -> None:
        self.tally.counts[SIDE_COUNTS[side]] += copies

    def count_retracted(self, side: Side, copies: int) -> None:
        """The count is of sends. A receipt that is taken back shows only in the fingerprints."""
        if side is SENT:
            self.tally.counts["retracted"] += copies

    def count_delivered(self, sends: int) -> None:
        self.tally.counts["delivered"] += sends

    def count_dropped(self, reason: Harmless, copies: int) -> None:
        if reason in _COUNTED_AS:
            self.tally.counts[_COUNTED_AS[reason]] += copies

    def doubt(self, doubt: Doubt) -> None:
        """Make the next report inconclusive, and `overall` until it is acknowledged."""
        self.tally.doubt(doubt.sentence)

    # The fate of a half

    def apply(self, fate: Settled) -> None:
        half, partner = fate.half, fate.partner
        if isinstance(fate, Finding) and not fate.arrived_late:
            self.balance.write_off(half.side, half.residue, half.copies)
            if partner is not None:
                self.balance.write_off(partner.side, partner.residue, partner.copies)
            return self.record(fate)

        # Two halves with one payload cancel in the fingerprints. Any other must be taken out.
        if partner is None or partner.residue != half.residue:
            for each in filter(None, (half, partner)):
                self.balance.set_aside(each.side, each.residue, each.copies)
        self.settle(fate)

    def settle(self, fate: Settled) -> None:
        """Count a half that was matched or dropped, and is out of the fingerprints already."""
        half = fate.half
        if isinstance(fate, Delivered):
            self._deliver(fate)
        elif isinstance(fate, Dropped):
            self._drop(fate)
        else:
            self.record(fate)
        if fate.overturns is not None:
            finding, outcome = fate.overturns.finding, fate.overturns.outcome
            self.undo(finding, half.copies, outcome, named_by=half)
            if outcome == "late" and finding.kind == "lost":
                self.report_once(half, "late")

    def _deliver(self, fate: Delivered) -> None:
        facts, receipt = self._facts, fate.half
        if fate.revives is Harmless.UNCONFIRMED:
            facts.unconfirmed.revive(receipt)
            self.count_seen(SENT, receipt.copies)  # only now is it known to have been sent
        elif fate.revives is Harmless.DISCARDED:
            facts.discards.revive(receipt, facts.longest_wait)
        if not fate.late:
            self.count_delivered(fate.half.copies)

    def _drop(self, fate: Dropped) -> None:
        half, reason = fate.half, fate.reason
        self.count_dropped(reason, half.copies)
        if reason in (Harmless.UNCONFIRMED, Harmless.UNCONFIRMED_IN_WINDOW):
            self._facts.unconfirmed.drop(half)
        elif reason is Harmless.DISCARDED:
            discard = self._facts.discards.spend(half)
            if discard is not None and discard.upstream:  # so the message was never sent on
                self.count_retracted(SENT, half.copies)

    # Making findings

    def record(self, fate: Finding, *, revised: bool = False, supersedes: bool = False) -> None:
        """Make a finding of a half that the fingerprints have been rid of already.

        `revised` says that it was `unverified` until now, and `supersedes` that a report said so.
        """
        if fate.kind == "corrupted":
            return self._record_change(fate, revised, supersedes)
        half, parent = fate.half, fate.part_of
        finding = NamedFinding(
            half,
            parent.number if parent else 0,
            kind=fate.kind,
            affects_overall=fate.affects_overall,
            rests_on_span=fate.rests_on_span,
            supersedes=supersedes,
        )
        reason = fate.doubt.sentence if fate.doubt else REVISED if revised else None
        if fate.arrived_late:
            return self._record_late(finding, reason)
        self._report(finding, reason)
        self._findings.add(finding)
        if parent is not None:
            is_late = half.earliest >= parent.whole.deadline_from + self._facts.deadline
            parent.whole.late |= is_late and not (half.inherits_excuse or half.retraction)
            self._add_part(parent, half, half.copies)

    def _record_change(self, fate: Finding, revised: bool, supersedes: bool) -> None:
        """The receipt is reported. The send is only kept, in case the receipt is another's."""
        own = NamedFinding(fate.half, kind="corrupted", supersedes=supersedes)
        if fate.overturns is None:
            assert fate.partner is not None
            other = NamedFinding(fate.partner, kind="corrupted")
        else:
            earlier, copies = fate.overturns.finding, fate.half.copies
            self.undo(earlier, copies, fate.overturns.outcome)
            half = structs.replace(earlier.half, copies=copies)
            other = NamedFinding(half, kind="corrupted", supersedes=earlier.supersedes)
            revised |= earlier.kind == "unverified"
        send, receipt = (own, other) if fate.half.side is SENT else (other, own)
        send.kind, send.half.preview = REPLACED, None
        self._findings.add(send)
        receipt.link = send.number
        self._report(receipt, REVISED if revised else None)
        self._findings.add(receipt)

    def _record_late(self, finding: NamedFinding, reason: str | None) -> None:
        """The message is here, so the finding is resolved as soon as it is made."""
        send = finding.half
        if finding.kind == "lost":
            self.report_once(send, "late")
        self._report(finding, reason)
        if finding.kind == "unverified":
            self._doubt_lateness(finding, send.copies)
        self.tally.resolve(finding, send.copies, "late", self._room)

    def _report(self, finding: NamedFinding, reason: str | None) -> None:
        self.tally.find(finding, reason).name(finding.half, finding.half.copies, self._room)
        finding.half.preview = None

    def report_once(self, half: Half, kind: str, reason: str | None = None) -> None:
        """Report what nothing can overturn: a late arrival, a reordering or a discard."""
        listing = self.tally.find(NamedFinding(half, kind=kind), reason)
        listing.name(half, half.copies, self._room, reason)

    # Taking findings back

    def undo(
        self, finding: OpenFinding, copies: int, outcome: str, named_by: Half | None = None
    ) -> None:
        """So many copies of a finding are "withdrawn", "late", or "superseded" by a new one.

        `named_by` is the half that overturns it, which supplies its name if that was not kept.
        """
        self._findings.take(finding, copies)
        if finding.kind in (REPLACED, MAYBE_LATE):
            return  # no report has had it
        self.tally.resolve(_named(finding, named_by), copies, outcome, self._room)
        if outcome == "late" and finding.kind == "unverified":
            self._doubt_lateness(finding, copies)
        if isinstance(finding, UnnamedFinding):
            for part in self._findings.parts_of(finding):
                self.undo(part, part.half.copies, "withdrawn" if outcome == "late" else outcome)
        elif finding.link:
            self._unlink(finding, copies)

    def _unlink(self, finding: NamedFinding, copies: int) -> None:
        linked = self._findings.get(finding.link)
        if isinstance(linked, UnnamedFinding):
            self._add_part(linked, finding.half, -copies)
        elif linked is not None:
            # A receipt that seemed to be this send, changed, was another's. So the send is alone.
            send = structs.replace(linked.half, copies=min(copies, linked.half.copies))
            self._findings.take(linked, send.copies)
            self.record(verdict(send, self._facts), supersedes=linked.supersedes)

    def _doubt_lateness(self, finding: OpenFinding, copies: int) -> None:
        """An `unverified` message came late. That is no sure fault: a copy may have come unseen."""
        self.tally.remark(Doubt(Cause.UNVERIFIED_LATE).sentence)
        if not (isinstance(finding, NamedFinding) and finding.rests_on_span):
            return
        if not finding.half.recurs:
            send = structs.replace(finding.half, copies=copies)
            self._findings.add(structs.replace(finding, half=send, kind=MAYBE_LATE, link=0))

    # Folds and windows without names

    def apply_unnamed(self, net: Fingerprint, fate: Balanced | Unbalanced) -> None:
        """`net` is what the fold or the window itself was left with."""
        self.balance.write_off_net(net)
        if isinstance(fate, Balanced):
            return self.resolve_balanced(fate)
        for finding in fate.absorbs:
            outcome = "superseded" if finding.kind == "unverified" else "withdrawn"
            self.undo(finding, finding.subject.copies, outcome)
        self.record_unnamed(fate)

    def record_unnamed(self, fate: Unbalanced, *, supersedes: bool = False) -> None:
        finding = UnnamedFinding(
            fate.whole,
            fate.whole.net.count,
            kind=fate.kind,
            affects_overall=fate.affects_overall,
            rests_on_span=fate.rests_on_span,
            supersedes=supersedes,
        )
        self.tally.find(finding, fate.reason).add_net(finding.reported_net)
        self._findings.add(finding)

    def _add_part(self, finding: UnnamedFinding, half: Half, copies: int) -> None:
        """Copies of a half join an unnamed finding, or leave it if their number is negative."""
        whole, is_send = finding.whole, half.side is SENT
        part = fingerprint_of(
            self._facts.fingerprint_key, half.residue, copies if is_send else -copies
        )
        whole.net = whole.net * part
        whole.sends += copies if is_send else 0
        self._findings.touch(finding)
        self.have_new_parts.add(finding)
        if balanced := balanced_by_parts(finding, self._facts):
            self.resolve_balanced(balanced)

    def resolve_balanced(self, fate: Balanced) -> None:
        for finding in fate.late:
            self.undo(finding, finding.subject.copies, "late")
            if isinstance(finding, NamedFinding) and finding.kind == "lost":
                self.report_once(finding.half, "late")
        for finding in fate.withdrawn:
            self.undo(finding, finding.subject.copies, "withdrawn")
        self.count_delivered(fate.delivered)

    def report_late_window(self, copies: int, earliest: float, latest: float, reason: str) -> None:
        """A window balanced, but so many of its receipts came past the deadline."""
        whole = Unnamed(Fingerprint(self._facts.fingerprint_key), earliest, latest, copies)
        self.tally.find(UnnamedFinding(whole, kind="late"), reason)
        self.tally.find(lost := UnnamedFinding(whole, kind="lost"), reason)
        self.tally.resolve(lost, copies, "late", self._room)

    def report_forgotten(self, copies: int, now: float, doubt: Doubt) -> None:
        """So many messages were open, and can no longer be matched."""
        whole = Unnamed(Fingerprint(self._facts.fingerprint_key), now, now, copies)
        self.tally.find(UnnamedFinding(whole, kind="unverified"), doubt.sentence)

    def check_balance(self, in_flight: list[Fingerprint], now: float) -> None:
        """Report any difference between the two sides' fingerprints that nothing accounts for."""
        net = self.balance.unexplained(in_flight)
        if not net.empty:
            self.balance.write_off_net(net)
            finding = UnnamedFinding(Unnamed(net, self.tally.since, now), kind="unbalanced")
            reason = "the fingerprints differ, and no open item explains it"
            self.tally.find(finding, reason).add_net(net.count)


def _named(finding: OpenFinding, by: Half | None) -> OpenFinding:
    """A finding that was compacted, or stored in format 1, takes the name of its other half."""
    is_nameless = finding.number == COMPACTED or finding.serial <= 0
    if by is None or not is_nameless or isinstance(finding, UnnamedFinding):
        return finding
    return structs.replace(finding, half=structs.replace(finding.half, id=by.id, size=by.size))
