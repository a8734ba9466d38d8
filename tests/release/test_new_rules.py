"""The probe of the first release, under rules that it does not know."""

import subprocess
import sys

from tests.harness import send
from tests.release.releases import FIRST

pytestmark = FIRST.needed

RELEASED = """
import sys
sys.path.insert(0, sys.argv.pop(1))
import auditd
assert auditd.__file__.startswith(sys.path[0])
probe = auditd.Probe(*sys.argv[1:])
print(probe.flush(20), flush=True)
for line in sys.stdin:
    probe.record([b"tx", line.strip().encode()])
probe.close(20)
"""


def released_receiver(world):
    key, pipe = world.folder / "keys/probe.key", subprocess.PIPE
    words = sys.executable, "-c", RELEASED, FIRST.home, world.probes, "f", "received", key
    return world.process(*words, stdin=pipe, stdout=pipe, text=True)


def test_without_numbers_the_count_of_a_gap_is_still_right(world):
    publisher, endpoint = world.bound()
    daemon = world.probed('sequence = "frame:1"', f'connect = "{endpoint}"', deadline=2)
    receiver = released_receiver(world)
    assert receiver.stdout.readline() == "True\n"
    print(1, 2, 3, 6, sep="\n", file=receiver.stdin, flush=True)
    send(publisher, [[b"tx", b"1"], [b"tx", b"6"]])
    assert daemon.settled(6, 4) == dict(sent=6, received=4, delivered=4, lost=2)


def test_it_is_refused_where_it_would_take_wildcards_for_prefixes(world):
    daemon = world.probed('topic_syntax = "nats"', 'topics = "tx.*"')
    assert released_receiver(world).stdout.readline() == "False\n"
    assert "cannot read nats topics" in daemon.wait("probe_refused")["reason"]
