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
# What splits a topic's words, and a pattern for the second of three.
SYNTAXES = {"mqtt": ("/", b"+/%b/#"), "nats": (".", b"*.%b.>"), "amqp": (".", b"#.%b.*")}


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
    # The sender numbers its messages, and its bodies "differ" or "repeat" when it counts again.
    sequence: str | None = None
    misses: float = 0.0  # a share of the sends, which the sender's PUB drops for the tap
    ordered: bool = False
    # For each point, the time from which its programs give ids.
    ids_from: dict[str, float] = field(default_factory=dict)
    max_rings: int | None = None  # that the forwarder reads at once
    alike_ids: bool = False  # all given ids have one short hash
    # What reloads change.
    patient: bool = False
    at_least_once: bool = False
    canonical: str = "bytes"
    max_named: int = 10_000

    @property
    def folds(self):
        return self.small_buffers or self.max_tracked < 1000

    @property
    def has_taps(self):
        return any(place.tapped for place in self.places.values())

    def befall(self, rng, kinds):
        """Add these misfortunes, at random times."""
        more = [(rng.uniform(0.2, TRAFFIC - 1), kind) for kind in kinds]
        self.misfortunes = sorted(self.misfortunes + more)

    def payload(self, topic, word):
        """It starts with its topic, for the oracle. A wildcard has to find that further on."""
        if self.syntax == "prefix":
            return f"{topic} {word}".encode()
        decoy = "x" if topic == "y" else "y"
        return SYNTAXES[self.syntax][0].join([f"{topic} {word} ", topic, decoy]).encode()

    def settings(self):
        points = {}
        for name, place in self.places.items():
            if place.audited:
                taps = tuple(f"{name}/{n}" for n in range(place.workers if place.tapped else 0))
                topics = place.topics
                if self.syntax != "prefix":
                    topics = tuple(SYNTAXES[self.syntax][1] % topic for topic in topics)
                points[name] = Point(place.after, taps, sources=place.workers, topics=topics)
        read = self.ids == "read" or self.has_taps or any(self.ids_from.values())
        flow = Flow(
            points,
            deadline=self.deadline,
            id=r"regex:^\w+ (\S+)" if read else None,
            sequence=r"regex:#(\d+)" if self.sequence else None,
            ordered=self.ordered,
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


def draw_plain(seed):
    """The scenario before `areas.py` adds to it."""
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
        scenario.befall(rng, kinds)
    return scenario
