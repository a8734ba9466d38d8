"""Holds the daemon's log lines against the truth. It uses nothing of the product.

1. No `match` and no exit 0 covers a real fault that passed after the first `ready`.
2. A finding is true, or is withdrawn once the evidence is in. While every probe is known and
   within its timeout, it is true.
3. Every real fault with complete evidence is found in bounded time, once and by name.
4. A message is `unverified` only if evidence from around its own time is really missing.

Messages with one payload and one id are interchangeable, so they are counted and not followed.
"""

import copy
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime

# The date at which a simulation begins.
EPOCH = 1_800_000_000.0
# How far beyond a deadline "around its own time" reaches: the allowance of a blind span, and the
# time that one batch or window may cover.
AROUND = 2.0
_EXTRA = ("duplicated", "unexpected", "corrupted")


class Violation(AssertionError):
    pass


@dataclass
class Said:
    """What the log has said of one pair, less what it has withdrawn."""

    named: dict = field(default_factory=lambda: defaultdict(Counter))  # by name, and by kind
    unnamed: Counter = field(default_factory=Counter)
    unnamed_ever: bool = False
    entries: int = 0
    report: dict | None = None
    checked: tuple = ()
    overdue: set = field(default_factory=set)  # unverified, and then received late


def _unmatched(sends, receipts, deadline):
    """How many of each are left, when as many as can be are paired within the deadline."""
    pairs, waiting = 0, list(sends)
    for receipt in receipts:
        while waiting and waiting[0].time + deadline < receipt.time:
            waiting.pop(0)
        if waiting and waiting[0].time <= receipt.time:
            waiting.pop(0)
            pairs += 1
    return len(sends) - pairs, len(receipts) - pairs


class Message:
    """All that passed under one name at the two points of a pair."""

    def __init__(self, name, before, after):
        self.name, self.records = name, before + after
        self.sends = [p for p in before if not (p.failed or p.retraction)]
        self.receipts = after
        self.first = min(p.time for p in self.records)
        self.blurred = min(p.blurred for p in self.records)
        self.last = max(p.time for p in self.records)
        self.recurs = len(self.sends) > 1 or name.startswith("beat")

    def by_payload(self):
        for payload in {p.payload for p in self.records}:
            sends = [p for p in self.sends if p.payload == payload]
            yield sends, [p for p in self.receipts if p.payload == payload]

    def certain(self, until):
        """The copies that had passed by a time, and are missing or extra in any pairing."""
        missing = extra = 0
        for sends, receipts in self.by_payload():
            missing += max(0, sum(p.time <= until for p in sends) - len(receipts))
            extra += max(0, sum(p.time <= until for p in receipts) - len(sends))
        return missing, extra

    def possible(self, deadline):
        """The most that may be called lost, and extra. A late receipt is no second fault."""
        lost = extra = 0
        for sends, receipts in self.by_payload():
            left = _unmatched(sends, receipts, deadline)
            lost += left[0]
            extra += left[1] if self.recurs else max(0, len(receipts) - len(sends))
        return lost, extra


class Oracle:
    def __init__(self, scenario, truth):
        self._scenario, self._truth = scenario, truth
        self._said = defaultdict(Said)
        self.last_summary = {}
        self.acknowledged = -math.inf
        self._added, self._rules_changed = {}, -math.inf
        self.messages = self.unverified = 0

    def remember(self):
        return copy.deepcopy(self._said)

    def recall(self, memory):
        """The state has gone back to what it was, or is gone."""
        self._said = copy.deepcopy(memory) if memory else defaultdict(Said)

    def add_point(self, point, now):
        self._added[point] = now

    def change_rules(self, now):
        self._rules_changed = now

    # The truth about one pair

    def _messages(self, point):
        place, passings = self._scenario.places[point], self._truth.passings
        before, after = passings[place.after], passings[point]
        for name in before.keys() | after.keys():
            sends = [p for p in before.get(name, ()) if p.payload.startswith(place.topics or b"")]
            if sends or name in after:
                yield Message(name, sends, after.get(name, []))

    def _points(self, point):
        return point, self._scenario.places[point].after

    def _began(self, point):
        """When the pair's audit began."""
        truth = self._truth
        began = truth.ready.get(point, math.inf)
        if point in self._added:
            # Its points must be seen, and the probes before it must have learned its topics.
            began = max(
                min(began, self._added[point]), self._reached_all(point, self._added[point])
            )
            for dark in sorted(truth.darkness, key=lambda dark: dark.start):
                if dark.point in self._points(point) and dark.start < began + 0.9:
                    began = max(began, dark.end)
            began += 0.7
        return began

    def _reached_all(self, point, time):
        """When the evidence that was made by this time, or before its probe had heard, was in."""
        late = [
            p.arrived or math.inf
            for each in self._points(point)
            for passings in self._truth.passings[each].values()
            for p in passings
            if p.time <= time + 1.5 and p.worker.born <= time and hasattr(p.worker, "identity")
        ]
        return max([time, *late])

    def _darkness(self, point, *, lasting=False):
        """Times in which the pair's evidence is missing, or for now seems to be."""
        spans = [
            (dark.start, dark.end)
            for dark in self._truth.darkness
            if dark.point in (None, *self._points(point))
            and not (lasting and dark.lifted < math.inf)
        ]
        if point in self._added:
            spans.append((-math.inf, self._began(point)))
        if self._rules_changed > -math.inf:
            spans.append((-math.inf, self._reached_all(point, self._rules_changed)))
        return spans

    def _in_the_dark(self, message, darkness):
        reach = self._scenario.deadline + AROUND + self._scenario.windowed
        return any(
            start - reach <= message.last and min(message.first, message.blurred) <= end + reach
            for start, end in darkness
        )

    def _unknowable(self, message, made):
        """Whether evidence of it is out that the daemon had no reason to wait for."""
        truth = self._truth
        if any(p.failed for p in message.records) and not any(
            p.retraction for p in message.records
        ):
            return True
        return any(
            (p.unawaited or p.retraction or truth.loss_unnoticed)
            and (p.arrived is None or p.arrived > made)
            for p in message.records
        )

    # The checks

    def check_report(self, made, report, news):
        point, deadline = report["point"], self._scenario.deadline
        said = self._said[point]
        until = datetime.fromisoformat(report["verified_until"]).timestamp() - EPOCH
        self._require(
            abs(made - until - report["lag"]) < 0.01, "lag is not the age of verified_until"
        )
        if said.report is not None:
            fallen = [
                n for n, count in said.report["totals"].items() if report["totals"][n] < count
            ]
            self._require(not fallen, f"totals fell: {fallen}")
        said.report = report
        behind = report["lag"] > 2 * deadline + 3
        if self._scenario.duration is None:
            self._require(
                not (behind and "match" in (report["status"], report["overall"])),
                "1: match while behind",
            )
            calm = made > self._truth.disturbed_until + deadline + 3 and not self._scenario.folds
            # A window stays open for as long as late messages keep coming into it.
            behind &= report["lag"] > (3 * deadline + 9) * self._scenario.windowed
            self._require(not (behind and calm), "3: the verdicts are behind for no reason")
        self._take(said, news)
        if not news and said.checked == (until // 1, report["overall"]):
            return
        said.checked = until // 1, report["overall"]
        messages, darkness = {m.name: m for m in self._messages(point)}, self._darkness(point)
        for line in news:
            if line["event"] == "finding":
                self._check_finding(line, said, messages, darkness, made)
        self._check_covered(
            point, messages.values(), until - 0.02, darkness, made, report["overall"] == "match"
        )

    def _take(self, said, news):
        for line in news:
            kind, sign = line["kind"], 1
            if line["event"] == "resolved":
                if line["outcome"] == "late" and kind == "unverified":
                    said.overdue.update(message["id"] for message in line["messages"])
                elif line["outcome"] == "late":
                    continue
                sign = -1
            for message in line["messages"]:
                counts = said.named[message["id"]]
                counts[kind] += sign * message["copies"]
                if sign > 0 and "were unverified" in line.get("reason", ""):
                    counts["unverified"] = max(0, counts["unverified"] - message["copies"])
            said.unnamed[kind] += sign * line["omitted"]
            said.unnamed_ever |= line["omitted"] > 0
            said.entries += line["count"] * (sign > 0) * (1 + (kind == "corrupted"))

    def _check_finding(self, line, said, messages, darkness, made):
        # Evidence that came a moment ago may not have been weighed yet, and windows need naming.
        weighed = made - 2 * self._scenario.deadline - 3
        for named in line["messages"]:
            message = messages.get(named["id"])
            if named["id"] is None:
                self._require(
                    self._scenario.windowed or self._rules_changed > 0, "3: a message has no name"
                )
            elif message is None:
                self._require(False, f"2: {named['id']} never passed")
            elif line["kind"] == "unverified":
                self._check_doubt(message, said, darkness)
            elif not self._unknowable(message, weighed):
                self._check_true(message, said)
        if line["omitted"] and not any(self._unknowable(m, weighed) for m in messages.values()):
            self._check_unnamed(line["kind"], messages.values(), darkness)

    def _check_true(self, message, said):
        if said.entries > self._scenario.max_tracked:
            return  # past the stated limit of what can be resolved
        if self._rules_changed > 0 and any(p.unawaited for p in message.records):
            return  # new rules give new residues, so earlier findings are final
        counts = said.named[message.name]
        lost, extra = message.possible(self._scenario.deadline)
        late = lost > 0 and len(message.receipts) > 0
        unseen = any(
            s.arrived is None or s.time < max(self._added.values(), default=0) + 1
            for s in message.sends
        )
        if late and (
            unseen or said.unnamed_ever or self._scenario.folds or self._rules_changed > 0
        ):
            extra += lost  # it is a fault, but what it is late for is not known by name
        if self._rules_changed > 0 or said.unnamed_ever:
            lost += any(p.failed for p in message.records)  # and so it is with a retraction
        if message.recurs and any(p.unawaited for p in message.records):
            lost += counts[
                "late"
            ]  # a copy whose send was not yet known has stood in for a lost one
        true = (
            counts["lost"] + counts["corrupted"] <= lost and sum(counts[k] for k in _EXTRA) <= extra
        )
        self._require(true, f"2: {message.name} is said to be {dict(+counts)}, which is false")
        sent = {send.payload for send in message.sends if send.arrived is not None}
        if not (
            message.recurs or late or self._scenario.folds or self._scenario.windowed or self._added
        ):
            known = all(receipt.payload in sent for receipt in message.receipts)
            self._require(not (known and counts["unexpected"] > 0), f"2: {message.name} was sent")
        if len(message.records) == 2 and message.last - message.first < self._scenario.deadline:
            twice = counts["lost"] > 0 and counts["unexpected"] > 0
            self._require(not twice, f"3: {message.name} is two faults")

    def _check_doubt(self, message, said, darkness):
        if said.unnamed_ever or self._scenario.duration or self._may_be_allowed(message):
            return
        if not message.recurs and any(p.arrived is None for p in message.records):
            return
        self._require(
            self._in_the_dark(message, darkness), f"4: {message.name} is unverified in full sight"
        )
        reach = self._scenario.deadline + AROUND
        copies = max(
            sum(
                any(start - reach <= p.time <= end + reach for start, end in darkness) for p in side
            )
            for side in (message.sends, message.receipts)
        )
        excused = said.named[message.name]["unverified"]
        self._require(
            excused <= copies or not message.name.startswith("beat") or self._scenario.windowed,
            f"4: {excused} of {message.name} are unverified, and {copies} passed around the dark",
        )

    def _may_be_allowed(self, message):
        """By window, an extra receipt may be a duplicate that no probe is left to tell of."""
        if not (self._scenario.allow_duplicates and self._scenario.windowed and message.receipts):
            return False
        point = message.receipts[0].point
        silent = any(dark.point == point for dark in self._truth.darkness)
        return bool(message.sends) or silent or point in self._truth.left

    def _check_unnamed(self, kind, messages, darkness):
        scenario = self._scenario
        self._require(
            scenario.folds or scenario.windowed or self._rules_changed > 0,
            "3: a finding has no names",
        )
        faulty = any(any(message.possible(scenario.deadline)) for message in messages)
        if kind != "unverified":
            self._require(faulty, f"2: {kind}, though nothing went wrong")
        elif not (scenario.duration or scenario.folds):
            self._require(faulty or darkness, "4: unverified in full sight")

    def _faults(self, point, message, until):
        """The certain faults that passed after the audit began: missing or late, and extra."""
        scenario, began = self._scenario, self._began(point)
        missing, extra = message.certain(until)
        # What passed unseen before the start is indistinguishable from what comes just after it.
        early = [
            p
            for p in message.records
            if p.time <= began + (p in message.receipts) * scenario.deadline + 0.3
        ]
        slack = (
            len(early) + 4 * bool(early) if message.recurs else len(message.records) * bool(early)
        )
        if (
            not (message.recurs or scenario.windowed or scenario.folds)
            and len(message.records) == 2
        ):
            send, receipt = message.records
            steady = all(p.worker.resumes < send.time - 2 and not p.queued for p in message.records)
            missing += (
                receipt.delayed
                and steady
                and receipt.time <= until
                and receipt.payload == send.payload
            )
        if scenario.allow_duplicates and message.sends and all(s for s, _ in message.by_payload()):
            extra = 0
        return max(0, missing - slack), max(0, extra - slack)

    def _check_covered(self, point, messages, until, darkness, made, matching):
        said, scenario = self._said[point], self._scenario
        for message in messages:
            if message.first > until:
                continue
            missing, extra = self._faults(point, message, until)
            if not (missing or extra) or self._unknowable(message, made - 0.5):
                continue
            counts = said.named[message.name]
            if matching and message.first > self.acknowledged:
                self._require(False, f"1: overall is match over a fault of {message.name}")
            if said.unnamed_ever or None in said.named or self._in_the_dark(message, darkness):
                continue
            if message.name in said.overdue and until < math.inf:
                continue
            if self._may_be_allowed(message) or (scenario.duration and counts["unverified"]):
                continue
            found = counts["lost"] + counts["corrupted"], sum(counts[kind] for kind in _EXTRA)
            self._require(
                found[0] >= missing and found[1] >= extra,
                f"3: {message.name} has {missing} missing and {extra} extra, not {dict(+counts)}",
            )

    def check_exit(self, now, cutoff):
        for point in self._said:
            self._check_covered(
                point, self._messages(point), cutoff, self._darkness(point), now, True
            )

    def check_end(self, now):
        """All evidence that will ever come is in."""
        for point, said in self._said.items():
            messages, darkness = list(self._messages(point)), self._darkness(point, lasting=True)
            report, out = said.report, False
            self._require(
                report["lag"] <= 2 * self._scenario.deadline + 3, "3: the verdicts never catch up"
            )
            self._require(report["in_flight"] == 0, "3: something never gets its verdict")
            self._check_covered(
                point, messages, math.inf, darkness, now, report["overall"] == "match"
            )
            for message in messages:
                if self._unknowable(message, now):
                    out = True
                    continue
                self._check_true(message, said)
                if said.named[message.name]["unverified"] > 0:
                    self._check_doubt(message, said, darkness)
            if (
                said.unnamed["unbalanced"] > 0
                and not out
                and said.entries <= self._scenario.max_tracked
            ):
                self._check_unnamed("unbalanced", messages, darkness)
            self._check_record(point, said, messages, out)
            self.messages += sum(len(message.sends) for message in messages)
            self.unverified += report["unresolved"]

    def _check_record(self, point, said, messages, out):
        report, totals = said.report, Counter()
        for counts in said.named.values():
            totals.update(counts)
        if self.acknowledged == -math.inf:
            missing = totals["lost"] - totals["late"]
            self._require(
                report["missing"] == missing, f"missing is {report['missing']}, not {missing}"
            )
        healthy = not any(any(message.possible(self._scenario.deadline)) for message in messages)
        gaps = [d for d in self._truth.darkness if d.lifted == math.inf and not d.start_up]
        limited = said.entries > self._scenario.max_tracked or self._rules_changed > 0
        # What a heartbeat lacks from before the start cannot be told from a loss of its last copy.
        limited |= bool(self._scenario.heartbeat and self._truth.darkness)
        if healthy and not (gaps or out or limited or point in self._added or self._scenario.folds):
            self._require(
                report["overall"] in ("match", "idle"), f"2: overall stays {report['overall']}"
            )

    @staticmethod
    def _require(condition, problem):
        if not condition:
            raise Violation(problem)
