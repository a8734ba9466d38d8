"""A probe that does not know a form of id carries on without."""

import subprocess
import sys

import pytest

from auditd.probe.outbox import Outbox
from auditd.probe.session import Session, Warn
from auditd.protocol import wire
from auditd.protocol.rules import Rules
from tests.fingerprint.keys import KEY
from tests.release.releases import FIRST

RELEASED = """
import sys
sys.path.insert(0, sys.argv.pop(1))
import auditd
assert auditd.__file__.startswith(sys.path[0])
probe = auditd.Probe(*sys.argv[1:])
assert probe.flush(20)
probe.record([b"\\1", b"arrives"])
probe.record([b"\\2", b"is lost"])
probe.record([b"\\3", b"twice"], id="first")
probe.record([b"\\3", b"twice"], id="second")
assert probe.close(20)
"""


@FIRST.runs_in
def test_the_released_probe_carries_on_and_its_given_ids_count(world):
    daemon = world.probed('id = "frame:0|u8"')
    receiver = world.probe("received")
    key = world.folder / "keys/probe.key"
    words = [sys.executable, "-c", RELEASED, FIRST.home, world.probes, "f", "sent", key]
    subprocess.run(words, check=True, timeout=60)
    receiver.record([b"\1", b"arrives"])
    receiver.record([b"\3", b"twice"], id="second")
    receiver.record([b"\x09", b"was never sent"])
    assert daemon.settled(4, 3) == dict(sent=4, received=3, delivered=2, lost=2, unexpected=1)
    lost = [m.get("id") for f in daemon.events("finding", kind="lost") for m in f["messages"]]
    assert (set(lost), daemon.named("unexpected")) == ({None, "first"}, ["9"])


def test_only_released_forms_reach_the_released_field():
    for spec in ("json:a|hex", " Regex:a|b", "frame:-1"):
        assert Rules().with_id(spec) == Rules(id=spec)
    for spec in ("frame:0|json:a", "msgpack:a", "protobuf:1", "hex"):
        assert Rules().with_id(spec) == Rules(newer_id=spec)
        assert Rules().with_id(spec).stamp == ""


@pytest.mark.parametrize("field", ["id", "newer_id"])
def test_a_form_from_the_future_is_a_warning(field):
    inbox = []
    outbox = Outbox(bytes(16), KEY, inbox, 0.0, limit=1 << 20, ring=0)
    session = Session(wire.Hello(outbox.identity, "f", "sent", ""), outbox)
    session.dial(0.0)
    session.receive(wire.Welcome(Rules(**{field: "avro:a"}), "", 0, 0.0, 1, 30), 0.0)
    inbox += [b"bare", (b"named", "7", None, 0)]
    session.tick(1.0)
    warning, batch = session.take_actions()[:2]
    assert isinstance(warning, Warn) and "'avro:a'" in warning.problem
    assert (batch.records.ids, batch.records.given) == ([None, "7"], b"\0\1")
