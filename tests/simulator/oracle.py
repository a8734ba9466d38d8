"""Holds the daemon's log lines against the truth. It uses nothing of the product.

1. No `match` and no exit 0 covers a real fault that passed after the first `ready`.
2. A finding is true, or is withdrawn once the evidence is in. While every probe is known and
   within its timeout, it is true.
3. Every real fault with complete evidence is found in bounded time, once and by name.
4. A message is `unverified` only if evidence from around its own time is really missing.
5. While a receiver is behind, the report is `pending`, and says how far.
6. Each discard is counted and listed once, with its reason.
7. In an ordered flow, the messages that were overtaken are `reordered`, and no others are.
8. Once commits or a spool have vanished, `overall` is no `match` until that is acknowledged.
"""

import copy
import math
from collections import Counter, defaultdict
from datetime import datetime

from tests.simulator.pair import AROUND, Pair

# The date at which a simulation begins.
EPOCH = 1_800_000_000.0
_EXTRA = ("duplicated", "unexpected", "corrupted")


class Violation(AssertionError):
    pass


def require(condition, problem):
    if not condition:
        raise Violation(problem)


def _time(date):
    return datetime.fromisoformat(date).timestamp() - EPOCH


class Said:
    """What the log has said of one pair, less what it has withdrawn."""

    def __init__(self):
        self.named = defaultdict(Counter)  # by name, and by kind
        self.unnamed = Counter()
        self.unbalanced_ever = False  # a fold or a window has had a verdict without names
        self.overdue = set()  # unverified, and then received late
        self.discards = Counter()  # by name
        self.reordered = Counter()
        self.entries = 0
        self.report = self.checked = None

    def of(self, message):
        """How many of its copies are said to be of each kind."""
        if len(message.names) == 1:
            return self.named[message.name]
        counts = Counter()
        for name in message.names:
            counts.update(self.named.get(name, ()))
        return counts

    def take(self, line):
        kind, outcome = line["kind"], line.get("outcome")
        if kind == "discarded":
            for message in line["messages"]:
                self.discards[message["id"]] += message["copies"]
            return
        if kind == "reordered":
            self.reordered.update(message["id"] for message in line["messages"])
            return
        if outcome == "late" and kind != "unverified":
            return
        sign, halves = -1 if outcome else 1, 2 if kind == "corrupted" else 1
        for message in line["messages"]:
            counts = self.named[message["id"]]
            counts[kind] += sign * message["copies"]
            if "were unverified" in line.get("reason", ""):
                counts["unverified"] = max(0, counts["unverified"] - halves * message["copies"])
            if outcome == "late":
                self.overdue.add(message["id"])
        self.unnamed[kind] += sign * line["omitted"]
        self.unbalanced_ever |= line["omitted"] > 0 and kind in ("unbalanced", "unverified")
        self.entries += 0 if outcome else halves * line["count"]


class Oracle:
    def __init__(self, scenario, truth):
        self._scenario, self._truth = scenario, truth
        self._said = defaultdict(Said)
        self._pairs = {}
        self.messages = self.unverified = 0

    def _pair(self, point, *, final=False):
        if point not in self._pairs:
            self._pairs[point] = Pair(self._scenario, self._truth, point)
        self._pairs[point].update(final=final)
        return self._pairs[point]

    def remember(self):
        return copy.deepcopy(self._said)

    def recall(self, memory):
        """The state has gone back to what it was, or is gone."""
        self._said = copy.deepcopy(memory) if memory else defaultdict(Said)

    @property
    def _new_rules(self):
        """They give new residues, so they make the earlier findings final."""
        return self._truth.rules_changed is not None

    @property
    def _skips_discards(self):
        """A full buffer has no room for them."""
        return self._scenario.small_buffers and self._scenario.discards > 0

    def check_report(self, made, report, news):
        said = self._said[report["point"]]
        until = _time(report["verified_until"])
        require(abs(made - until - report["lag"]) < 0.01, "lag is not the age of verified_until")
        before, said.report = said.report["totals"] if said.report else {}, report
        require(all(report["totals"][name] >= n for name, n in before.items()), "a total fell")
        if made > self._truth.gaps.get(report["point"], math.inf) > self._truth.acknowledged:
            require(report["overall"] not in ("match", "idle"), "8: what has vanished is no gap")
        if self._scenario.duration is None:  # what passes after a run's end is never judged
            self._check_lag(made, report)
        for line in news:
            if self._scenario.sequence:
                self._name_numbers(self._pair(report["point"]), line)
            said.take(line)
        patient = self._scenario.patient and "behind" in report
        if not (news or patient) and said.checked == (until // 1, report["overall"]):
            return
        said.checked = until // 1, report["overall"]
        pair = self._pair(report["point"])
        for line in news:
            if line["kind"] == "discarded":
                self._check_discards(pair, said, line)
            elif line["kind"] == "reordered":
                self._check_reordered(pair, said, line)
            elif line["event"] == "finding":
                self._check_finding(pair, said, line, made, until)
        if patient:
            self._check_backlog(pair, said, made, until, news)
        # A tap's copy takes a moment to come.
        self._check_covered(pair, said, until - 0.02, made, report["overall"] == "match")

    def _name_numbers(self, pair, line):
        for named in line["messages"]:
            if (named["id"] or "").isdigit():
                named["id"] = pair.name_of(named, _time(named["seen"]) + 0.001)

    def _check_reordered(self, pair, said, line):
        for named in line["messages"]:
            if named["id"] is None:
                require(self._new_rules, "7: a reordered message has no name")
                continue
            message = pair.called(named["id"])
            true = message is not None and pair.order.may_be_overtaken(message)
            require(true, f"7: {named['id']} is said to be reordered, which is false")
            once = said.reordered[named["id"]] <= len(message.sends)
            require(once, f"7: {message.name} is reordered too often")

    def _check_order_covered(self, pair, said, until, matching):
        order = pair.order
        for message in map(pair.called, order.overtaken):
            seen = [m for m in order.witnesses(message) if pair.in_plain_sight(m)]
            if message.last > until or not (seen and pair.in_plain_sight(message)):
                continue
            cleared = message.first <= self._truth.acknowledged
            require(
                cleared or not matching, f"1: overall is match, but {message.name} was overtaken"
            )
            # Each of these makes the daemon forget the order of all that awaits its verdict.
            dark = any(end > message.first for _, end in pair.darkness)
            forgotten = dark or pair.order_may_be_unknown
            found = said.reordered[message.name] or said.reordered[None]
            require(found or forgotten, f"7: {message.name} was overtaken, and is not reordered")

    def _check_lag(self, made, report):
        scenario, lag = self._scenario, report["lag"]
        if lag <= 2 * scenario.deadline + 3:
            return
        if report.get("behind"):
            return require(report["status"] != "match", "5: match while the receiver is behind")
        require("match" not in (report["status"], report["overall"]), "1: match while behind")
        # Where rings take turns, each question about a window waits for a whole round of them.
        turns = 10 * bool(scenario.windowed and scenario.max_rings)
        disturbed = made <= self._truth.disturbed_until + 2 * scenario.deadline + 5 + turns
        # A window stays open for as long as late messages keep coming into it.
        restless = scenario.windowed and lag <= 3 * scenario.deadline + 9
        # A copy without an id waits one deadline more, until a partner with an id is overdue too.
        pairing = any(scenario.ids_from.values()) and lag <= 3 * scenario.deadline + 3
        has_reason = disturbed or restless or pairing or scenario.folds
        require(has_reason, "3: the verdicts are behind for no reason")

    def _check_backlog(self, pair, said, made, until, news):
        scenario, report = self._scenario, said.report
        if scenario.duration is not None:  # what passes after a run's end is never judged
            return
        bound = 2 * scenario.deadline + 3
        calm, oldest = made > self._truth.disturbed_until + bound + 2, math.inf
        for message in pair.unreceived(made):
            (send,) = message.sends
            if message.due(send) > made:
                oldest = min(oldest, send.arrived)
            elif calm and pair.backlog.has_started(send) + bound < made and not scenario.folds:
                judged = said.of(message).total() or said.unbalanced_ever
                require(judged, f"3: {message.name} was skipped, and has no verdict")
        status, behind = report["status"], report["behind"]
        if (age := made - oldest) > scenario.deadline + 0.1:
            require(status not in ("match", "idle"), f"5: {status} on a backlog")
            require(behind >= age - 0.1, f"5: behind is {behind}, not {age:.3f}")
            dark = any(end > made - bound for _, end in pair.darkness)
            expired = scenario.folds and behind > scenario.patience  # as old as its oldest part
            if calm and not (news or dark or expired):
                require(status == "pending", f"5: {status} for a mere backlog")
        if calm and behind and not (scenario.folds or self._truth.unsent):
            recent = [m for m in pair.messages.values() if m.last > until - AROUND]
            whole = all(m.plain and m.receipts[0].arrived for m in recent)
            require(not whole or any(m.last > made - bound for m in recent), "5: behind by nothing")

    def _check_discards(self, pair, said, line):
        for named in line["messages"]:
            if named["id"] is None:
                require(self._scenario.windowed or self._new_rules, "6: a discard has no name")
                continue
            message = pair.called(named["id"])
            made = pair.listed(message) if message else []
            listed = said.discards[named["id"]]
            require(listed <= len(made), f"6: {named['id']} is listed too often")
            require(named["reason"] in [p.discard for p in made], "6: a discard has another reason")

    def _check_finding(self, pair, said, line, made, until):
        # The finding may have been made some time before this report.
        now = made
        made -= 2 * self._scenario.deadline + 3
        for named in line["messages"]:
            if named["id"] is None:
                require(self._scenario.windowed or self._new_rules, "3: a message has no name")
                continue
            require(message := pair.called(named["id"]), f"2: {named['id']} never passed")
            if line["kind"] == "unverified":
                # What the receiver alone got is in doubt until a gap shows, which is checked last.
                if not message.missed:
                    self._check_doubt(pair, said, message)
            elif not (pair.unknowable(message, made) or pair.awaits_retraction(message, until)):
                self._check_true(pair, said, message, now)
        if line["omitted"] and not any(pair.unknowable(m, made) for m in pair.messages.values()):
            self._check_unnamed(pair, line["kind"])

    def _check_true(self, pair, said, message, now):
        scenario, records, counts = self._scenario, message.records, said.of(message)
        unawaited = any(p.unawaited for p in records)
        given_up = any(map(pair.was_given_up, message.sends))
        if said.entries > scenario.max_tracked or (self._new_rules and unawaited):
            return  # past the stated limits of what can be resolved
        # A receipt with an id goes to the try that has one, whichever of them it really was.
        any_copy = counts["corrupted"] or (message.recurs and any(p.anonymous for p in records))
        lost, extra = message.possible(now if message.must_wait and not any_copy else math.inf)
        if message.name.startswith("old") and not message.sends:
            extra = max(0, extra - 1)  # it was sent, before there was any probe
        # A new point gets the sends that a probe reads once it has learned of that point.
        added = max(self._truth.added.values(), default=0) + 1
        added = max(added, pair.began) if pair.is_new else added
        unseen = any(send.arrived is None or send.time < added for send in message.sends)
        nameless = said.unbalanced_ever or scenario.folds or self._new_rules
        if lost and message.receipts and (unseen or nameless):
            extra += lost  # it is late, and a fault, but its send is not known by name
        if message.may_repeat and pair.forgot(message):
            lost, extra = max(lost, bool(message.sends)), len(message.receipts)
        if message.may_repeat and len(message.sends) > 1 and pair.rules_were_old(message.sends[0]):
            lost += 1  # under new rules a retry is another message, and the first finding is final
        if nameless and (message.withheld or any(p.failed for p in records)):
            lost += 1  # and so it may be with a retraction
        if (message.recurs or len(message.receipts) > 1) and (unawaited or given_up):
            # Another copy stood in for one that was not yet known. Its receipt may have an excuse.
            lost += counts["late"] + max(0, counts["unverified"])
        if message.may_repeat and len({p.payload for p in records}) > 1:
            lost = max(lost, counts["corrupted"])  # whatever became of its other copies
        if message.recurs and message.missed and lost:
            lost += counts["late"]  # until a gap shows, its receipt looks like an earlier send's
        if counts["lost"] > lost and pair.may_stand_in(message):
            lost += 1
        if scenario.small_buffers or self._new_rules:
            lost += len(message.amends())  # these have no names, or others, to withdraw a loss with
        said_lost, said_extra = counts["lost"] + counts["corrupted"], sum(counts[k] for k in _EXTRA)
        false = f"2: {message.name} is said to be {dict(+counts)}, which is false"
        require(said_lost <= lost and said_extra <= extra, false)
        if counts["unexpected"] > 0 and not (message.recurs or unseen or nameless):
            require(scenario.windowed or not all(s for s, _ in message.by_payload), false)
        if len(records) == 2 and message.last - message.first < scenario.deadline:
            twice = counts["lost"] > 0 and counts["unexpected"] > 0
            require(not twice, f"3: {message.name} is two faults")

    def _check_doubt(self, pair, said, message):
        # It may be part of what had no names, or the run may have ended before its evidence came.
        if said.unbalanced_ever or self._scenario.duration or pair.may_be_allowed(message):
            return
        # An unconfirmed send that was never made would have taken the receipt of a later copy.
        if message.recurs and any(send.unconfirmed for send in message.sends):
            return
        if self._skips_discards or pair.may_be_old(message) or pair.may_be_replay(message):
            return
        if pair.has_own_doubt(message) or said.entries > self._scenario.max_tracked:
            return
        if any(p.arrived is None for p in (message.missed if message.recurs else message.records)):
            return
        if message.sends and all(send.arrived is None for send in message.sends):
            return
        require(pair.in_the_dark(message), f"4: {message.name} is unverified in full sight")
        if message.name == "beat" and not message.may_wait:
            sides = message.sends, message.receipts
            copies = max(sum(pair.around_the_dark(p.time, p.time) for p in side) for side in sides)
            excused = said.of(message)["unverified"]
            require(excused <= copies, f"4: {excused} beats are excused by {copies} in the dark")

    def _check_unnamed(self, pair, kind):
        scenario = self._scenario
        require(scenario.folds or scenario.windowed or self._new_rules, "3: a finding has no names")
        kept = scenario.spooled and not (scenario.folds or self._new_rules or scenario.duration)
        named = kind != "unbalanced" or not kept or self._truth.darkness
        require(named, "3: a window has no names, though its rings outlive their writers")
        if kind != "unverified":
            retracted = self._new_rules and scenario.retractions
            require(pair.faulty or retracted, f"2: {kind}, though nothing went wrong")
        elif not (scenario.duration or scenario.folds):
            # Without names, neither a discard nor an unconfirmed send can be told from a loss.
            unclear = self._truth.unsent or any(m.discards for m in pair.messages.values())
            require(pair.faulty or pair.darkness or unclear, "4: unverified in full sight")

    def _check_covered(self, pair, said, until, made, matching):
        if self._scenario.ordered:
            self._check_order_covered(pair, said, until, matching)
        for name, message in pair.suspects.items():
            missing, extra = pair.faults(message, until) if message.first <= until else (0, 0)
            if not (missing or extra) or pair.unknowable(message, made - 0.5):
                continue
            cleared = message.first <= self._truth.acknowledged
            require(cleared or not matching, f"1: overall is match over a fault of {name}")
            counts = said.of(message)
            in_doubt = (
                self._scenario.duration or self._skips_discards or pair.has_own_doubt(message)
            )
            in_doubt = in_doubt or said.entries > self._scenario.max_tracked  # too old to revise
            incomplete = pair.in_the_dark(message) or (in_doubt and counts["unverified"])
            nameless = said.unbalanced_ever or None in said.named or pair.may_be_allowed(message)
            nameless |= pair.may_roll(message)
            if (
                incomplete
                or nameless
                or (said.overdue.intersection(message.names) and until < math.inf)
            ):
                continue
            found = counts["lost"] + counts["corrupted"], sum(counts[kind] for kind in _EXTRA)
            problem = f"3: {name} has {missing} missing and {extra} extra, not {dict(+counts)}"
            require(found[0] >= missing and found[1] >= extra, problem)

    def check_exit(self, now, cutoff):
        """The daemon has exited with 0."""
        for point, said in self._said.items():
            self._check_covered(self._pair(point), said, cutoff, now, True)

    def check_end(self, now):
        """All evidence that will ever come is in."""
        for point, said in self._said.items():
            pair, report = self._pair(point, final=True), said.report
            caught_up = report["lag"] <= 2 * self._scenario.deadline + 3 and not report["in_flight"]
            require(caught_up, "3: something never gets its verdict")
            self._check_covered(pair, said, math.inf, now, report["overall"] == "match")
            known = [m for m in pair.messages.values() if not pair.unknowable(m, now)]
            for message in known:
                self._check_true(pair, said, message, now)
                if said.of(message)["unverified"] > 0:
                    self._check_doubt(pair, said, message)
            self._check_all_discards(pair, said)
            if self._truth.acknowledged == -math.inf:
                missing = sum(counts["lost"] - counts["late"] for counts in said.named.values())
                require(report["missing"] == missing, f"missing is not {missing}")
            if len(known) == len(pair.messages) and said.entries <= self._scenario.max_tracked:
                self._check_record(point, pair, said)
            self.messages += sum(len(message.sends) for message in pair.messages.values())
            self.unverified += report["unresolved"]

    def _check_all_discards(self, pair, said):
        listed = said.discards.total()
        require(said.report["totals"]["discarded"] == listed, f"6: {listed} discards were listed")
        if self._skips_discards or None in said.discards:
            return
        for name, message in pair.messages.items():
            made = [p for p in pair.listed(message) if p.arrived and p.time > pair.began]
            due = sum(not pair.rules_were_old(p) for p in made)
            listed = sum(said.discards[each] for each in message.names)
            require(listed >= due, f"6: a discard of {name} is not listed")

    def _check_record(self, point, pair, said):
        """Every probe has been heard, and every finding could be resolved."""
        scenario, truth, overall = self._scenario, self._truth, said.report["overall"]
        if said.unnamed["unbalanced"] > 0:
            self._check_unnamed(pair, "unbalanced")
        gaps = any(dark.lifted == math.inf and not dark.start_up for dark in truth.darkness)
        # What a heartbeat lacks from before the start cannot be told from a loss of its last copy.
        rolled = scenario.heartbeat and truth.darkness
        changed = self._new_rules or point in truth.added
        # A long backlog is proved whole, if each message in it was sent and received just once.
        plain = all(message.plain for message in pair.messages.values())
        folded = scenario.folds and not (
            scenario.patient
            and plain
            and not truth.darkness
            and not truth.unsent
            and not truth.switched
        )
        # Without names, neither a discard nor an unconfirmed send can be told from a loss.
        discards = any(m.discards for m in pair.messages.values())
        changed |= said.unbalanced_ever and bool(discards or truth.unsent)
        # The last numbers that the tap missed never show as a gap.
        gaps |= any(
            p.arrived is None for m in pair.suspects.values() for p in m.missed if m.receipts
        )
        unordered = pair.order_may_be_unknown
        if not (pair.faulty or gaps or rolled or changed or folded or unordered):
            require(overall in ("match", "idle"), f"2: overall stays {overall}")
