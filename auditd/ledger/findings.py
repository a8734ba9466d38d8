"""The record of a finding that has been made, which later evidence may overturn."""

from typing import TypeAlias

from msgspec import Struct

from auditd.ledger.halves import Half, Unnamed

# Beside the kinds that a report shows, two kinds of record are kept that it never shows. These
# values are stored.
#
# The send of a `corrupted` message. If the corrupted receipt turns out to belong to another send,
# this one is judged again.
REPLACED = "replaced"
# A send that arrived past its deadline, where a blind span could hide a copy that came in time.
# If that span is taken back, the send was late for certain. Its stored value has nothing to do with
# an overdue half.
MAYBE_LATE = "overdue"

# In place of the number of a finding that is old, and of which only the key and count were kept.
COMPACTED = -1


class _Record(Struct, gc=False, kw_only=True, eq=False):
    kind: str
    # False for what is no flaw, such as an allowed duplicate or a message from before the audit.
    affects_overall: bool = True
    # It is `unverified` because of a blind span, and must be judged again if that is taken back.
    rests_on_span: bool = False
    # It takes the place of an `unverified` finding that an earlier report had.
    supersedes: bool = False
    # Its number among the open findings, and the serial of the report that has it.
    number: int = 0
    serial: int = 0


class NamedFinding(_Record):
    half: Half
    # The number of another finding, or 0. A `corrupted` receipt links to the send that it replaced.
    # An `unverified` half links to the unnamed finding that it may be a part of.
    link: int = 0

    @property
    def subject(self) -> Half:
        return self.half


class UnnamedFinding(_Record):
    whole: Unnamed
    # Its sends less its receipts, as its report has them. Its parts have not changed this.
    reported_net: int = 0

    @property
    def subject(self) -> Unnamed:
        return self.whole


OpenFinding: TypeAlias = NamedFinding | UnnamedFinding
