"""A ring becomes batches, with no daemon."""

import time

import pytest

from auditd import Fingerprint, Probe
from auditd.forwarder.source import RingSource
from auditd.protocol import spool, wire
from auditd.protocol.rules import Rules
from tests.fingerprint.keys import KEY
from tests.harness import numbered

RULES = Rules(windowed=True)


def forward(folder):
    (file,) = folder.glob("*" + spool.RING)
    path, now = str(file.with_suffix("")), time.monotonic()
    source = RingSource(path, *spool.parse_stem(file.stem), KEY, now, time.time(), print)
    source.session.dial(now)
    source.hear(wire.Welcome(RULES, RULES.stamp, 0, now, 600.0, 6000.0), now)
    return source


@pytest.mark.parametrize("killed", [False, True])
def test_a_busy_ring_makes_one_batch_a_beat_by_window_and_a_successor_has_it(tmp_path, killed):
    probe = Probe(flow="f", point="sent", spool=tmp_path)
    source, messages = forward(tmp_path), numbered(50)
    for message in messages:
        probe.record(message, window=7)
        source.drain.make_room(time.monotonic())
    assert not source.drain.sealed
    if killed:
        source.close()
        source = forward(tmp_path)
    source.drain.seal(time.monotonic())
    ((batch, *_),) = source.drain.sealed
    whole = Fingerprint(KEY)
    whole.add_residues(residues := RULES.digest(KEY, messages)[0])
    assert (batch.seq, batch.windows) == (1, [[wire.Change(7, whole.to_bytes(), 0)]])
    assert b"".join(run.residues for run in source.drain._recent.runs) == residues
    source.close()
    probe.close(0)
