import pytest

from tests.operations.tools import Stage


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
