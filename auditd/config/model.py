"""The settings, once understood. docs/settings.md explains each."""

from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct

from auditd.errors import InputError
from auditd.protocol.certificates import CurveKeys, new_secret, read_certificate
from auditd.protocol.keyfile import Credentials, read_credentials
from auditd.protocol.rules import Rules
from auditd.protocol.topics import looks_like_pattern

ORIGIN = "sent"
TIMEOUT = 30.0


class Point(Struct, frozen=True):
    after: str | None = None
    connect: tuple[str, ...] = ()
    bind: tuple[str, ...] = ()
    socket: str = "sub"
    sources: int = 1
    capture: bool = False
    topics: tuple[bytes, ...] = ()
    frames: tuple[int | None, int | None] | None = None
    # A quarter of a second at the daemon's top speed, and 45 MB of small messages.
    queue: int = 150_000
    # Above what `queue` small messages take, so that it only bears on larger ones.
    queue_bytes: int = 64 << 20
    curve_server: Path | None = None
    curve_key: Path | None = None

    @property
    def tapped(self) -> bool:
        return bool(self.connect or self.bind)


class Flow(Struct, frozen=True):
    points: dict[str, Point]
    deadline: float = 10.0
    id: str | None = None
    preview: int = 0
    max_named: int = 20
    max_tracked: int = 1_000_000
    max_message: int = 64 << 20
    duplicates: str = "fault"
    ordered: bool = False
    canonical: str = "bytes"
    windowed: bool = False
    sequence: str | None = None
    delivery: str = "exactly-once"
    patience: float = 0.0
    topic_syntax: str = "prefix"

    @property
    def at_least_once(self) -> bool:
        return self.delivery == "at-least-once"

    @property
    def max_lag(self) -> float:
        """The most that the verdicts may be behind, for a report to say `match`."""
        return 2 * self.deadline + 3

    @property
    def beat(self) -> float:
        """How often probes must speak, for their horizon to keep up with the deadline."""
        return min(1.0, max(0.1, self.deadline / 2))

    @property
    def usual_wait(self) -> float:
        """How long evidence takes to come in while nothing is wrong."""
        return self.beat + 0.5

    def followers(self, name: str) -> list[str]:
        """The points that are compared with this one."""
        return [other for other, point in self.points.items() if point.after == name]

    def evidence(self, name: str) -> str:
        """The weakest kind of evidence that a point's findings rest on."""
        pair = self.points[name], self.points[self.points[name].after or name]
        return "window" if self.windowed else "tap" if any(p.tapped for p in pair) else "probe"

    def _follows_numbers(self, name: str) -> bool:
        """Whether a point is compared with a tap that may miss messages, but knows of them."""
        return self.points[name].after == ORIGIN and self.points[ORIGIN].tapped

    def rules(self, name: str) -> Rules:
        """How messages are read at a point."""
        filters = {self.points[other].topics for other in self.followers(name)} - {()}
        picks = filters or self.points[ORIGIN].topics
        return Rules(
            frames=self.points[name].frames,
            topics=self.points[ORIGIN].topics,
            filters=tuple(sorted(filters)),
            canonical=self.canonical,
            windowed=self.windowed,
            sequence=self.sequence if self._follows_numbers(name) else None,
            syntax=self.topic_syntax if picks else "prefix",
        ).with_id(self.id)


class Http(Struct, frozen=True):
    listen: tuple[str, int]


class Probes(Struct, frozen=True):
    bind: str
    key: Path
    timeout: float = TIMEOUT


# The settings of a cluster that each choose a way to sign in to NATS.
SIGN_INS = ("user", "token", "token_file", "credentials", "nkey")


class Cluster(Struct, frozen=True):
    nats: tuple[str, ...]
    name: str = "audit"
    replicas: int = 3
    key: Path | None = None  # where there is no probes.key
    user: str | None = None
    password: str | None = None
    password_file: Path | None = None
    token: str | None = None
    token_file: Path | None = None
    credentials: Path | None = None
    nkey: Path | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    inbox_prefix: str = "_INBOX"

    @property
    def signs_in(self) -> bool:
        """Whether a setting says how, which then overrules any password in an address."""
        return any(getattr(self, way) is not None for way in SIGN_INS)

    def __repr__(self) -> str:
        return f"<Cluster {self.name}>"


class Settings(Struct, frozen=True):
    flows: dict[str, Flow]
    interval: float = 5.0
    state_dir: Path | None = None
    retention: float = 30 * 86400.0
    http: Http | None = None
    probes: Probes | None = None
    # The file that these came from, or None for flags.
    file: Path | None = None
    spool: Path | None = None
    cluster: Cluster | None = None

    @property
    def timeout(self) -> float:
        """How long a probe may be silent."""
        return self.probes.timeout if self.probes else TIMEOUT

    def where(self, *key: str) -> str:
        """A setting as its user wrote it, for the start of an error message."""
        return locate(self.file, key)

    def warnings(self) -> Iterator[str]:
        """What is allowed, but is unlikely to be meant."""
        for flow_name, flow in self.flows.items():
            for name, point in flow.points.items() if self.cluster else ():
                if any(endpoint.startswith("ipc:") for endpoint in point.connect):
                    yield (
                        f"{self.where('flows', flow_name, 'points', name, 'connect')}: an ipc "
                        "endpoint is blind whenever the flow is on another machine; use tcp"
                    )
            for name, point in flow.points.items() if flow.topic_syntax == "prefix" else ():
                if topic := next(filter(looks_like_pattern, point.topics), None):
                    yield (
                        f"{self.where('flows', flow_name, 'points', name, 'topics')}: "
                        f'"{topic.decode()}" looks like a wildcard, but is taken as a prefix; '
                        'set topic_syntax to "mqtt", "nats" or "amqp"'
                    )

    def places(self) -> list[tuple[str, str]]:
        """Each flow and point that has reports."""
        return [(f, p) for f, flow in self.flows.items() for p in flow.points if p != ORIGIN]

    def check_files(self) -> None:
        """Raises InputError if a key file that they name cannot be used."""
        self.cluster_credentials() if self.cluster else self.credentials()
        for name, flow in self.flows.items():
            for point in flow.points:
                self.curve_keys(name, point)

    def credentials(self) -> Credentials | None:
        """The daemon's key file, if there are probes."""
        try:
            return read_credentials(self.probes.key, "daemon") if self.probes else None
        except InputError as error:
            raise InputError(f"{self.where('probes', 'key')}: {error}") from None

    def cluster_credentials(self) -> Credentials:
        """The key file that a cluster's daemons share."""
        if (credentials := self.credentials()) is not None:
            return credentials
        assert self.cluster is not None and self.cluster.key is not None
        try:
            return read_credentials(self.cluster.key, "daemon")
        except InputError as error:
            raise InputError(f"{self.where('cluster', 'key')}: {error}") from None

    def curve_keys(self, flow: str, name: str) -> CurveKeys | None:
        """The keys of a point's taps. Without `curve_key`, each call makes a new one."""
        point, setting = self.flows[flow].points[name], "curve_server"
        if point.curve_server is None:
            return None
        try:
            server, setting = read_certificate(point.curve_server, "public"), "curve_key"
            own = read_certificate(point.curve_key, "secret") if point.curve_key else new_secret()
        except InputError as error:
            where = self.where("flows", flow, "points", name, setting)
            raise InputError(f"{where}: {error}") from None
        return CurveKeys(server, own)


def locate(file: Path | None, key: tuple[str, ...]) -> str:
    if file is not None:
        return f"{file}: {'.'.join(key)}" if key else str(file)
    return f"--{key[0] if len(key) < 3 else key[3] if key[2] == 'points' else key[2]}"
