"""No name that a spool, a queue or a cluster showed in the release is gone."""

import tomllib

import pytest

from tests.release import names
from tests.release.at_a327a7b import more_names


@pytest.mark.parametrize(
    ("file", "gather"),
    [
        pytest.param("names-spool.toml", more_names.of_a_spool, id="spool"),
        pytest.param(
            "names-cluster.toml", more_names.of_a_cluster, id="cluster", marks=pytest.mark.full
        ),
    ],
)
def test_log_fields_and_metrics(world, release, keys, file, gather):
    released, today = tomllib.loads((release.fixtures / file).read_text()), gather(world)
    assert not [name for part in today for name in names.gone(released[part], today[part])]
