"""A deployment and its misfortunes, drawn from a seed."""

import random
from dataclasses import dataclass, field

from auditd.config import Flow, Point, Probes, Settings

# Traffic runs until then, and misfortunes begin before then.
TRAFFIC = 12.0
INTERVAL = 0.5
MISFORTUNES = {
    "kill daemon": 4,
    "pause daemon": 2,
    "stutter daemon": 1,
    "restore backup": 1,
    "lose state": 1,
    "reload": 1,
    "add point": 2,
    "change rules": 0.5,
    "acknowledge": 0.5,
    "kill worker": 3,
    "replace worker": 2,
    "pause worker": 2,
    "cut link": 4,
    "slow link": 1,
    "late joiner": 3,
    "outage of the bus": 2,
}
OF_SPOOLS = {"kill agent": 4, "pause agent": 1, "kill worker": 4, "damage ring": 1}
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
# Only some seeds have each of these, and the command has a flag to run only those.
AREAS = {
    "queues": "queues, discards or wildcards",
}
# What splits a topic's words, and a pattern for the second of three.
_SYNTAXES = {"mqtt": ("/", b"+/%b/#"), "nats": (".", b"*.%b.>"), "amqp": (".", b"#.%b.*")}


@dataclass
class Place:
    """A point, as it is deployed."""

    after: str | None
    tapped: bool
    workers: int
    topics: tuple[bytes, ...] = ()
    audited: bool = True  # or else it waits for a reload


@dataclass
class Scenario:
    seed: int
    deadline: float
    timeout: float
    windowed: bool
    stored: bool
    # "read" by the flow's setting; "given" by applications; or "distinct" for each heartbeat too.
    ids: str
    allow_duplicates: bool
    small_buffers: bool
    max_tracked: int
    rate: float
    heartbeat: float | None  # its period
    retractions: float  # a share of the sends
    faults: float  # a share of the messages on each hop
    duration: float | None  # of the daemon's last run
    places: dict[str, Place] = field(default_factory=dict)
    misfortunes: list[tuple[float, str]] = field(default_factory=list)
    spooled: bool = False  # its probes write rings, which one agent forwards
    areas: set[str] = field(default_factory=set)  # of AREAS
    # These are the features of docs/queues.md.
    durable: bool = False  # each point reads from a queue
    patience: float = 0.0  # while the flow is `patient`
    old_backlog: int = 0  # messages that were queued before there was any probe
    retries: float = 0.0  # a share of the sends
    discards: float = 0.0  # a share of the messages at each point
    syntax: str = "prefix"
    # What reloads change.
    patient: bool = False
    at_least_once: bool = False
    canonical: str = "bytes"
    max_named: int = 10_000

    @property
    def folds(self):
        return self.small_buffers or self.max_tracked < 1000

    def payload(self, topic, word):
        """It starts with its topic, for the oracle. A wildcard has to find that further on."""
        if self.syntax == "prefix":
            return f"{topic} {word}".encode()
        decoy = "x" if topic == "y" else "y"
        return _SYNTAXES[self.syntax][0].join([f"{topic} {word} ", topic, decoy]).encode()

    def settings(self):
        points = {}
        for name, place in self.places.items():
            if place.audited:
                taps = tuple(f"{name}/{n}" for n in range(place.workers if place.tapped else 0))
                topics = place.topics
                if self.syntax != "prefix":
                    topics = tuple(_SYNTAXES[self.syntax][1] % topic for topic in topics)
                points[name] = Point(place.after, taps, sources=place.workers, topics=topics)
        read = self.ids == "read" or any(place.tapped for place in self.places.values())
        flow = Flow(
            points,
            deadline=self.deadline,
            id=r"regex:^\w+ (\S+)" if read else None,
            max_named=self.max_named,
            max_tracked=self.max_tracked,
            duplicates="allow" if self.allow_duplicates or self.at_least_once else "fault",
            canonical=self.canonical,
            windowed=self.windowed,
            delivery="at-least-once" if self.at_least_once else "exactly-once",
            patience=self.patience if self.patient else 0.0,
            topic_syntax=self.syntax,
        )
        return Settings({"f": flow}, INTERVAL, probes=Probes("", None, self.timeout))


def draw(seed):
    rng = random.Random(f"scenario {seed}")

    def chance(share):
        return rng.random() < share

    evidence = rng.choices(["probes", "windows", "taps", "mixed"], [4, 2, 2, 2])[0]
    overloaded = chance(0.08)
    scenario = Scenario(
        seed,
        deadline=rng.choice([0.5, 1.0, 1.0, 2.0]),
        timeout=rng.choice([2.0, 3.0, 5.0, 7.0]),
        windowed=evidence == "windows",
        stored=chance(0.85),
        ids=rng.choice(["read", "given", *["distinct"] * (evidence == "probes")]),
        allow_duplicates=not overloaded and chance(0.4 if evidence == "windows" else 0.15),
        small_buffers=evidence != "taps" and chance(0.15),
        max_tracked=40 if overloaded else 1_000_000,
        rate=rng.choice([2, 6, 12]),
        heartbeat=rng.choice([None, None, 0.15, 0.4, 2.5]),
        retractions=rng.choice([0, 0, 0.08]),
        faults=rng.choice([0, 0, 0.03, 0.1]),
        duration=rng.uniform(2, 8) if chance(0.15) else None,
    )

    def place(after, **options):
        tapped = evidence == "taps" or (evidence == "mixed" and chance(0.5))
        return Place(after, tapped, rng.choice([1, 1, 2]), **options)

    scenario.places = {
        "sent": place(None),
        "a": place("sent", topics=rng.choice([(), (), (b"y",)])),
    }
    count = rng.choice([0, 1, 1, 2, 2, 3, 4])
    kinds = rng.choices(list(MISFORTUNES), list(MISFORTUNES.values()), k=count)
    scenario.misfortunes = sorted((rng.uniform(0.2, TRAFFIC - 1), kind) for kind in kinds)
    if "add point" in kinds or chance(0.25):
        after, topics = rng.choice(["sent", "a"]), rng.choice([(), (b"x",)])
        scenario.places["b"] = place(after, topics=topics, audited="add point" not in kinds)
    if evidence != "taps" and chance(0.35):
        scenario.spooled = True
        kinds = rng.choices(list(OF_SPOOLS), list(OF_SPOOLS.values()), k=rng.choice([0, 1, 2, 3]))
        more = [(rng.uniform(0.2, TRAFFIC - 1), kind) for kind in kinds]
        scenario.misfortunes = sorted(scenario.misfortunes + more)
    # A stream of its own leaves the other seeds as they are.
    if (rng := random.Random(f"queues {seed}")).random() < 0.35:
        _add_queues(scenario, rng)
    return scenario


def _add_queues(scenario, rng):
    scenario.areas.add("queues")
    scenario.syntax = rng.choice(["prefix", *_SYNTAXES])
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
    more = [(rng.uniform(0.2, TRAFFIC - 1), kind) for kind in kinds]
    scenario.misfortunes = sorted(scenario.misfortunes + more)
