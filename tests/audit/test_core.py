"""A whole audit in memory: the real core and the real probe sessions, joined by function calls."""

import msgspec
import pytest

from auditd import Fingerprint, Key
from auditd.audit import Audit
from auditd.audit.actions import Journal, Send
from auditd.config import Flow, Point, Probes, Settings
from auditd.probe.outbox import Outbox
from auditd.probe.session import Session
from auditd.protocol import wire
from tests.harness import nonzero

KEY = Key.generate()
STEP = 0.05


class Disk:
    """One flow's checkpoint, and the journal after it."""

    def __init__(self):
        self.checkpoint, self.entries = None, []

    def flow(self, name):
        return self.checkpoint

    def journal(self, flow):
        return self.entries


class Application:
    def __init__(self, point, name=None):
        self.route, self.inbox = (name or point).encode().ljust(16), []
        hello = wire.Hello(self.route, "f", point, Fingerprint(KEY).tag(), point)
        outbox = Outbox(self.route, KEY, self.inbox, 0.0, limit=1 << 20, ring=1 << 20)
        self.session = Session(hello, outbox)

    def record(self, numbers, windowed):
        self.inbox += [(b"%d" % n, str(n), n // 10 if windowed else None, False) for n in numbers]


class Deployment:
    def __init__(self, windowed):
        flow = Flow({"sent": Point(), "received": Point("sent")}, deadline=1, windowed=windowed)
        self.settings = Settings({"f": flow}, probes=Probes("", None))
        self.sender, self.receiver = Application("sent"), Application("received")
        self.applications = [self.sender, self.receiver]
        self.disk, self.now = Disk(), 0.0

    def start_daemon(self):
        self.audit = Audit(self.settings, KEY, self.disk, self.now)
        self.audit.start({}, self.now)
        self.connect()

    def connect(self):
        for application in self.applications:
            application.session.dial(self.now)
            application.session.connected(self.now)

    def run(self, seconds):
        sessions = {a.route: a.session for a in self.applications}
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            for route, session in sessions.items():
                session.tick(self.now)
                for message in session.take_actions():
                    self.audit.probe_frame(route, wire.encode(message), self.now)
            self.audit.tick(self.now)
            while self.audit.judge(self.now):
                pass
            while actions := self.audit.take_actions():
                for action in actions:
                    if isinstance(action, Journal):
                        self.disk.entries += action.entries
                        self.audit.stored(action, self.now)
                    elif isinstance(action, Send):
                        sessions[action.route].receive(action.message, self.now)

    def report(self):
        checkpoint = self.audit.report(self.now)
        self.disk.checkpoint, self.disk.entries = (
            self.audit.flows["f"].save(self.now, whole=True),
            [],
        )
        return checkpoint.reports[0].report


@pytest.mark.parametrize("windowed", [False, True], ids=["by message", "by window"])
def test_two_probes_through_a_restart(windowed):
    bus = Deployment(windowed)
    bus.start_daemon()
    bus.sender.record(range(10), windowed)
    bus.receiver.record(range(10), windowed)
    bus.run(2)
    assert bus.report().status == "match"

    bus.sender.record(range(10, 20), windowed)  # these reach the journal, and no checkpoint
    bus.run(0.6)
    assert bus.sender.session.outbox.acked == 2
    bus.receiver.record([*range(11, 20), 15], windowed)  # and these wait in the probe
    bus.start_daemon()
    bus.run(4)

    report = bus.report()
    assert nonzero(report.totals) == dict(sent=20, received=20, delivered=19, lost=1, duplicated=1)
    named = {finding.kind: [m.id for m in finding.messages.values()] for finding in report.findings}
    assert named == {"lost": ["10"], "duplicated": ["15"]}


def test_a_flow_stays_in_format_3_for_as_long_as_an_earlier_release_may_take_it():
    def deliver(numbers):
        for application in bus.applications:
            application.record(numbers, False)
        bus.run(2)
        bus.report()
        return msgspec.msgpack.decode(bus.disk.checkpoint.state)["format"]

    (bus := Deployment(windowed=False)).start_daemon()
    bus.audit.use_old_keys(True)
    bus.sender.record([9], False)
    assert deliver(range(3)) == 3
    bus.audit.use_old_keys(False)
    assert deliver(range(3, 6)) == 4
    bus.audit = Audit(bus.settings, KEY, bus.disk, bus.now, old_keys=True)
    bus.audit.start({}, bus.now)
    bus.connect()
    bus.receiver.record([9], False)
    assert deliver(range(6, 9)) == 4
    assert nonzero(bus.report().totals) == dict(sent=10, received=10, delivered=9, lost=1, late=1)


def test_a_window_names_the_copies_of_one_payload_by_their_ids():
    bus = Deployment(windowed=True)
    bus.start_daemon()
    for application, ids in ((bus.sender, "12345"), (bus.receiver, "135")):
        application.inbox += [(b"tick", given, 0, False) for given in ids]
    bus.run(4)
    (finding,) = bus.report().findings
    named = [(message.id, message.source) for message in finding.messages.values()]
    assert (finding.kind, named) == ("lost", [("2", "sent"), ("4", "sent")])


@pytest.mark.parametrize(
    ("pause", "totals"), [(0.5, {"delivered": 5}), (4, {"lost": 5, "late": 5})]
)
def test_a_window_that_balances_too_late_is_late(pause, totals):
    bus = Deployment(windowed=True)
    bus.start_daemon()
    bus.run(2)
    bus.sender.record(range(5), True)
    for _ in range(round(pause / STEP)):  # the daemon is down, and the probes note the time
        bus.now += STEP
        for application in bus.applications:
            application.session.outbox.mark(bus.now)
    bus.receiver.record(range(5), True)
    bus.start_daemon()
    bus.run(4)
    assert nonzero(bus.report().totals) == {"sent": 5, "received": 5, **totals}


def test_a_point_that_is_put_back_knows_its_probes():
    bus = Deployment(windowed=False)
    points = bus.settings.flows["f"].points
    whole = Settings({"f": Flow(points | {"other": Point("sent")}, 1)}, probes=bus.settings.probes)
    bus.settings, without = whole, bus.settings
    other = Application("other")
    bus.applications.append(other)
    bus.start_daemon()
    bus.run(2)
    for settings in (without, whole):
        bus.audit.reconfigure(settings, {}, None, bus.now)
    bus.connect()
    for application in bus.applications:
        application.record(range(3), False)
    bus.run(4)
    assert [reported.report.overall for reported in bus.audit.report(bus.now).reports] == 2 * [
        "match"
    ]
