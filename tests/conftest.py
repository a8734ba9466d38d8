"""The fixtures that all tests share, and the line between `make test` and `make test-all`.

`make test` runs `pytest --quick`, which needs only Python, a C compiler and the `test` extra. It
leaves out the tests with the mark `full`, and `make test-all` adds those. A test gets that mark
from a decorator, or from one of the two lists below.
"""

import os

import pytest
from hypothesis import HealthCheck, settings

from tests import tools
from tests.harness import World
from tests.tools import Stage

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")

# `--quick` does not even import these, as most of them import packages that it goes without.
FULL_PATHS = [
    tools.ROOT / "tests" / path
    for path in (
        "brokers",  # the brokers and their clients
        "cluster",  # NATS
        "files/test_cluster.py",  # Dask
        "operations/test_gaps_and_restores.py",  # Prometheus
        "probe/test_labels.py",  # NumPy
        "probe/test_sockets_classes.py",  # Tornado and gevent
        "probe/test_sockets_differential.py",  # NumPy and uvloop
        "probe/test_sockets_frames.py",  # NumPy
        "probe/test_sockets_futures.py",  # Tornado and uvloop
        "web/test_page.py",  # Playwright and Chromium
        # These need nothing more, but would take `make test` past its five minutes.
        "probe/test_processes.py",
        "test_chaos.py",
        "test_chaos_spool.py",
        "test_field_cases.py",
    )
]
# `build` compiles C and C++ programs against the system's libzmq.
FULL_FIXTURES = {"build"}


def in_full_paths(path):
    return any(path.is_relative_to(full) for full in FULL_PATHS)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked `full`")


def pytest_configure(config):
    tools.quick = config.getoption("quick")


def pytest_ignore_collect(collection_path, config):
    # False would overrule every other reason to ignore a path, and None leaves it to them.
    return True if config.getoption("quick") and in_full_paths(collection_path) else None


@pytest.hookimpl(tryfirst=True)  # `-m full` must find the marks in place.
def pytest_collection_modifyitems(config, items):
    for item in items:
        if in_full_paths(item.path) or FULL_FIXTURES.intersection(item.fixturenames):
            item.add_marker("full")
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[it for it in items if it.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.fixture
def world(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home-state"))  # where agents keep a file
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    made = World(tmp_path)
    yield made
    made.close()


@pytest.fixture
def staged(world):
    def make(*arguments, **options):
        stage = Stage(*arguments, **options)
        world.closers.append(stage.server.close)
        return stage

    return make


@pytest.fixture
def stage(staged):
    return staged()


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nA test was skipped, and NO_SKIPS is set.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
