"""Today's daemon carries on from ledger.db.gz, and comes to the verdicts that the release would.

write_ledger.py tells what happened in each flow. The tests use only the command, its log and
probes, so they hold however the ledger is built inside.
"""

import gzip
import signal
import time
from collections import defaultdict

import pytest

from tests.harness import nonzero, send
from tests.release.at_a327a7b import ledger
from tests.release.at_a327a7b.ledger import bare, counted, leave, named, report, ticks
from tests.release.stored import JUDGED_COUNTS
from tests.verdicts import rig


def counts(text):
    """The tables below write counts as text, to keep each flow on one line."""
    return {name: int(count) for name, count in (word.split("=") for word in text.split())}


# The totals of each flow, and the present numbers that its reports give beside them.
STORED = {
    "given-ids": "sent=3 received=2 delivered=1 in_flight=3",
    "no-ids": "sent=6 received=3 delivered=2 in_flight=5",
    "one-sided-ids": "sent=3 received=1 delivered=1 in_flight=2",
    "open-fold": "sent=20 received=2 in_flight=18",
    "open-window": "sent=30 received=23 delivered=10 in_flight=7",
    "order-by-id": "sent=6 received=4 delivered=4 in_flight=2",
    "order-by-payload": "sent=6 received=4 delivered=4 in_flight=2",
    "overtaken": "sent=8 received=4 delivered=4 in_flight=4",
    "discards": "sent=3 received=1 delivered=1 discarded=2 in_flight=2",
    "unconfirmed": "sent=1 received=1 delivered=1",
    "unconfirmed-window": "sent=3 received=1 delivered=1 in_flight=2",
    "journal": "sent=5 received=1 delivered=1 discarded=1 retracted=1 in_flight=3",
    "journal-window": "sent=5 received=3 in_flight=2",
    "faults": "sent=6 received=6 delivered=3 lost=2 duplicated=1 corrupted=1 unexpected=1"
    " missing=2",
    "late": "sent=3 received=2 delivered=1 lost=2 late=1 missing=1",
    "reordered": "sent=4 received=4 delivered=4 reordered=1",
    "heartbeat": "sent=4 received=1 delivered=1 lost=3 missing=3",
    "acknowledged": "sent=3 received=1 delivered=1 lost=2",
    "compacted": "sent=6 lost=6 missing=6",
    "bad-fold": "sent=20 unbalanced=1",
    "named-window": "sent=10 received=8 delivered=7 lost=3 duplicated=1 missing=3",
    "unnamed-window": "sent=10 received=7 unbalanced=1",
    "sealed-window": "sent=10 received=8 in_flight=2",
    "blind": "sent=2 unverified=2 unresolved=2",
    "backlog": "sent=10 received=3 delivered=3 in_flight=7",
    "retries": "sent=6 received=5 delivered=4 lost=1 duplicated=1 repeated=1 missing=1",
    "forgetful": "sent=12 received=13 delivered=12 unverified=1 unresolved=1",
    "discarded": "sent=4 received=1 delivered=1 lost=2 discarded=1 missing=2",
    "ambiguous": "sent=1 received=1 delivered=1 ambiguous=2",
    "unrecorded": "sent=1 received=1 delivered=1 unverified=1 retracted=1 unresolved=1",
    "ahead": "sent=2 received=4 delivered=2 unverified=2 unresolved=2",
    "gap": "sent=5 received=3 delivered=3 lost=2 missing=2",
}
MISMATCHED = {
    *("faults", "late", "reordered", "heartbeat", "compacted", "bad-fold", "named-window"),
    *("unnamed-window", "retries", "discarded", "gap"),
}
# The flow, kind and ids of the stored findings. A dash stands for a message without an id.
FINDINGS = [
    "acknowledged lost 0 1",
    "ahead unverified 3 4",
    "bad-fold unbalanced",
    "blind unverified 0 1",
    "compacted lost 0 1 2 3 4 5",
    "discarded discarded 1",
    "discarded lost 2 3",
    "discards discarded 1 7",
    "faults corrupted 1",
    "faults duplicated 2",
    "faults lost 0 5",
    "faults unexpected 99",
    "forgetful unverified 50",
    "gap lost 3 4",
    "heartbeat lost - - -",
    "late late 0",
    "late lost 0 1",
    "named-window duplicated 0",
    "named-window lost 7 8 9",
    "reordered reordered 0",
    "retries duplicated 0",
    "retries lost 4",
    "unnamed-window unbalanced",
    "unrecorded unverified 5",
]
# This discard was still in the journal, so the next daemon is the first to report it.
FROM_THE_JOURNAL = "journal discarded 2"


def numbers(line):
    present = {name: line[name] for name in ("in_flight", "missing", "unresolved")}
    return nonzero({name: line["totals"][name] for name in JUDGED_COUNTS} | present)


def summary(lines):
    """One text for each flow, kind and outcome, as timing decides how they are cut into lines."""
    ids = defaultdict(list)
    for line in lines:
        head = " ".join(filter(None, [line["flow"], line["kind"], line.get("outcome")]))
        ids[head] += [m.get("id") or "-" for m in line["messages"] for _ in range(m["copies"])]
    return sorted(" ".join([head, *sorted(found)]) for head, found in ids.items())


class Upgrade:
    """The release's state, unpacked where today's daemon will find it."""

    def __init__(self, world, release):
        (world.folder / "state").mkdir()
        data = gzip.decompress((release.fixtures / "ledger.db.gz").read_bytes())
        (world.folder / "state/state.db").write_bytes(data)
        self.world, self.taps = world, ledger.bind_taps(world)
        world.probes = world.endpoint()
        self.configure()

    def configure(self, **changes):
        self.world.file = self.world.write(ledger.settings(self.world.probes, self.taps, **changes))

    def start(self, **changes):
        self.configure(**changes)
        self.daemon = self.world.start()
        return self.daemon

    def changes(self, flows):
        """How the numbers of these flows differ from the stored ones, once each is judged."""
        now, found = time.time(), {}
        for flow in flows:
            line = self.daemon.wait(
                "report",
                lambda line: rig.unix(line["timestamp"]) > now and not line["in_flight"],
                flow=flow,
            )
            before, after = counts(STORED[flow]), numbers(line)
            names = (before.keys() | after.keys()) - {"in_flight"}
            found[flow] = nonzero({n: after.get(n, 0) - before.get(n, 0) for n in names})
        return found

    def expect(self, expected):
        found = self.changes(expected)
        wrong = [
            f"{flow}: expected {text}, found {found[flow]}"
            for flow, text in expected.items()
            if found[flow] != counts(text)
        ]
        assert not wrong, "\n".join(wrong)

    def logged(self, event):
        return [line for line in summary(self.daemon.events(event)) if line != FROM_THE_JOURNAL]


@pytest.fixture(params=["as released", "stored again"])
def upgrade(request, world, release, keys):
    """Each test also runs on what today's daemon makes of the state, as a second start finds it."""
    made = Upgrade(world, release)
    if request.param == "stored again":
        made.start().next()
        assert made.daemon.end(signal.SIGTERM) == 0
    return made


def test_findings_are_listed_before_any_daemon_has_run(world, release, keys):
    Upgrade(world, release)
    lines = rig.findings(world)
    assert summary(lines) == FINDINGS
    last = {line["flow"]: line for line in lines}
    assert (last["bad-fold"]["net"], last["unnamed-window"]["net"]) == (20, 3)
    assert {m["reason"] for m in last["discards"]["messages"]} == {"dead letter", "too old"}
    assert "late lost 1" in summary(rig.findings(world, "--open"))


def test_totals_and_findings_carry_over(world, upgrade):
    daemon = upgrade.start()
    reports = {flow: daemon.wait("report", flow=flow) for flow in ledger.FLOWS}
    assert {flow: numbers(line) for flow, line in reports.items()} == {
        flow: counts(text) for flow, text in STORED.items()
    }
    assert {flow for flow, line in reports.items() if line["overall"] == "mismatch"} == MISMATCHED
    assert reports["backlog"]["behind"] > 0
    assert not upgrade.logged("finding")
    assert summary(rig.findings(world)) == sorted([*FINDINGS, FROM_THE_JOURNAL])


def test_what_was_open_meets_its_other_half(world, upgrade):
    upgrade.start()
    leave(report(world, "given-ids", ticks("4"), ticks("2", "3")))
    leave(report(world, "no-ids", bare(7), bare(1, 2, 5, 5)))
    leave(report(world, "one-sided-ids", received=bare(1, 2)))
    leave(report(world, "open-fold", received=named(*range(2, 20))))
    leave(report(world, "open-window", received=named(*range(15, 20), 28, 29)))
    leave(report(world, "overtaken", received=named(2, 3, 6, 7)))
    leave(report(world, "backlog", received=named(*range(3, 10))))
    leave(report(world, "unconfirmed", received=named(1, 2)))
    leave(report(world, "unconfirmed-window", received=named(1, 2)))
    leave(report(world, "journal-window", received=named(3, 4)))
    leave(report(world, "sealed-window", received=named(8, 9)))
    upgrade.expect(
        {
            "given-ids": "sent=1 received=2 delivered=3",
            "no-ids": "sent=1 received=4 delivered=5",
            "one-sided-ids": "received=2 delivered=2",
            "open-fold": "received=18 delivered=20",
            "open-window": "received=7 delivered=20",
            "overtaken": "received=4 delivered=4",
            "backlog": "received=7 delivered=7",
            "unconfirmed": "sent=2 received=2 delivered=2",
            "unconfirmed-window": "received=2 delivered=2",
            "journal-window": "received=2 delivered=5",
        }
    )
    assert upgrade.logged("finding") == []


def test_what_was_open_is_judged_and_named_under_a_short_deadline(upgrade):
    daemon = upgrade.start(short=ledger.FLOWS, timeout="1s")
    for flow in ("order-by-id", "order-by-payload"):
        daemon.wait("finding", flow=flow, kind="reordered")
    daemon.wait("report", lambda line: line["totals"]["ambiguous"], flow="unconfirmed")
    daemon.wait("report", lambda line: line["totals"]["lost"], flow="overtaken")
    upgrade.expect(
        {
            "given-ids": "lost=2 unexpected=1 missing=2",
            "no-ids": "lost=4 unexpected=1 missing=4",
            "one-sided-ids": "lost=2 missing=2",
            "open-window": "unbalanced=2",
            "order-by-id": "lost=2 reordered=1 missing=2",
            "order-by-payload": "lost=2 reordered=1 missing=2",
            "discards": "lost=1 missing=1",
            "unconfirmed": "ambiguous=2",
            "unconfirmed-window": "unverified=2 unresolved=2",
            "journal": "lost=2 ambiguous=1 missing=2",
            "journal-window": "unbalanced=1",
            "sealed-window": "unbalanced=1",
        }
    )
    assert upgrade.logged("finding") == [
        "discards lost 2",
        "given-ids lost 2 3",
        "given-ids unexpected 4",
        "journal lost 3 4",
        "journal-window unbalanced",
        "no-ids lost 1 2 5 5",
        "no-ids unexpected 7",
        "one-sided-ids lost 1 2",
        "open-window unbalanced",
        "order-by-id lost 4 5",
        "order-by-id reordered 0",
        "order-by-payload lost 4 5",
        "order-by-payload reordered 0",
        "overtaken lost 2 3",
        "sealed-window unbalanced",
        "unconfirmed-window unverified",
    ]
    # The receiver has yet to get as far as the last two, so its patience still covers them.
    assert daemon.next(flow="overtaken")["in_flight"] == 2


def test_later_evidence_resolves_stored_findings(world, upgrade):
    upgrade.start()
    leave(report(world, "faults", received=named(0, 3)))
    leave(report(world, "late", received=named(1)))
    leave(report(world, "heartbeat", received=ticks(None, None)))
    leave(report(world, "acknowledged", received=named(0)))
    leave(report(world, "compacted", received=named(0, 5)))
    leave(report(world, "bad-fold", received=named(*range(20))))
    # These probes stay, since a window is named only while its probes run.
    report(world, "named-window", received=named(7, 8))
    leave(report(world, "unnamed-window", received=named(7, 8, 9)))
    leave(report(world, "blind", received=named(0)))
    leave(report(world, "retries", named(2), named(3, 4)))
    leave(report(world, "forgetful", received=named(11, 60)))
    leave(report(world, "ambiguous", received=named(1)))
    _, receiver = probes = report(world, "discarded")
    receiver.discard(b"message 2", "2", "dead letter")
    leave(probes)
    # The sending tap's next number shows that the two receipts ahead of it were really sent.
    send(upgrade.taps["ahead", "sent"][0], counted(5))
    send(upgrade.taps["ahead", "received"][0], counted(5))
    send(upgrade.taps["gap", "received"][0], counted(4))
    upgrade.daemon.wait("report", lambda line: line["totals"]["delivered"] == 5, flow="ahead")
    upgrade.daemon.wait("report", lambda line: line["totals"]["received"] == 4, flow="gap")
    upgrade.expect(
        {
            "faults": "received=2 late=1 duplicated=1 missing=-1",
            "late": "received=1 late=1 missing=-1",
            "heartbeat": "received=2 late=2 missing=-2",
            "acknowledged": "received=1 late=1",
            "compacted": "received=2 late=2 missing=-2",
            "bad-fold": "received=20",
            "named-window": "received=2 late=2 missing=-2",
            "unnamed-window": "received=3",
            "blind": "received=1 unresolved=-1",
            "retries": "sent=1 received=2 delivered=1 repeated=1 duplicated=1 withdrawn=1"
            " missing=-1",
            "forgetful": "received=2 duplicated=1 unverified=1 unresolved=1",
            "ambiguous": "sent=1 received=1 delivered=1",
            "discarded": "discarded=1 withdrawn=1 missing=-1",
            "ahead": "sent=3 received=1 delivered=3 withdrawn=2 unresolved=-2",
            "gap": "received=1 late=1 missing=-1",
        }
    )
    assert upgrade.logged("resolved") == [
        "acknowledged lost late 0",
        "ahead unverified withdrawn 3 4",
        "bad-fold unbalanced late",
        "blind unverified late 0",
        "compacted lost late 0 5",
        "discarded lost withdrawn 2",
        "faults lost late 0",
        "gap lost late 4",
        "heartbeat lost late - -",
        "late lost late 1",
        "named-window lost late 7 8",
        "retries lost withdrawn 4",
        "unnamed-window unbalanced late",
    ]
