import shutil

import pytest

from tests.release.releases import RELEASES

# These import a release's internals, so the search for doctests must not load them.
collect_ignore_glob = ["*/write*.py", "write*.py"]


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    """Each release in turn. The tests in a release's own folder get that one alone."""
    return request.param


@pytest.fixture
def keys(world, release):
    """The release's key files, where `world.probe` and the tests' settings look for them."""
    return shutil.copytree(release.fixtures / "keys", world.folder / "keys")
