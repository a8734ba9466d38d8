"""Whatever bytes of a ring change, its forwarder gives every message as it was, or owns up."""

import random
import time

import pytest

from auditd import Key, Probe
from auditd.forwarder.folder import Folder
from auditd.forwarder.forwarder import Dial, Forwarder, Send
from auditd.kernel.ring.entries import HEAD, HEADER_SIZE, TAIL
from auditd.protocol import wire
from auditd.protocol.rules import Rules
from tests.harness import numbered

KEY, MESSAGES = Key.generate(), numbered(40, 10)
PLACES = [(0, 64), (64, 66), (320, 326), (HEAD, HEAD + 2), (HEAD, HEAD + 96), (TAIL, TAIL + 40)]


def forwarded(folder):
    """The batches that a daemon would get."""
    (claimed := Folder(str(folder))).claim()
    forwarder, batches = Forwarder(claimed, KEY, now := time.monotonic()), []
    for _ in range(20):
        forwarder.tick(now := now + 0.1, time.time())
        while actions := forwarder.take_actions():
            for action in actions:
                if isinstance(action, Dial):
                    forwarder.connected(action.source, now)
                elif isinstance(action, Send):
                    message = wire.from_probe(wire.encode(action.message))
                    if isinstance(message, wire.Hello):
                        assert (message.flow, message.point) == ("f", "sent")
                        reply = wire.Welcome(Rules(), "", 0, now, 1, 30)
                    else:
                        batches += [message] * isinstance(message, wire.Batch)
                        reply = wire.Ack(message.seq, now)
                    forwarder.receive(action.source, reply, now)
    forwarder.close()
    return batches


@pytest.mark.parametrize("seed", range(4))
def test_random_damage(tmp_path, seed):
    rng, gaps = random.Random(seed), 0
    for _ in range(100):
        probe = Probe(flow="f", point="sent", spool=tmp_path)
        for message in MESSAGES:
            probe.record(message)
        probe.close(0)
        with open(*tmp_path.iterdir(), "r+b") as ring:
            for _ in range(rng.choice([1, 1, 3])):
                ring.seek(rng.randrange(*rng.choice([*PLACES, (HEADER_SIZE, HEADER_SIZE + 1600)])))
                ring.write(rng.choice([bytes([8 * rng.randrange(32)]), rng.randbytes(8), bytes(8)]))
        batches = forwarded(tmp_path)
        residues = b"".join(batch.records.residues for batch in batches if batch.records)
        whole, gap = KEY.digest(MESSAGES)[0], any(batch.gap for batch in batches)
        assert whole.startswith(residues) if gap else residues == whole
        assert batches[-1].goodbye and not list(tmp_path.iterdir())
        gaps += gap
    assert 20 < gaps < 90
