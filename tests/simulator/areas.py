"""Features that only some seeds have, each with misfortunes of its own.

Each area is drawn from a random stream of its own. So a seed that does not get a new area runs as
it did before that area was added.
"""

import random
from collections.abc import Callable
from typing import NamedTuple

from tests.simulator.scenario import SYNTAXES, TRAFFIC, draw_plain

OF_QUEUES = {
    "stall consumer": 4,
    "lag consumer": 3,
    "trim backlog": 4,
    "replay": 2,
    "pause consumer": 1,
    "replace consumer": 1,
    "kill consumer": 1,
    "cut sender": 1.5,
    "switch patience": 0.7,
    "switch delivery": 0.7,
}


def _add_queues(scenario, rng):
    scenario.syntax = rng.choice(["prefix", *SYNTAXES])
    scenario.durable = not scenario.windowed and rng.random() < 0.85
    scenario.discards = rng.choice([0, 0, 0.1]) if scenario.durable else rng.choice([0.03, 0.15])
    if not scenario.durable:
        return
    scenario.patience = rng.choice([3.0, 6.0, 600.0, 600.0])
    scenario.patient, scenario.at_least_once = rng.choice(
        [(True, False), (True, False), (True, True), (True, True), (False, True)]
    )
    scenario.retries = rng.choice([0, 0.05, 0.2]) * scenario.at_least_once
    scenario.old_backlog = rng.choice([0, 0, 0, 5]) * scenario.patient
    if rng.random() < 0.1 and not scenario.allow_duplicates:
        scenario.max_tracked = 40
    kinds = rng.choices(list(OF_QUEUES), list(OF_QUEUES.values()), k=rng.choice([1, 2, 2, 3, 4]))
    kinds = [
        kind for at, kind in enumerate(kinds) if "switch" not in kind or kind not in kinds[:at]
    ]
    if "switch patience" in kinds:
        scenario.patient, scenario.old_backlog = rng.random() < 0.5, 0
    scenario.befall(rng, kinds)


def _add_sequence(scenario, rng):
    scenario.sequence = rng.choice(["differ", "repeat"])
    scenario.misses = rng.choice([0, 0.03, 0.1, 0.1])
    scenario.syntax = "prefix"  # as the first word of a payload is then its topic
    kinds = ["count again", "restart sender", "drop a burst"]
    scenario.befall(rng, rng.choices(kinds, k=rng.choice([0, 1, 1, 2])))


def _add_order(scenario, rng):
    scenario.ordered = True
    scenario.faults = rng.choice([0, 0.03, 0.1])
    for place in scenario.places.values():
        place.workers = 1
    if not scenario.places["sent"].tapped:
        kinds = ["second sender", "restart sender", "senders in turn", "senders in turn"]
        scenario.befall(rng, rng.choices(kinds, k=rng.choice([0, 1, 1])))


def _add_late_ids(scenario, rng):
    scenario.ids, scenario.heartbeat = "distinct", rng.choice([0.15, 0.4])
    scenario.faults = rng.choice([0, 0.03, 0.1, 0.1])
    scenario.ids_from = {point: rng.choice([0, rng.uniform(1, 7)]) for point in scenario.places}
    # Even a program that always gives ids gives its first one late, if nothing reaches it.
    if not any(scenario.ids_from.values()) or rng.random() < 0.2:
        scenario.misfortunes.insert(0, (0.0, "hold back the first messages"))


def _add_crowd(scenario, rng):
    scenario.max_rings = sum(place.workers for place in scenario.places.values())
    scenario.befall(rng, ["crowd", *["short jobs"] * rng.choice([0, 1, 2])])


def _add_alike_ids(scenario, rng):
    scenario.alike_ids, scenario.ids = True, "distinct"
    scenario.heartbeat, scenario.faults = rng.choice([0.15, 0.4]), rng.choice([0.03, 0.1])


def _add_vanishing(scenario, rng):
    if scenario.spooled and rng.random() < 0.8:
        time = rng.uniform(2, TRAFFIC - 1)
        scenario.misfortunes.append((time, "delete spool"))
        if rng.random() < 0.7:
            scenario.misfortunes.append((time - 1, "stop the programs"))
        scenario.befall(rng, ["lose commits"] * (rng.random() < 0.2))
    else:
        scenario.befall(rng, ["lose commits"] * rng.choice([1, 1, 2]))


class Area(NamedTuple):
    words: str
    add: Callable
    share: float  # of the scenarios that it fits
    fits: Callable = lambda scenario: True


AREAS = {
    "queues": Area("queues, discards or wildcards", _add_queues, 0.35),
    "sequence": Area(
        "a sender that numbers its messages",
        _add_sequence,
        0.5,
        lambda scenario: scenario.places["sent"].tapped and not scenario.durable,
    ),
    "ordered": Area(
        "a flow whose order is checked",
        _add_order,
        0.2,
        lambda scenario: not (scenario.windowed or scenario.durable),
    ),
    "late-ids": Area(
        "ids that are first given late",
        _add_late_ids,
        0.25,
        lambda scenario: not (scenario.windowed or scenario.has_taps),
    ),
    "crowded": Area(
        "more rings than the forwarder reads at once",
        _add_crowd,
        0.3,
        lambda scenario: scenario.spooled and not scenario.has_taps,
    ),
    "alike-ids": Area(
        "given ids that have one short hash",
        _add_alike_ids,
        0.1,
        lambda scenario: not (scenario.windowed or scenario.has_taps or scenario.ids_from),
    ),
    "vanishing": Area(
        "a state that loses commits, or a spool that is deleted",
        _add_vanishing,
        0.1,
        lambda scenario: scenario.stored,
    ),
}


def draw(seed, areas=AREAS):
    """A seed's scenario, with those of these areas that fall to it."""
    scenario = draw_plain(seed)
    for name, area in AREAS.items():
        rng = random.Random(f"{name} {seed}")
        if name in areas and rng.random() < area.share and area.fits(scenario):
            scenario.areas.add(name)
            area.add(scenario, rng)
    return scenario
