"""The releases that today's code is held to, and how a test runs code under one of them.

Each has a folder here, named `at_` and its commit. That holds the commit in full, the fixtures that
the release wrote, and the script that had it write them. The Makefile builds each release from the
git history, in a folder of the same name under .venv/releases.
"""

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
        """A mark for tests that run the release's code. Fixtures can be read without it."""
        return pytest.mark.skipif(
            not (self.home / "COMMIT").exists(),
            reason=f"release {self.name} is not built; `make test` does that, given git history",
        )


RELEASES = [Release(file.parent.name[3:]) for file in sorted(HERE.glob("at_*/COMMIT"))]
# The first release has no spool, cluster or durable queues. The second has all three.
FIRST, SECOND = Release("d1e2077"), Release("a327a7b")
