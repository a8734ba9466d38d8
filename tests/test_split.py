"""`make test` and `make test-all` divide the tests between them, as conftest.py says."""

import subprocess
import sys

from tests.conftest import FULL_PATHS
from tests.tools import ROOT


def collected(*flags):
    # This file has tests that are marked, tests with the `build` fixture, and quick ones.
    words = [sys.executable, "-m", "pytest", "--collect-only", "-q", "tests/programs/test_exec.py"]
    output = subprocess.check_output([*words, *flags], cwd=ROOT, text=True)
    return {line for line in output.splitlines() if "::" in line}


def test_each_listed_path_exists():
    assert not [path for path in FULL_PATHS if not path.exists()]


def test_each_test_runs_in_exactly_one_of_the_two_sets():
    quick, full = collected("--quick"), collected("-m", "full")
    assert quick and full and quick.isdisjoint(full)
    assert quick | full == collected()
