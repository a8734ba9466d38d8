from auditd import Key
from auditd.probe.outbox import Outbox
from auditd.protocol import wire
from auditd.protocol.rules import Rules

KEY = Key.generate()


def outbox(inbox, **limits):
    return Outbox(bytes(16), KEY, inbox, 0.0, **{"limit": 1 << 20, "ring": 1 << 20, **limits})


def test_what_waits_for_the_daemon_keeps_its_time():
    box = outbox(inbox := [])
    for quarter in range(1, 41):
        inbox += [b"m"] * (quarter in (3, 30))
        box.mark(quarter / 2)
    box.seal(20.0)
    assert [(sealed.since, sealed.latest) for sealed in box.sealed] == [(1.0, 1.5), (14.5, 15.0)]
    assert box.progress() == (2, 20.0)


def test_a_long_outage_makes_few_batches():
    box = outbox(inbox := [], limit=1 << 30)
    for quarter in range(4 * 3600):
        inbox.append(b"m")
        box.mark(quarter / 4)
    box.seal(3600.0)
    assert 1_000 < len(box.sealed) < 1_400
    assert sum(len(sealed.batch.records.sizes) // 4 for sealed in box.sealed) == 4 * 3600


def test_given_ids_are_told_from_those_that_were_read():
    box = outbox([b"7", (b"8", "given", None, False)])
    box.learn(Rules(id="frame:0"), "")
    box.seal(1.0)
    records = box.sealed[0].batch.records
    assert (records.ids, records.given) == (["7", "given"], b"\0\1")


def test_a_window_is_named_by_its_filter_after_a_reload_has_renumbered_it():
    box = outbox([(b"b 1", "1", 5, False), (b"c 2", "2", 5, False)])
    box.learn(Rules(filters=((b"b",),), windowed=True), "old")
    box.seal(1.0)
    box.learn(Rules(filters=((b"a",), (b"b",)), windowed=True), "new")
    wanted = KEY.digest([b"b 1", b"c 2"])[0]
    found = [box.answer(wire.WantNames(1, lane, [5], wanted)).found for lane in (1, 2)]
    assert [[sighting.id for sighting in lane] for lane in found] == [[], ["1"]]


def test_a_ring_says_when_it_may_have_dropped_a_label():
    box = outbox([(b"m", None, label, False) for label in range(10)], ring=2_000)
    box.seal(1.0)
    assert [box.answer(wire.WantNames(1, 0, [n], b"")).partial for n in (0, 9)] == [True, False]


def test_a_probe_that_closes_in_an_outage_notes_when_its_last_message_passed():
    box = outbox([b"m"])
    box.mark(0.1, closing=True)
    box.seal(20.0)
    assert [(sealed.since, sealed.latest) for sealed in box.sealed] == [(0.0, 0.1)]
