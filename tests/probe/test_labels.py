"""A window's label may be a number of any type."""

import math
import os
from decimal import Decimal
from fractions import Fraction

import numpy
import pytest

from auditd.probe.arguments import label
from tests.forwarder.rig import Site


def test_whole_numbers_of_every_type():
    for kind in (int, float, Decimal, Fraction, numpy.float32, numpy.float64, numpy.int8):
        assert [(label(kind(n)), type(label(kind(n)))) for n in (-3, 0)] == [(-3, int), (0, int)]
    assert label(Decimal(2**63 - 1)) == 2**63 - 1
    assert label(-0.5, round_down=True) == -1


def test_what_is_no_label():
    for window in (math.nan, -math.inf, 2.0**63, Decimal("NaN"), Decimal("1e999999999")):
        with pytest.raises(ValueError, match="finite, and fit in 64 bits"):
            label(window)
    for window in ("1", b"1", 1j, 1.5):
        with pytest.raises(TypeError, match="number"):
            label(window)


SENDER = """
import zmq
context = zmq.Context()
pull, push = context.socket(zmq.PULL), context.socket(zmq.PUSH)
pull.bind("inproc://a"), push.connect("inproc://a")
push = probe.wrap(push, window=lambda message: int(message) / 2)
for n in range(4):
    push.send(b"%d" % n)
probe.record(b"4", window=2.0)
probe.record(b"5", window=2.0)
probe.retract(b"5", window=2.0)
assert probe.close(30)
"""


@pytest.mark.parametrize("spooled", [False, True], ids=["key", "spool"])
def test_float_labels_meet_the_integers_of_the_other_end(world, spooled):
    site = Site(world, window=2) if spooled else world
    daemon = site.start() if spooled else world.probed("windowed = true")
    for kernel in ("", "python"):
        sender = site.application("sent", SENDER, env=os.environ | {"BUS_AUDITD_KERNEL": kernel})
        if not kernel:
            receiver = site.probe("received")
        for n in range(5):
            receiver.record(b"%d" % n, window=n // 2)
        assert sender.wait(30) == 0
    totals = daemon.settled(12, 10)
    assert totals == dict(sent=12, received=10, delivered=10, retracted=2)
