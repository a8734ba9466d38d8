import pytest

from tests.release.releases import SECOND


@pytest.fixture
def release():
    return SECOND
