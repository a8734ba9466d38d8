"""The releases that today's code is held to, and how a test runs code under one of them.

Each has a folder here, named `at_` and its commit. That holds the commit in full, the fixtures that
the release wrote, and the script that had it write them. The Makefile builds each release from the
git history, in a folder of the same name under .venv/releases.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import pytest

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent


class Release(NamedTuple):
    name: str

    @property
    def fixtures(self):
        return HERE / f"at_{self.name}/fixtures"

    @property
    def home(self):
        """The folder that holds its `auditd` package."""
        return ROOT / f".venv/releases/at_{self.name}"

    @property
    def needed(self):
        """The marks of a test that runs the release's code. Fixtures can be read without it."""
        reason = f"release {self.name} is not built; `make test-all` does that, given git history"
        missing = not (self.home / "COMMIT").exists()
        return [pytest.mark.full, pytest.mark.skipif(missing, reason=reason)]

    def runs_in(self, test):
        """Gives a test those marks, as a decorator."""
        for mark in self.needed:
            test = mark(test)
        return test


RELEASES = [Release(file.parent.name[3:]) for file in sorted(HERE.glob("at_*/COMMIT"))]
# The first release has no spool, cluster or durable queues. The second has all three.
FIRST, SECOND = Release("d1e2077"), Release("a327a7b")


def python(home, code):
    """The words that run some code with the `auditd` package of a release, or of the checkout."""
    # An editable install would answer if the folder did not, so the code checks what it got.
    prologue = (
        f"import sys; sys.path.insert(0, {str(home)!r}); import auditd\n"
        f"assert auditd.__path__ == [{str(home / 'auditd')!r}]\n"
    )
    return [sys.executable, "-c", prologue + code]


def command(home):
    """The words for that package's `bus-auditd`."""
    return python(home, "import runpy; runpy.run_module('auditd', run_name='__main__')")
