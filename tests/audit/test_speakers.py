"""The order of an ordered flow's messages, when several probes record at one point."""

import pytest
from msgspec import structs

from tests.audit.test_core import STEP, Application, Deployment
from tests.harness import nonzero


def ordered_bus():
    bus = Deployment(windowed=False)
    flow = structs.replace(bus.settings.flows["f"], ordered=True)
    bus.settings = structs.replace(bus.settings, flows={"f": flow})
    bus.second = Application("sent", "second")
    return bus


def let_pass(bus, seconds):
    """The daemon is down, and the probes note the time."""
    for _ in range(round(seconds / STEP)):
        bus.now += STEP
        for application in bus.applications:
            application.session.outbox.mark(bus.now)


@pytest.mark.parametrize("place", [0, 2], ids=["second heard first", "first heard first"])
@pytest.mark.parametrize(("received", "reordered"), [((0, 1, 2, 3), 0), ((0, 1, 3, 2), 1)])
def test_senders_that_ran_in_turn_while_the_daemon_was_down(place, received, reordered):
    bus = ordered_bus()
    bus.applications.insert(place, bus.second)
    for sender, numbers in ((bus.sender, [0, 1]), (bus.second, [2, 3])):
        sender.record(numbers, False)
        let_pass(bus, 0.8)
    bus.sender.session.closing = True
    bus.receiver.record(received, False)
    bus.start_daemon()
    bus.run(0.5)
    bus.report()  # the records that wait for their turn outlast a restart
    bus.start_daemon()
    bus.run(5)
    report = bus.report()
    assert report.totals["reordered"] == reordered
    assert report.overall == ("mismatch" if reordered else "match")


def test_senders_that_take_turns_have_no_common_order():
    bus = ordered_bus()
    bus.applications.append(bus.second)
    bus.start_daemon()
    for number, sender in enumerate([bus.sender, bus.second, bus.sender]):
        sender.record([number], False)
        bus.receiver.record([number], False)
        bus.run(1)
    bus.run(3)
    report = bus.report()
    assert nonzero(report.totals) == dict(sent=3, received=3, delivered=3)
    assert "several sources at once" in report.reason
