import os

import pytest
from hypothesis import HealthCheck, settings

from tests.harness import World
from tests.tools import Stage

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


@pytest.fixture
def world(tmp_path):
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
