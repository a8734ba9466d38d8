"""Gaps in a sender's numbers, on the real audit with a made-up clock."""

import itertools
import random
from collections import Counter

import pytest
from msgspec import structs

from auditd import config
from auditd.audit import Audit, counter, gaps
from auditd.audit.actions import Notice
from auditd.audit.events import Change, PeerEvent, TapRead, tap_specs
from auditd.fingerprint import Key

KEY = Key.generate()


class Bus:
    def __init__(self, sequence="frame:2|u32le", received=None, **flow):
        points = {"sent": {"connect": "a:1"}, "received": {"connect": "b:1", **(received or {})}}
        flow = {"deadline": 1, "sequence": sequence, "points": points, **flow}
        settings = config.parse({"flows": {"f": flow}})
        self.audit, self.now = Audit(settings, KEY, None, 0.0), 0.0
        self.specs, self.reports, self.notices = tap_specs(settings), [], []
        self.audit.start({spec: spec.endpoint for spec in self.specs}, 0.0)
        for spec in self.specs:
            self.audit.tap_peer(spec, PeerEvent(Change.JOINED, 1))
        self.wait(3)

    def read(self, side, messages, connection=1):
        counts = [(connection, len(messages))]
        read = TapRead(list(messages), self.now, self.now, True, counts=counts)
        self.audit.tap_read(self.specs[side], read)

    def send(self, messages, *, tap=True, receiver=True, connection=1):
        self.read(0, messages if tap else [], connection)
        self.read(1, messages if receiver else [])

    def wait(self, seconds):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            self.send([])
            self.audit.tick(self.now)
            while self.audit.judge(self.now):
                pass
            self.audit.review(self.now)
            self.notices += [a for a in self.audit.take_actions() if isinstance(a, Notice)]
            self.reports += [each.report for each in self.audit.report(self.now).reports]

    def end(self):
        self.wait(4)
        assert not self.reports[-1].in_flight
        return {name: count for name, count in self.reports[-1].totals.items() if count}

    def named(self, kind="lost"):
        found = [f for report in self.reports for f in report.findings if f.kind == kind]
        return [m for finding in found for m in finding.messages.values()]

    def lost(self):
        return sorted(int(m.id) for m in self.named() for _ in range(m.copies))


def messages(numbers, topic=b"tx", body=b"", width=4):
    return [[topic, b"%s%d" % (body, n), n.to_bytes(width, "little")] for n in numbers]


def test_a_gap_that_both_sides_share_is_lost_by_number_and_topic():
    bus = Bus()
    bus.send(messages([1, 2, 5, 6]) + messages(range(1, 7), b"block"))
    assert bus.end() == dict(sent=12, received=10, delivered=10, lost=2)
    assert [(m.id, m.source) for m in bus.named()] == [(n, "tcp://a:1, topic tx") for n in "34"]


@pytest.mark.parametrize("pause", [0, 0.7, 5])
def test_a_gap_in_the_tap_alone_is_no_fault_however_late_it_shows(pause):
    bus = Bus()
    bus.send(messages([1, 2]))
    bus.send(messages([3, 4]), tap=False)
    bus.wait(pause)
    bus.send(messages([5]))
    assert bus.end()["delivered"] == 5
    assert "mismatch" not in {report.status for report in bus.reports}
    assert bus.reports[-1].overall == "match"


def test_a_receipt_of_another_topic_does_not_hide_a_loss():
    bus = Bus()
    bus.send(messages([1, 2]) + messages([1, 2], b"block") + messages([4]))
    bus.send(messages([3], b"block"), tap=False)
    bus.send(messages([4], b"block"))
    assert bus.end() == dict(sent=8, received=7, delivered=7, lost=1)
    assert [m.source for m in bus.named()] == ["tcp://a:1, topic tx"]


def test_what_the_tap_missed_may_still_be_duplicated_or_late():
    bus = Bus()
    bus.send(messages([1, 4]))
    bus.send(messages([2, 2]), tap=False)
    bus.wait(3)
    bus.send(messages([3]), tap=False)
    assert bus.end() == dict(sent=4, received=5, delivered=3, duplicated=1, lost=1, late=1)


def test_a_stray_message_on_a_live_topic_is_unexpected_whatever_its_number():
    bus = Bus()
    bus.send(messages([1]))
    bus.send(messages([500]), tap=False)
    for n in range(2, 30):
        bus.wait(0.1)
        bus.send(messages([n]))
    assert bus.end() == dict(sent=29, received=30, delivered=29, unexpected=1)


@pytest.mark.parametrize(
    ("form", "width", "numbers", "lost"),
    [
        ("u32le", 4, [2**32 - 2, 2**32 - 1, 0, 1], []),
        ("u32le", 4, [2**32 - 2, 1], [0, 2**32 - 1]),
        ("u8", 1, [253, 254, 1], [0, 255]),
        ("u16le", 2, [40_000, 40_001, 0, 1, 3], [2]),  # a new start
        ("u32le", 4, [1, 2, 3, 0, 1, 2, 3, 4, 6], [5]),
        ("u32le", 4, [1, 3, 2, 4], []),
        ("u32le", 4, [1, 2, 2, 3], []),
    ],
)
def test_wrap_around_restarts_disorder_and_repeats(form, width, numbers, lost):
    bus = Bus(f"frame:2|{form}")
    bus.send([m for at, n in enumerate(numbers) for m in messages([n], b"t", b"%d:" % at, width)])
    assert bus.end()["delivered"] == len(numbers)
    assert bus.lost() == lost
    assert bus.reports[-1].overall == ("mismatch" if lost else "match")


def once_each(numbers):
    return [m for at, n in enumerate(numbers) for m in messages([n], b"t", b"%d:" % at)]


@pytest.mark.parametrize(
    ("runs", "lost", "overall"),
    [
        ([(0, 100), (95, 300), (295, 400)], 0, "match"),  # it resumes a little earlier, twice
        ([(0, 50), (49, 100), (99, 150), (149, 200)], 0, "match"),
        ([(0, 100), (0, 300), (0, 50)], 0, "match"),
        ([(0, 100), (11, 200)], 0, "inconclusive"),  # the new start was missed
        ([(0, 100), (1, 200)], 0, "inconclusive"),
        ([(0, 100), (0, 90), (100, 200)], 0, "inconclusive"),  # a gap ends where the old run did
        ([(0, 100), (0, 50), (110, 200)], 10, "mismatch"),
        ([(5000, 5010), (20, 30), (5010, 5020), (30, 40)], 0, "match"),  # two publishers
    ],
)
def test_numbers_that_go_back_accuse_nobody_and_hide_nothing(runs, lost, overall):
    bus = Bus()
    bus.send(once_each(n for run in runs for n in range(*run)))
    assert (bus.end().get("lost", 0), bus.reports[-1].overall) == (lost, overall)


def test_a_slow_publishers_second_number_withdraws_the_gap_to_a_newcomer():
    bus = Bus()
    for numbers in ([0, 5000, 5001], [1, 5002]):
        bus.send(messages(numbers))
        bus.wait(4)
    assert (bus.end()["withdrawn"], bus.reports[-1].overall) == (4999, "match")


def test_a_loss_that_passes_for_another_publishers_messages_is_no_match():
    bus = Bus()
    bus.send(once_each([8, 9, 8, 10, 9, 11, 10, *range(12, 16), 20, 16, 21, 17]))
    bus.end()
    assert bus.reports[-1].overall != "match"


@pytest.mark.parametrize("pause", [0, 5])
def test_a_topics_first_messages_that_only_the_tap_missed(pause):
    bus = Bus()
    bus.send(messages([1]))
    bus.send(messages([700, 701], b"block"), tap=False)
    bus.wait(pause)
    bus.send(messages([702], b"block"))
    assert bus.end()["delivered"] == (4 if pause else 2)
    assert bus.reports[-1].overall == "match"


def test_a_doubt_that_is_lifted_after_a_restart_leaves_the_stored_ones(monkeypatch):
    bus = Bus()
    monkeypatch.setattr(counter, "_doubts", itertools.count())
    bus.send(once_each([99, 100]))
    bus.send(messages([10]), tap=False)
    bus.send(once_each([11]))  # the new start was missed, which is a doubt for good
    assert bus.end()["unverified"] == 1
    monkeypatch.setattr(counter, "_doubts", itertools.count())  # as in a new process
    bus.send(once_each([5000, 20, 5001]), connection=2)
    assert "unexpected" not in bus.end()
    assert bus.reports[-1].overall == "inconclusive"


@pytest.mark.parametrize("pause", [0, 3])
def test_a_sender_that_counts_again_may_repeat_its_bodies(pause):
    bus = Bus()
    bus.send(messages(range(1, 41)))
    bus.wait(3)
    bus.send(messages(range(1, 30)), connection=2)
    bus.send(messages([30]), tap=False)
    bus.wait(pause)
    bus.send(messages(range(31, 41)), connection=2)
    assert bus.end()["delivered"] == 80
    assert "mismatch" not in {report.status for report in bus.reports}
    assert bus.reports[-1].overall == "match"


def test_a_receipt_fills_a_gap_before_it_is_taken_for_a_late_one():
    bus = Bus()
    bus.send(messages([1, 2, 3]), receiver=False)
    bus.wait(3)
    bus.send(messages([1, 3]), connection=2, receiver=False)
    bus.send(messages([1, 2, 3]), tap=False)
    assert bus.end() == dict(sent=6, received=3, delivered=3, lost=3)


def test_the_tap_may_miss_the_first_number_of_a_second_publisher():
    bus = Bus()
    bus.audit.tap_peer(bus.specs[0], PeerEvent(Change.JOINED, 2))
    bus.send(messages([1], body=b"second"), tap=False)
    for number in range(50, 80):
        bus.send(messages([number]))
        bus.wait(0.1)
    bus.send(messages([2], body=b"second"), connection=2)
    assert bus.end()["delivered"] == 32
    assert "mismatch" not in {report.status for report in bus.reports}


def test_a_receipt_from_before_a_first_number_is_given_to_one_publisher_only():
    bus = Bus()
    bus.audit.tap_peer(bus.specs[0], PeerEvent(Change.JOINED, 2))
    bus.send(messages([1], body=b"second"), tap=False)
    bus.wait(3)
    bus.send(messages([2], body=b"first"))
    bus.send(messages([2], body=b"second"), connection=2)
    assert bus.end() == dict(sent=3, received=3, delivered=3, unverified=1, withdrawn=1)


def test_counters_outlast_a_reload():
    bus = Bus()
    bus.send(messages([1]))
    flow = structs.replace(bus.audit.settings.flows["f"], deadline=1.5)
    settings = structs.replace(bus.audit.settings, flows={"f": flow})
    bus.audit.reconfigure(settings, {spec: spec.endpoint for spec in bus.specs}, None, bus.now)
    bus.send(messages([3]))
    assert bus.end()["lost"] == 1


def test_a_new_connection_is_a_new_counter():
    bus = Bus()
    bus.send(messages([1, 2]))
    bus.send(messages([900, 901]), connection=2)
    assert bus.end() == dict(sent=4, received=4, delivered=4)


@pytest.mark.parametrize("pause", [0, 3])
def test_publishers_behind_a_proxy_are_told_apart_by_their_numbers(pause):
    bus = Bus()
    bus.send(messages([5, 100]))
    bus.wait(pause)
    bus.send(messages([6, 101, 7, 103, 9]))
    bus.end()
    assert bus.reports[-1].missing == 2
    assert set(bus.lost()) >= {8, 102} and (pause or len(bus.lost()) == 2)


def test_one_counter_for_all_topics_has_no_gaps_in_each():
    bus = Bus()
    sent = [messages([n], b"key %d" % (n % 3 if n < 40 else n))[0] for n in range(60)]
    bus.send(sent[:20] + sent[21:45])
    bus.send(sent[45:47], tap=False)
    bus.send(sent[47:])
    assert bus.end() == dict(sent=60, received=59, delivered=59, lost=1)
    assert bus.lost() == [20]


@pytest.mark.parametrize(
    ("spec", "form"), [("json:n", b'{"n": %d}'), (r"regex:n=(\d+)", b"prices n=%d")]
)
def test_numbers_in_the_text_of_one_frame(spec, form):
    bus = Bus(spec)
    bus.send([form % n for n in (1, 2, 4)])
    bus.send([form % 5], receiver=False)
    bus.end()
    assert bus.lost() == [3, 5]


def test_a_gap_is_expected_only_where_its_topic_is():
    bus = Bus(received={"topics": "tx"})
    bus.send(messages([1, 3]))
    bus.send(messages([1, 5], b"block"), receiver=False)
    assert bus.end() == dict(sent=3, received=2, delivered=2, lost=1)


def test_a_gap_too_long_to_name_is_never_a_match(monkeypatch):
    monkeypatch.setattr(gaps, "MAX_NAMED", 50)
    for jump, lost in ((1_000, 50), (2**31, 0)):
        bus = Bus()
        bus.send(messages([1, jump]))
        assert bus.end().get("lost", 0) == lost
        assert any("jumped too far" in (report.reason or "") for report in bus.reports)
        assert bus.reports[-1].overall != "match"


def test_a_fold_that_holds_unseen_sends_accuses_nobody():
    bus = Bus(max_tracked=10)
    bus.send(messages([1]))
    bus.send(messages(range(2, 100)), tap=False)
    bus.send(messages([100]))
    bus.wait(10)
    assert {report.status for report in bus.reports} <= {"idle", "pending", "match", "inconclusive"}


def test_a_number_that_cannot_be_read_is_warned_of():
    bus = Bus()
    bus.send([b"no frames"])
    assert bus.end()["delivered"] == 1
    assert [notice.event for notice in bus.notices] == ["sequence_unreadable"]


@pytest.mark.parametrize("seed", range(25))
def test_losses_are_exact_for_any_publishers_topics_and_drops(seed):
    rng, bus, lost = random.Random(seed), Bus(max_named=10_000), Counter()
    start = rng.choice([0, 0, 2**32 - 20])
    counters = {(p, t): start for p in range(rng.randint(1, 3)) for t in (b"a", b"b")}
    # All are heard at the start and at the end, so that every gap shows.
    turns = [*counters] * 2 + rng.choices(list(counters), k=200) + [*counters]
    for at, (publisher, topic) in enumerate(turns):
        number = counters[publisher, topic] % 2**32
        counters[publisher, topic] += 1
        safe = not 2 * len(counters) <= at < len(turns) - len(counters)
        tap, receiver = (safe or rng.random() > 0.2 for _ in range(2))
        lost[number] += not receiver
        message = messages([number], topic, b"from %d " % publisher)
        for side in rng.sample([0, 1], 2):
            bus.read(side, message * (tap, receiver)[side], publisher)
        bus.wait(rng.choice([0] * 30 + [0.1] * 5 + [2]))
    totals = bus.end()
    assert bus.lost() == sorted(lost.elements())
    assert totals["sent"] == len(turns) == totals["delivered"] + totals["lost"]
    assert not totals.keys() & {"unexpected", "corrupted", "unbalanced", "duplicated"}
    assert not bus.reports[-1].unresolved


@pytest.mark.parametrize(
    ("received", "overall"),
    [
        ([1, 2, 3, 4, 5], "match"),
        ([1, 2, 4, 5, 3], "inconclusive"),
        ([1, 3, 2, 4, 5], "inconclusive"),
    ],
)
def test_a_message_that_the_tap_missed_is_no_match_if_it_comes_out_of_turn(received, overall):
    bus = Bus(ordered=True)
    bus.read(0, messages([1, 2, 4, 5]))
    bus.read(1, messages(received))
    assert bus.end() == dict(sent=5, received=5, delivered=5)
    assert bus.reports[-1].overall == overall


def test_a_reordered_message_is_named_by_its_number():
    bus = Bus(ordered=True)
    bus.read(0, messages([1, 2, 3]))
    bus.read(1, messages([1, 3, 2]))
    assert bus.end()["reordered"] == 1
    assert [message.id for message in bus.named("reordered")] == ["2"]


def test_a_receipt_is_no_fault_if_the_tap_missed_the_last_send_of_a_publisher_that_has_gone():
    bus = Bus()
    bus.send(messages(range(1, 10), body=b"stays"), connection=1)
    bus.send(messages([1, 2], body=b"goes"), connection=2)
    bus.send(messages([3], body=b"goes"), tap=False)
    bus.audit.tap_read(bus.specs[0], TapRead([], bus.now, bus.now, True, gone=[2]))
    assert bus.end() == dict(sent=11, received=12, delivered=11, unverified=1)
