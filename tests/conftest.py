import pytest
from hypothesis import HealthCheck, settings

from tests.harness import World

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


@pytest.fixture
def world(tmp_path):
    made = World(tmp_path)
    yield made
    made.close()
