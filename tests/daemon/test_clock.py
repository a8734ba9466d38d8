import sys
import time

import pytest

from auditd.daemon.clock import Clock


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells one boot from another")
def test_the_timeline_goes_on_by_the_machines_clock_whatever_the_date_says():
    first = Clock()
    stored = first.stored(first.now())
    start, shift = stored.runs[-1]
    before, second = first.now(), Clock(stored._replace(runs=[(start, shift - 86_400)]))
    assert before <= second.now() <= first.now() + 1


def test_after_a_reboot_it_goes_on_by_the_date_and_never_back():
    stored = Clock().stored(100.0)._replace(boot="another")
    assert 3700 <= Clock(stored._replace(runs=[(0, time.time() - 3700)])).now() < 3760
    assert 100 <= Clock(stored._replace(runs=[(0, time.time() + 3700)])).now() < 160
