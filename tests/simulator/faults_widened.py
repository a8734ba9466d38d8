"""More faults to put into the auditor: those of sequence numbers, order, late ids and crowds."""

from auditd.audit.gaps import GapFinder
from auditd.audit.sequence import Numbering
from auditd.forwarder.turns import Turns
from tests.simulator.faults import FAULTS, fault

__all__ = ["FAULTS"]


@fault(GapFinder, "_enter")
def a_gap_in_the_numbers_is_ignored(right, finder, *arguments):
    pass


@fault(Numbering, "hidden")
def a_receipt_ahead_of_the_tap_is_unexpected(right, numbering, mark, passed):
    return None


@fault(Turns, "to_close")
def a_ring_keeps_its_turn_for_ever(right, turns, stem, now):
    return None


@fault(Turns, "ceilings")
def verdicts_do_not_wait_for_a_ring_that_waits(right, turns):
    return {}
