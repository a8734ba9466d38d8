import doctest
import subprocess
import sys
from pathlib import Path

import pytest

import auditd


def test_every_name_can_be_had():
    for module in (auditd, auditd.fingerprint):
        assert all(getattr(module, name) for name in module.__all__ if name != "Probe")
        assert not hasattr(module, "nothing")


def test_the_relatives_load_only_when_used():
    script = "import sys, auditd; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {f"auditd.fingerprint.{m}" for m in auditd.fingerprint._MODULES.values()} & {*loaded}


@pytest.mark.parametrize("page", ["library.md", "sketch.md"])
def test_the_examples_in_the_docs(page):
    failed, tried = doctest.testfile(str(Path(__file__).parents[2] / "docs" / page), False)
    assert tried
    assert not failed
