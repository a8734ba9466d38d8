import ast
from pathlib import Path

import pytest

from tests.simulator import backlog, message, oracle, order, pair, truth
from tests.simulator.areas import draw
from tests.simulator.faults import FAULTS
from tests.simulator.world import first_violation, simulate

SEEDS, SHARE = 300, 25


@pytest.mark.parametrize("first", range(0, SEEDS, SHARE))
def test_every_report_is_right(first):
    worlds = [simulate(seed) for seed in range(first, first + SHARE)]
    assert sum(world.oracle.messages for world in worlds) > 10 * SHARE


def test_a_seed_replays_exactly():
    assert simulate(7).timeline() == simulate(7).timeline()


@pytest.mark.parametrize(
    "name",
    [
        "a finding is final",
        "everything is doubted",
        "patience is ignored",
        "a repeat is lost",
        "a gap in the numbers is ignored",
        "senders are put in order by arrival",
        "ids count only once both sides have spoken",
        "a ring keeps its turn for ever",
        "ids are told apart by a short hash",
        "lost commits go unnoticed",
    ],
)
def test_a_fault_in_the_auditor_is_found(name):
    with FAULTS[name]:
        assert first_violation(range(SEEDS))


def test_a_fault_in_a_rare_area_is_found_among_its_seeds():
    with FAULTS["a deleted spool is taken for an empty one"]:
        assert first_violation(n for n in range(10 * SEEDS) if "vanishing" in draw(n).areas)


def test_a_failure_has_its_seed_and_a_timeline():
    with FAULTS["everything is doubted"], pytest.raises(oracle.Violation) as failure:
        for seed in range(SEEDS):
            simulate(seed)
    assert f"seed {seed}, at " in str(failure.value) and "the daemon starts" in str(failure.value)


@pytest.mark.parametrize("module", [oracle, pair, message, backlog, order, truth])
def test_the_oracle_uses_nothing_of_the_product(module):
    nodes = ast.walk(ast.parse(Path(module.__file__).read_text()))
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    assert imports and not [line for line in imports if "auditd" in line]
