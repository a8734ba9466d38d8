"""`findings` says what became of each message, and `--open` lists only what still stands."""

import gzip
import re
import shutil

from tests.harness import PATIENCE, numbered, record, send
from tests.release import stored
from tests.release.releases import FIRST
from tests.verdicts import rig
from tests.verdicts.rig import findings, flow, listing, names


def outcomes(lines):
    return {
        (line["flow"], line["kind"], message["id"]): message.get("outcome")
        for line in lines
        for message in line["messages"]
    }


def last_words(text):
    """For each id in a listing, how its lines end."""
    words = {}
    for name, word in re.findall(r"^ +id (\S+) .* (\S+)$", text, re.MULTILINE):
        words.setdefault(name, []).append(word)
    return words


def test_each_outcome_is_listed_and_only_what_stands_is_open(world):
    (sent_tap, a), (received_tap, b) = world.bound(), world.bound()
    taps = f'sent.connect = "{a}", received.connect = "{b}"'
    blind = flow("blind", r"id = 'regex:(\d+)'", points=taps)
    daemon = rig.start(world, flow(), flow("unnamed", "windowed = true"), blind)
    assert listing(world, "--open") == "Nothing is open.\n"

    # 0 is delivered, 1 comes late, 2 never comes, and 3 goes to a worker that is cut off.
    sender, receiver = rig.pair(world)
    link = rig.link(world, up=False)
    cut_off = rig.probe_behind(world, link, "received")
    record(sender, numbered(4))
    record(receiver, numbered(1))
    record(cut_off, numbered(1, 3))
    # A window has no names once its probes have closed.
    for probe, count in zip(rig.pair(world, "unnamed"), (5, 2), strict=True):
        assert record(probe, numbered(count), 10).close(PATIENCE)
    received_tap.close()
    send(sent_tap, numbered(1, 7))
    assert daemon.settled(4, 1, flow="f")["lost"] == 3
    assert daemon.settled(5, 2, flow="unnamed")["unbalanced"] == 1
    assert daemon.settled(1, 0, flow="blind")["unverified"] == 1
    record(receiver, numbered(1, 1))
    link.up = True
    daemon.settled(4, 3, flow="f")

    everything, standing = findings(world), findings(world, "--open")
    still = {("f", "lost", "2"): None, ("blind", "unverified", "7"): None}
    resolved = {("f", "lost", "1"): "late", ("f", "lost", "3"): "withdrawn"}
    assert outcomes(everything) == still | resolved | {("f", "late", "1"): None}
    assert outcomes(standing) == still
    assert sorted((f["kind"], f["count"], f["omitted"], f.get("net")) for f in standing) == [
        ("lost", 1, 0, None),
        ("unbalanced", 1, 1, 3),
        ("unverified", 1, 0, None),
    ]
    assert findings(world, "--open", "--id", "1") == []

    text, open_text = listing(world), listing(world, "--open")
    first = {name: words[0] for name, words in last_words(text).items()}
    assert first == {"1": "late", "2": "open", "3": "withdrawn", "7": "open"}
    assert last_words(open_text) == {"2": ["open"], "7": ["open"]}
    for shown in (text, open_text):
        assert "unbalanced  unnamed/received  1 by window, net +3" in shown


def test_an_unnamed_finding_is_closed_when_its_window_balances(world):
    daemon = rig.start(world, flow(more="windowed = true"))
    link = rig.link(world, up=False)
    cut_off = rig.probe_behind(world, link, "received")
    sender, receiver = rig.pair(world)
    record(sender, numbered(5), 10)
    record(receiver, numbered(2), 10)
    record(cut_off, numbered(3, 2), 10)
    assert sender.close(PATIENCE)
    assert daemon.wait("finding", kind="unbalanced")["net"] == 3
    link.up = True
    assert daemon.settled(5, 5)["delivered"] == 5

    (finding,) = findings(world)
    assert (finding["kind"], finding["outcomes"]) == ("unbalanced", {"withdrawn": 1})
    assert listing(world, "--open") == "Nothing is open.\n"
    assert daemon.next()["overall"] == "match"


def test_findings_of_format_1_are_open_until_their_messages_come(world):
    shutil.copytree(FIRST.fixtures / "keys", world.folder / "keys")
    (world.folder / "state").mkdir()
    data = gzip.decompress((FIRST.fixtures / "state.db.gz").read_bytes())
    (world.folder / "state/state.db").write_bytes(data)
    world.probes = world.endpoint()
    world.file = world.write(stored.settings(world.probes, (world.bound()[1], world.bound()[1])))
    # The story is in tests/release/write_state.py.
    late = [("faults", "lost", "0"), ("missing", "lost", "17")]
    rest = [
        ("faults", "corrupted", "1"),
        ("faults", "duplicated", "2"),
        ("faults", "unexpected", "99"),
        ("missing", "lost", "18"),
        ("missing", "lost", "19"),
        ("tapped", "unverified", "3"),
    ]
    assert outcomes(findings(world, "--open")) == dict.fromkeys(late + rest)

    daemon = world.start()
    assert [daemon.next(flow=name)["missing"] for name in ("faults", "missing")] == [1, 3]
    record(world.probe("received", "faults"), numbered(1))
    record(world.probe("received", "missing"), numbered(1, 17), 10)
    for name, missing in (("faults", 0), ("missing", 2)):
        report = daemon.wait("report", lambda report: report["totals"]["late"], flow=name)
        assert report["missing"] == missing
    assert names(daemon.events("resolved", kind="lost", outcome="late")) == ["0", "17"]

    lost = outcomes(findings(world, "--kind", "lost"))
    assert {message: it for message, it in lost.items() if it} == dict.fromkeys(late, "late")
    assert outcomes(findings(world, "--open")) == dict.fromkeys(rest)
    assert last_words(listing(world, "--open")) == {name: ["open"] for _, _, name in rest}
