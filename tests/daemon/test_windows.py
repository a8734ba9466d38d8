import signal
import threading

import pytest

from auditd.probe.outbox import Outbox
from tests.harness import FAULTS, PATIENCE, eventually, numbered, record

WINDOWED = "windowed = true\nmax_named = 10000"


@pytest.mark.parametrize("window", [1, 100, 10_000], ids="a label for every {} messages".format)
def test_a_bad_window_is_named_across_probes(world, window):
    daemon = world.probed(WINDOWED, sent="sources = 2", received="sources = 2")
    sent = numbered(3000)
    received = [*sent[3:], b"message 2 changed", *2 * [b"message 2500"], b"message 7777"]
    for point, messages in (("sent", sent), ("received", received)):
        for share in range(2):
            probe = record(world.probe(point), messages[share::2], window)
    probe = record(world.probe("sent"), [b"message 50 failed"], window)
    probe.retract(b"message 50 failed", window=50 // window)
    faults = dict(lost=2, corrupted=1, duplicated=2, unexpected=1, retracted=1)
    assert daemon.settled(3001, 3001) == dict(sent=3001, received=3001, delivered=2997, **faults)
    names = [daemon.named(kind, evidence="window") for kind in list(faults)[:4]]
    assert names == [["0", "1"], ["2"], ["2500", "2500"], ["7777"]]


def test_a_whole_window_is_lost_and_then_arrives_late(world):
    daemon = world.probed(WINDOWED)
    sender, receiver = world.probe("sent"), world.probe("received")
    record(sender, numbered(1000), 500)
    record(receiver, numbered(500), 500)
    assert daemon.settled(1000, 500)["lost"] == 500
    assert daemon.named("lost") == sorted(map(str, range(500, 1000)))
    since = len(daemon.lines)
    record(receiver, numbered(499, 500), 500)
    assert daemon.settled(1000, 999) == dict(
        sent=1000, received=999, delivered=500, lost=500, late=499
    )
    prints = daemon.wait("report", lambda report: report["late"])["fingerprints"]
    assert "mismatch" not in daemon.statuses(since) and prints["sent"] == prints["received"]


def test_an_old_label_comes_back(world):
    daemon = world.probed(WINDOWED)
    sender, receiver = world.probe("sent"), world.probe("received")
    record(sender, numbered(10), 100)
    record(receiver, numbered(9), 100)
    daemon.settled(10, 9)
    record(sender, numbered(5, 10), 100)
    record(receiver, [*numbered(4, 10), b"message 3"], 100)
    assert daemon.settled(15, 14) == dict(sent=15, received=14, delivered=13, lost=2, duplicated=1)
    assert daemon.named("lost") == ["14", "9"]


def test_a_window_that_never_goes_quiet_is_not_allowed_to_hide_a_loss(world):
    daemon = world.probed(WINDOWED)
    sender, receiver = world.probe("sent"), world.probe("received")
    sender.record(b"lost", id="lost", window=7)

    def busy_until_reported():
        for probe in (sender, receiver):
            probe.record(b"busy", window=7)
        return daemon.events("report") and "never goes quiet" in daemon.lines[-1].get("reason", "")

    eventually(busy_until_reported)
    assert "window 7" in daemon.next(status="inconclusive")["reason"]
    daemon.wait("finding", kind="lost")
    assert daemon.named("lost") == ["lost"]


def test_fan_out_with_topics(world):
    daemon = world.probed(WINDOWED, received='topics = "message 1"\n[flows.f.points.all]')
    record(world.probe("sent"), numbered(30), 100)
    record(world.probe("received"), [*numbered(10, 10), b"message 2"], 100)
    record(world.probe("all"), numbered(29), 100)
    totals = daemon.settled(11, 11, point="received")
    assert totals == dict(sent=11, received=11, delivered=10, lost=1, unexpected=1)
    assert daemon.settled(30, 29, point="all")["lost"] == 1
    assert (daemon.named("lost", point="received"), daemon.named("lost", point="all")) == (
        ["1"],
        ["29"],
    )


@pytest.mark.parametrize("why", ["ring has moved on", "probe is gone", "over 100,000"])
def test_without_names_the_verdict_stands(world, why):
    daemon = world.probed(WINDOWED)
    count = 100_003 if "100" in why else 3
    sender = record(
        world.probe("sent", ring=0 if "ring" in why else 1 << 26), numbered(count), 10**6
    )
    record(world.probe("received"), numbered(1), 10**6)
    if "gone" in why:
        sender.close()
    assert daemon.settled(count, 1) == {"sent": count, "received": 1, "unbalanced": 1}
    finding = daemon.wait("finding", kind="unbalanced")
    assert finding["net"] == count - 1 and why in finding["reason"]


def test_a_killed_probe_leaves_its_window_unverified(world):
    daemon = world.probed(WINDOWED, timeout=2)
    code = "import os; probe.record(b'message 0', window=0); probe.flush(30); os._exit(0)"
    world.application("received", code).wait(PATIENCE)
    record(world.probe("sent"), numbered(3), 100)
    assert daemon.settled(3, 1) == {"sent": 3, "received": 1, "unverified": 2}


def test_reports_go_on_while_naming_and_a_kill_then_loses_nothing(world, monkeypatch):
    asked, killed, answer = threading.Event(), threading.Event(), Outbox.answer

    def slow_answer(outbox, question):
        asked.set()
        killed.wait(PATIENCE)
        return answer(outbox, question)

    monkeypatch.setattr(Outbox, "answer", slow_answer)
    daemon = world.probed(WINDOWED, top='state_dir = "state"')
    record(world.probe("sent"), numbered(100), 100)
    record(world.probe("received"), numbered(98), 100)
    assert asked.wait(PATIENCE)
    assert [daemon.next()["status"] for _ in range(3)] == 3 * ["pending"]
    daemon.end(signal.SIGKILL)
    killed.set()
    again = world.start()
    assert again.settled(100, 98) == dict(sent=100, received=98, delivered=98, lost=2)
    assert again.named("lost") == ["98", "99"]


@pytest.mark.parametrize("buffer", [20_000, 1 << 26], ids=["at the probe", "at the daemon"])
def test_too_many_windows_are_folded(world, buffer):
    world.probed("windowed = true\nmax_tracked = 100", start=False)
    record(world.probe("sent", buffer=buffer), numbered(2000), 1)
    record(world.probe("received"), numbered(2000), 1)
    assert world.start().settled(2000, 2000) == dict(sent=2000, received=2000, delivered=2000)


@pytest.mark.parametrize("windowed", [True, False])
def test_a_probe_whose_mode_disagrees_gets_a_clear_error(world, caplog, windowed):
    daemon = world.probed(WINDOWED if windowed else "")
    right, wrong = (100, None) if windowed else (None, 100)
    record(world.probe("sent"), numbered(3), right)
    assert not record(world.probe("received"), numbered(3), wrong).flush(PATIENCE)
    reason = daemon.wait("probe_refused", point="received", level="error")["reason"]
    assert "window" in reason
    eventually(lambda: reason in caplog.text)  # the probe's thread logs it
    totals = daemon.settled(3, 0)
    assert totals["unverified"] == 3 and not totals.keys() & FAULTS


@pytest.mark.parametrize(("ring", "verdict"), [(1 << 20, "duplicated"), (0, "unverified")])
def test_an_allowed_duplicate_is_no_mismatch_with_or_without_a_name(world, ring, verdict):
    daemon = world.probed('windowed = true\nduplicates = "allow"')
    record(world.probe("sent"), numbered(3), 100)
    record(world.probe("received", ring=ring), [*numbered(3), b"message 0"], 100)
    assert daemon.settled(3, 4)[verdict] == 1
    assert "mismatch" not in daemon.statuses()


@pytest.mark.parametrize(("first_stays", "verdict"), [(True, "duplicated"), (False, "unverified")])
def test_a_redelivery_to_another_worker_after_the_sender_has_left(world, first_stays, verdict):
    daemon = world.probed('windowed = true\nduplicates = "allow"')
    first, second = record(world.probe("received"), numbered(3), 100), world.probe("received")
    record(world.probe("sent"), numbered(3), 100).close()
    daemon.settled(3, 3)
    if not first_stays:
        first.close()
    record(second, numbered(1), 100)
    assert daemon.settled(3, 4) == {"sent": 3, "received": 4, "delivered": 3, verdict: 1}
