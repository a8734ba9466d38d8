import shutil

import pytest

from tests.release.stored import FIXTURES

# These import the release's internals, so the search for doctests must not load them.
collect_ignore_glob = ["write_*.py"]


@pytest.fixture
def keys(world):
    """The released key files, where `world.probe` and the tests' settings look for them."""
    return shutil.copytree(FIXTURES / "keys", world.folder / "keys")
