"""The truth about one pair of points, and what an auditor can be expected to know of it."""

import math
from functools import cached_property

from tests.simulator.backlog import Backlog
from tests.simulator.message import Message, Pool
from tests.simulator.order import Order

# How far beyond a deadline "around its own time" reaches: the allowance of a blind span, and the
# time that one batch or window may cover.
AROUND = 2.0


class Pair:
    """A point and the one before it. `update` brings it to the present.

    A pair is asked about at almost every report, so it keeps what it has worked out about each
    message until something more passes under that name.
    """

    def __init__(self, scenario, truth, point):
        self._scenario, self._truth, self._point = scenario, truth, point
        place = scenario.places[point]
        self._points = point, place.after
        self.messages = {}
        # The messages that may have a fault, which are all but those that are `sound`.
        self.suspects = {}
        self._passings_read, self._switched = 0, {}
        self._beats = {}  # each heartbeat by itself, if ids are first given late
        self._pool = None

    def update(self, *, final=False):
        """With `final`, no more evidence will come."""
        truth, point = self._truth, self._point
        for name in ("backlog", "order", "_window_ends"):
            self.__dict__.pop(name, None)  # these are worked out again when they are next needed
        self._learned_at = {}
        self._read_passings()
        if self._switched != truth.switched:
            self._switched = dict(truth.switched)
            for message in [*self.messages.values(), *self._beats.values()]:
                self._apply_settings(message)
        self.began = self._began()
        # The times from which its evidence is missing, or for now seems to be.
        self.darkness = [
            (dark.start, dark.end)
            for dark in truth.darkness
            if dark.point in (None, *self._points) and not (final and dark.lifted < math.inf)
        ]
        if point in truth.added:
            self.darkness.append((-math.inf, self.began))
        for time in (truth.rules_changed, truth.rules_forgotten):
            if time is not None:
                self.darkness.append((-math.inf, self._learned(time)))
        if self._beats:
            self._pool_beats()

    def _read_passings(self):
        truth, place = self._truth, self._scenario.places[self._point]
        before, after = truth.passings[place.after], truth.passings[self._point]
        news, self._passings_read = truth.in_order[self._passings_read :], len(truth.in_order)
        for name in dict.fromkeys(p.name for p in news if p.point in self._points):
            sends = [p for p in before.get(name, ()) if p.payload.startswith(place.topics or b"")]
            if sends or name in after:
                message = Message(name, sends, after.get(name, []))
                self._apply_settings(message)
                self._keep(message)
                if self._ids_from and b"beat" in message.payload:
                    self._beats[name] = message

    def _keep(self, message):
        self.messages[message.name] = message
        if message.sound:
            self.suspects.pop(message.name, None)
        else:
            self.suspects[message.name] = message

    def _drop(self, name):
        self.messages.pop(name, None)
        self.suspects.pop(name, None)

    @cached_property
    def _ids_from(self):
        """From this time on, both points give ids."""
        return max(self._scenario.ids_from.get(point, 0) for point in self._points)

    def _pool_beats(self):
        """A copy without an id matches any.

        If one from the time of such copies lacks its half, it may take that of any other, and then
        only their number can be judged. Otherwise each later heartbeat is judged by its id.
        """
        beats = list(self._beats.values())
        anonymous = (m.last for m in beats if any(p.anonymous for p in m.records))
        mixed_until = max([self._ids_from, *anonymous]) + self._scenario.deadline + AROUND
        pooled = [beat for beat in beats if beat.first <= mixed_until]
        if not all(beat.sound and self.in_plain_sight(beat) for beat in pooled):
            pooled = beats
        for beat in beats:
            self._keep(beat)
        for beat in pooled:
            self._drop(beat.name)
        if pooled:
            if self._pool is None or self._pool.members != pooled:
                self._pool = Pool("beat", pooled)
            self._apply_settings(self._pool)
            self._keep(self._pool)

    def called(self, name):
        """The message that a finding means by this name, if any passed."""
        return self.messages.get(name) or (self.messages["beat"] if name in self._beats else None)

    def _apply_settings(self, message):
        scenario = self._scenario
        message.may_wait, message.must_wait = self._applies("patience", scenario.patient, message)
        message.may_repeat, message.repeats = self._applies(
            "delivery", scenario.at_least_once, message
        )
        message.due = self._due_when_overtaken if message.must_wait else self._due

    @cached_property
    def _window_ends(self):
        """A late message or retraction keeps its whole window open."""
        if not self._scenario.windowed:
            return {}
        records = (p for p in self._truth.in_order if p.point in self._points)
        late = (p for p in records if p.retraction or (p.delayed and p.point == self._point))
        return {p.label: p.time for p in late}

    @cached_property
    def backlog(self):
        scenario, truth = self._scenario, self._truth
        reloads = truth.switched.get("patience"), truth.rules_changed
        since = self.began if self._point in truth.added else -math.inf
        since = max([since, *(self._learned(time) + 1 for time in reloads if time is not None)])
        messages = self.messages.values() if scenario.durable else ()
        return Backlog(messages, scenario.deadline, scenario.patience, since, scenario.folds)

    @cached_property
    def order(self):
        points = self._points[::-1] if self._scenario.ordered else (None, None)
        records = [[p for p in self._truth.in_order if p.point == point] for point in points]
        return Order(self.messages, records, self._scenario.deadline, self._truth.awaits_until)

    @property
    def order_may_be_unknown(self):
        """Evidence was folded, had no common order, or came after its time had been judged."""
        if not self._scenario.ordered:
            return False
        darkness = [dark for dark in self._truth.darkness if dark.point in self._points]
        returned = any(dark.lifted < math.inf for dark in darkness)
        return (
            self._scenario.folds or returned or self.order.several_sources or self.order.came_late
        )

    def _applies(self, setting, now_on, message):
        """Whether it may have been on for a message's verdict, and whether it surely was."""
        if message.first > self._truth.switched.get(setting, -math.inf):
            return now_on, now_on
        return True, False

    def _due(self, send):
        return send.time + self._scenario.deadline

    def _due_when_overtaken(self, send):
        return self.backlog.may_start(send) + self._scenario.deadline

    @property
    def is_new(self):
        """A reload has added its point."""
        return self._point in self._truth.added

    def _began(self):
        truth = self._truth
        began = truth.ready.get(self._point, math.inf)
        if (added := truth.added.get(self._point)) is None:
            return began
        # Its points must be seen, and the probes before it must have learned its topics.
        began = max(min(began, added), self._learned(added))
        for dark in sorted(truth.darkness, key=lambda dark: dark.start):
            if dark.point in self._points and dark.start < began + 0.9:
                began = max(began, dark.end)
        return began + 0.7

    def _learned(self, time):
        """When all was in that probes had read before they heard of a reload at this time."""
        if time in self._learned_at:
            return self._learned_at[time]
        arrivals = [
            passing.arrived or math.inf
            for point in self._points
            for passings in self._truth.passings[point].values()
            for passing in passings
            if passing.worker.probes
            and (
                (passing.time <= time + 1.5 and passing.worker.born <= time)
                or self._was_guessed(passing, passings[0], time)
            )
        ]
        return self._learned_at.setdefault(time, max([time, *arrivals]))

    def _was_guessed(self, passing, first, time):
        """A new ring that cannot reach the daemon is read by the rules that its agent last had."""
        met = first.arrived or math.inf
        unanswered = time < passing.worker.born < met - 2 and passing.time <= met
        return self._scenario.spooled and unanswered and passing.arrived is not None

    def around_the_dark(self, first, last):
        reach = self._scenario.deadline + AROUND + self._scenario.windowed
        return any(start - reach <= last and first <= end + reach for start, end in self.darkness)

    def in_the_dark(self, message):
        last = max(
            [message.last, *(p.arrived or 0 for p in message.records if p.queued or p.missed)]
        )
        first = min(message.first, message.blurred)
        last = max(last, self._window_ends.get(message.records[0].label, last))
        # Copies of one payload are in doubt until the daemon knows of the gap.
        copies = message.recurs or len(message.receipts) > 1
        if copies and first <= self._truth.loss_told + self._scenario.deadline + AROUND:
            return True
        if message.may_wait:  # its other half may have passed at any time of the wait
            last = max([last, *map(self.backlog.has_started, message.sends)])
            last = math.inf if message.recurs else last  # its copies wait for the last of them
            reach = 2 * self._scenario.deadline + AROUND
            first = min(
                [
                    first,
                    *(
                        self.backlog.position(min(p.time, p.blurred) - reach)
                        for p in message.receipts[:1]
                    ),
                ]
            )
            if message.recurs and message.possible()[1]:
                first -= self._scenario.patience  # an unseen copy may have waited that long
        return self.around_the_dark(first, last)

    def in_plain_sight(self, message):
        """It passed after the audit began, and the daemon had reason to wait for all of it."""
        awaited = all(p.arrived and not p.unawaited for p in message.records)
        began = self.began + 0.3 if self.darkness else -math.inf
        return awaited and message.first > began and not self.in_the_dark(message)

    def unreceived(self, time):
        """Messages that the daemon has known since this time to be sent once, with patience."""
        for message in self.suspects.values():
            send = message.records[0]
            known = (
                message.records == message.sends == [send] and (send.arrived or math.inf) <= time
            )
            audited = send.time > self.began and not send.unconfirmed
            if message.must_wait and known and audited and not self.rules_were_old(send):
                yield message

    def rules_were_old(self, passing):
        changed = self._truth.rules_changed
        return changed is not None and passing.time <= self._learned(changed) + 1.5

    def listed(self, message):
        """The discards that belong in this pair's findings. The origin has no pair of its own."""
        return [p for p in message.discards if p.point in (self._point, "sent")]

    def forgot(self, message):
        """Its first try was before the audit, or left no trace, so that a repeat looks new."""
        if not (message.sends and message.receipts):
            return False
        send, receipt = message.sends[0], message.receipts[0]
        unseen = send.arrived is None and (receipt.arrived is None or send.time <= self.began)
        early = self._point in self._truth.added and send.time <= self.began
        # A fold keeps no names: not of a delivery, and not of what would withdraw a loss.
        retried = message.sends[-1].time > send.time + self._scenario.deadline
        folded = self._scenario.folds and retried
        return unseen or early or folded or self.rules_were_old(send)

    def may_be_replay(self, message):
        """At least once, a receipt without a send may be of any that was folded or unseen."""
        unsent = [r for sends, receipts in message.by_payload if not sends for r in receipts]
        if not (message.may_repeat and message.receipts):
            return False
        gap = any(start <= message.last for start, _ in self.darkness)
        return self._scenario.folds or (gap and bool(unsent or self.forgot(message)))

    def has_own_doubt(self, message):
        """Even with all of its evidence in, nobody can tell whether it was a fault."""
        doubts = self.may_be_retry, self.may_repeat_beat, self.lacks_its_id, self.may_have_old_copy
        doubts += (self.may_be_ahead,)
        return message.follows_discard or any(doubt(message) for doubt in doubts)

    def was_given_up(self, passing):
        """Its evidence came only after the daemon had taken its probe for dead."""
        return passing.arrived is not None and any(
            dark.point == passing.point and dark.start <= passing.time < dark.lifted < math.inf
            for dark in self._truth.darkness
        )

    def may_be_retry(self, message):
        """At least once, a send with an id may repeat one that was delivered without."""
        return message.may_repeat and message.recurs and any(p.anonymous for p in message.records)

    def may_repeat_beat(self, message):
        """The same holds for a heartbeat, as nobody knows the ids of the beats that had none."""
        earlier = (send for beat in self._beats.values() for send in beat.sends if beat.receipts)
        return (
            message.may_repeat and message.name in self._beats and any(p.anonymous for p in earlier)
        )

    def lacks_its_id(self, message):
        """Where duplicates are allowed, an extra receipt without an id may be one of any id."""
        scenario = self._scenario
        allowed = scenario.allow_duplicates or message.may_repeat
        return allowed and message.possible()[1] > 0 and any(p.anonymous for p in message.receipts)

    def awaits_retraction(self, message, until):
        """A late retraction starts a window of its own, which has yet to be judged."""
        late = any(p.retraction and p.time > until for p in message.records)
        return late and self._scenario.windowed

    def may_roll(self, message):
        """A fold holds no ids, so a heartbeat's loss may roll on to the end of the backlog."""
        return self._scenario.folds and message.may_wait and b"beat" in message.records[0].payload

    def may_stand_in(self, message):
        """For another heartbeat, which was really lost."""
        # A fold has also taken its receipt for that one's, if nobody knew that its send would come.
        unawaited = self._scenario.folds and any(p.unawaited for p in message.records)
        if not (self.may_roll(message) or (unawaited and b"beat" in message.payload)):
            return False
        others = (other for other in self.messages.values() if other.payload == message.payload)
        return any(other.possible()[0] for other in others)

    def may_be_old(self, message):
        """It has no send, and came no later than a backlog from before the audit would have."""
        unsent = any(receipts and not sends for sends, receipts in message.by_payload)
        return unsent and self._came_with_old_backlog(message)

    def may_have_old_copy(self, message):
        """The same for a receipt that is left over. It is in doubt, but may never be forgiven."""
        return message.possible()[1] > 0 and self._came_with_old_backlog(message)

    def _came_with_old_backlog(self, message):
        if not message.may_wait:
            return False
        until = self.backlog.first_delivery + self._scenario.deadline + AROUND
        time, reach = message.receipts[0].time, 2 * self._scenario.deadline + AROUND
        starting = any(
            dark.start_up and dark.point == self._points[1] for dark in self._truth.darkness
        )
        return time <= until or (starting and self.backlog.position(time - reach) <= self.began)

    def unknowable(self, message, time):
        """Whether evidence of it was out at a time, which the daemon had no reason to wait for."""
        records = message.records
        if any(p.failed for p in records) and not any(p.retraction for p in records):
            return True
        if self._scenario.sequence and (self._has_twin(message) or self._is_own_twin(message)):
            return True
        if any(p.unconfirmed for p in records) and message.possible()[0]:
            return True
        if 2 * sum(bool(p.discard) for p in message.withheld) < len(message.withheld):
            return True
        out = [p for p in records if p.arrived is None or p.arrived > time]
        if out and any(p in out for p in message.amends()):
            return True
        return any(p.unawaited or p.retraction or self._truth.loss_unnoticed for p in out)

    def _has_twin(self, message):
        """A receipt may fill the gap that another publisher or count has at its number."""
        if message.sound or not message.sends:
            return False
        own = message.sends[0]
        return any(
            (send.topic, send.number) == (own.topic, own.number)
            and (
                bool(message.missed or other.missed)
                if send.worker.slot != own.worker.slot
                else send.missed and bool(message.missed)
            )
            for other in self.suspects.values()
            if other is not message
            for send in other.sends
        )

    def _is_own_twin(self, message):
        """Its body recurs, and another copy may have taken the receipt of one that was missed."""
        reach = 2 * self._scenario.deadline
        return message.recurs and any(
            missed.arrived is None
            or any(0 < abs(send.time - missed.time) < reach for send in message.sends)
            for missed in message.missed
        )

    def may_be_ahead(self, message):
        """A late receipt of no send that was seen may be the next of a count that is behind it."""
        if not (message.sends and message.sends[0].number):
            return False
        own, due = (message.missed or message.sends)[0], message.first + self._scenario.deadline
        late = [receipt for receipt in message.receipts if receipt.time > due]
        if not any(own.missed or receipt.payload != own.payload for receipt in late):
            return False
        sends = [p for p in self._truth.in_order if p.number and p.topic == own.topic]
        ends = set(sends) - {send.previous for send in sends if not send.missed}
        return any(end.number < own.number for end in ends if not end.missed and end.run != own.run)

    def name_of(self, named, seen):
        """The name of a send that a finding knows only by its number and its source."""
        sends = [
            send
            for message in self.messages.values()
            for send in message.sends
            if (send.missed or send.erased)
            and named["id"] == str(send.number)
            and named["source"].removesuffix(f", topic {send.topic}") == send.worker.endpoint
            and send.time <= seen
        ]
        return max(sends, key=lambda send: send.time).name if sends else named["id"]

    def may_be_allowed(self, message):
        """By window, an extra receipt may be a duplicate that no probe is left to tell of."""
        scenario, truth = self._scenario, self._truth
        if not (scenario.allow_duplicates and scenario.windowed and message.receipts):
            return False
        silent = any(dark.point == self._point for dark in truth.darkness)
        return bool(message.sends) or silent or self._point in truth.left

    @property
    def faulty(self):
        return any(any(m.possible()) for m in self.messages.values()) or bool(self.order.overtaken)

    def faults(self, message, until):
        """The certain faults that passed after the audit began: missing or late, and extra."""
        scenario = self._scenario
        missing, extra = message.certain(until)
        missing += self._certainly_late(message, until)
        if not (missing or extra):
            return 0, 0
        if message.missed:
            # A gap shows only with the next number, and a change to such a message never does.
            hidden = sum((p.arrived or math.inf) >= until for p in message.missed)
            changed = sum(p.cause.missed and p.payload != p.cause.payload for p in message.receipts)
            missing, extra = (
                max(0, missing - hidden - changed),
                max(0, extra - changed) * (not hidden),
            )
        if scenario.allow_duplicates and all(sends for sends, _ in message.by_payload):
            extra = 0
        if self.may_be_retry(message) and any(send.time > until for send in message.sends):
            missing = 0  # a retry with an id takes the place of a first try without
        if self.may_roll(message):
            missing *= until == math.inf
        if self._scenario.folds and b"beat" in message.payload:
            # In a fold, a missing copy and an extra one cancel, whatever their ids.
            others = [m for m in self.suspects.values() if m.payload == message.payload]
            others = [other for other in others if other is not message]
            missing *= not any(other.possible()[1] for other in others)
            extra *= not any(other.possible()[0] or other.discards for other in others)
        if self.may_be_old(message) or self.may_be_replay(message):
            extra = 0
        # What passed unseen before the start cannot be told from what comes just after it.
        early = sum(p.time <= self.began + 0.3 for p in message.sends)
        early += sum(p.time <= self.began + 0.3 + scenario.deadline for p in message.receipts)
        slack = early and (early + 4 if message.recurs else len(message.records))
        return max(0, missing - slack), max(0, extra - slack)

    def _certainly_late(self, message, until):
        """Windows and folds have no time for each message, and a pause blurs it."""
        scenario = self._scenario
        if message.recurs or scenario.windowed or scenario.folds or len(message.records) != 2:
            return False
        if message.may_wait or message.may_repeat or message.discards or message.missed:
            return False
        send, receipt = message.records
        sharp = all(p.worker.resumes < send.time - 2 and not p.queued for p in message.records)
        alike = receipt.payload == send.payload
        late = receipt.delayed and receipt.cause is send
        return late and sharp and alike and receipt.time <= until
