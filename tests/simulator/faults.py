"""Faults to put into the auditor, one at a time, to show that the simulator finds them.

Most are ways in which version 0.1.0 was wrong. The others are ways in which it could be.
"""

import math
from unittest.mock import patch

from msgspec import structs

from auditd.audit import probed
from auditd.audit.flow import FlowAudit
from auditd.audit.gaps import GapFinder
from auditd.audit.sequence import Numbering
from auditd.audit.speakers import Speakers
from auditd.config import Flow
from auditd.forwarder.evidence import EvidenceFile
from auditd.forwarder.forwarder import Forwarder
from auditd.forwarder.turns import Turns
from auditd.kernel.residues import split
from auditd.kernel.table.records import Reach, When
from auditd.ledger import RECEIVED, SENT, Evidence, Ledger, rules
from auditd.ledger.coverage import Coverage, Span
from auditd.ledger.deadlines import WhenOvertaken
from auditd.ledger.discards import Discards
from auditd.ledger.fates import Dropped, Harmless
from auditd.ledger.folding import Folding
from auditd.ledger.given_ids import GivenIds
from auditd.ledger.open_findings import OpenFindings
from auditd.ledger.order import Order
from auditd.ledger.progress import Progress
from auditd.ledger.table_facts import TableFacts
from auditd.protocol.rules import Rules
from tests.simulator.daemon import Daemon

FAULTS = {}


def fault(owner, name):
    """Replaces a method. The replacement gets the original first."""

    def register(wrong):
        right = getattr(owner, name)

        def method(*arguments, **options):
            return wrong(right, *arguments, **options)

        stand_in = property(method) if isinstance(right, property) else method
        FAULTS[wrong.__name__.replace("_", " ")] = patch.object(owner, name, stand_in)

    return register


@fault(Daemon, "__init__")
def the_clock_stops_while_the_daemon_is_down(right, daemon, world, disk, duration):
    if disk and disk.written > 0:
        disk.began += world.clock.now - disk.written
    right(daemon, world, disk, duration)


@fault(probed.ProbedPoint, "_lose_state")
def a_lost_state_is_forgiven(right, point, probe, now):
    for coverage in point.flow.coverage():
        coverage.add_blind_span(Span(-math.inf, now + 0.5, "gone", now + 0.5, True, False))


@fault(FlowAudit, "start")
def the_downtime_of_taps_is_forgiven(right, flow, taps, now, before=None):
    for ledger in flow.ledgers.values() if before is None else ():
        for coverage in ledger.coverage:
            coverage.starting = True
    right(flow, taps, now, before)


@fault(probed.ProbedPoint, "_advance")
def each_stall_holds_all_verdicts_back(right, point, now):
    right(point, now)
    if point._absences:
        point.advance(-math.inf, "a stall")


@fault(Flow, "max_lag")
def match_does_not_wait_for_evidence(right, flow):
    return math.inf


@fault(OpenFindings, "find")
def a_finding_is_final(right, findings, key, side, since, **options):
    return right(findings, key, side, since, **options) if since is None else None


@fault(Folding, "widen")
def a_fold_takes_halves_by_their_arrival(right, folding, when):
    return right(folding, When(when.time, when.time, when.time))


@fault(Evidence, "gives_ids")
def given_ids_are_not_used(right, evidence):
    return False


@fault(TableFacts, "half")
def a_recurring_payload_keeps_its_excuse(right, facts, *arguments):
    half = right(facts, *arguments)
    half.inherits_excuse = half.recurs_until is not None and not half.sent_once
    return half


@fault(probed.ProbedPoint, "adopt")
def a_new_filter_spoils_batches_for_every_point(right, point, state):
    right(point, state)
    point._usable = {point.stamp: point.rules}


@fault(probed.ProbedPoint, "may_have_had")
def a_sender_that_has_left_excuses_any_extra_message(right, point, label):
    return bool(point.state.past) or point.name != "sent"


@fault(EvidenceFile, "append")
def a_forwarder_stores_no_batches(right, file, step):
    step.batches, step.progress = [], structs.replace(step.progress, acked=step.progress.seq)
    right(file, step)


@fault(Forwarder, "_speak")
def a_ring_is_closed_before_its_windows_are_named(right, forwarder, source, now):
    source.session.closing = source.writer_gone
    right(forwarder, source, now)


@fault(Ledger, "add_unconfirmed")
def an_unconfirmed_send_is_taken_for_made(right, ledger, side, evidence, when):
    ledger.add(side, structs.replace(evidence, soft=None), when)


@fault(probed.ProbedPoint, "_note_gap")
def damage_is_passed_over(right, point, batch, probe, when):
    pass


@fault(WhenOvertaken, "started_by")
def patience_is_ignored(right, deadlines, send, until):
    return True


@fault(WhenOvertaken, "started_by")
def patience_never_runs_out(right, deadlines, send, until):
    return right(deadlines, send, -math.inf)


@fault(Progress, "overtaken")
def nothing_is_ever_overtaken(right, progress, send):
    return False


@fault(Progress, "overtaken")
def any_sender_overtakes_by_arrival(right, progress, send):
    return send.time < max(progress.places.values(), default=-math.inf)


@fault(Ledger, "add")
def a_redelivery_counts_as_progress(right, ledger, side, evidence, when, **options):
    for residue in split(evidence.residues) if side is RECEIVED and ledger.flow.patience else ():
        if send := ledger._table.head(SENT, ledger._table.key(residue, None)):
            reach = Reach(send.source, send.time, send.earliest, when.time)
            ledger._facts.deadlines.progress.note([reach], when.time, ledger.flow.deadline)
    right(ledger, side, evidence, when, **options)


@fault(Ledger, "_backlog")
def a_backlog_is_not_told_of(right, ledger, now):
    return 0.0, 0.0


@fault(WhenOvertaken, "all_have_started")
def a_fold_has_no_patience(right, deadlines, latest):
    return True


@fault(WhenOvertaken, "allow_for_backlog")
def a_blind_span_does_not_reach_into_a_backlog(right, deadlines, half):
    pass


@fault(rules, "is_repeated_send")
def a_repeat_is_lost(right, half, facts):
    return None


@fault(rules, "is_repeated_send")
def any_loss_is_a_repeat(right, half, facts):
    return Dropped(half, Harmless.REPEATED) if facts.at_least_once and half.side is SENT else None


@fault(Discards, "covering")
def a_discard_is_ignored(right, discards, send):
    return 0


@fault(Ledger, "discard")
def a_discard_is_listed_at_the_next_point_too(right, ledger, evidence, reasons, when):
    right(ledger, evidence, reasons or [], when)


@fault(Ledger, "discard")
def a_discard_is_not_listed(right, ledger, evidence, reasons, when):
    right(ledger, evidence, None, when)


@fault(Rules, "picks")
def a_wildcard_is_a_prefix(right, rules, messages):
    return right(structs.replace(rules, syntax="prefix"), messages)


@fault(Coverage, "span_between")
def everything_is_doubted(right, coverage, earliest, latest, *, recurring=False):
    return Span(earliest, latest, "who knows", latest)


@fault(GapFinder, "_enter")
def a_gap_in_the_numbers_is_ignored(right, finder, *arguments):
    pass


@fault(Numbering, "hidden")
def a_receipt_ahead_of_the_tap_is_unexpected(right, numbering, *arguments):
    return None


@fault(Turns, "to_close")
def a_ring_keeps_its_turn_for_ever(right, turns, stem, now):
    return None


@fault(Order, "judge")
def a_reordering_is_not_reported(right, order, is_ending, limit):
    return [], right(order, is_ending, limit)[1]


@fault(Order, "_pairs_up")
def a_loss_is_a_reordering(right, order, front, queued):
    return True


@fault(Speakers, "goes_on")
def senders_are_put_in_order_by_arrival(right, speakers, speech):
    return True


@fault(GivenIds, "expect")
def ids_count_only_once_both_sides_have_spoken(right, ids):
    return all(ids._facts.gives_ids) and right(ids)


@fault(FlowAudit, "see_spool")
def a_deleted_spool_is_taken_for_an_empty_one(right, flow, identity, now):
    return False


@fault(FlowAudit, "restore")
def lost_commits_go_unnoticed(right, flow, stored, now):
    if stored.state:
        right(flow, stored._replace(rolled_back=False), now)


@fault(TableFacts, "__init__")
def ids_are_told_apart_by_a_short_hash(right, facts, *arguments):
    right(facts, *arguments)
    facts.id_prime = None
