"""From TOML to settings, with errors that name the file, the key and the mend."""

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

from auditd.config import cluster, values
from auditd.config.model import ORIGIN, Cluster, Flow, Http, Point, Probes, Settings, locate
from auditd.errors import InputError
from auditd.protocol import topics
from auditd.protocol.ids import id_reader, number_reader
from auditd.text import read_text

# Names become metric labels, and each point costs sockets and a report an interval.
MAX_NAME = 64
MAX_FLOWS = 1000
MAX_POINTS = 32

KeyPath = tuple[str, ...]
Parser = Callable[[Any], object]


def load(file: Path) -> Settings:
    try:
        document = tomllib.loads(read_text(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{file}: is not valid TOML: {error}. Text needs straight quotes, as in "
            f"deadline = \"10s\", and backslashes need single ones, as in id = 'regex:\\d+'"
        ) from None
    return parse(document, file)


def parse(document: Mapping[str, object], file: Path | None = None) -> Settings:
    """Settings from a parsed file, or from flags arranged like one."""
    return _Reader(file).settings(document)


def _id(value: object) -> str:
    spec = values.text(value)
    id_reader(spec)
    return spec


def _sequence(value: object) -> str:
    spec = values.text(value)
    number_reader(spec)
    return spec


def _place(endpoint: str) -> str:
    for alias in ("localhost", "0.0.0.0", "*"):
        endpoint = endpoint.replace(f"tcp://{alias}:", "tcp://127.0.0.1:")
    return endpoint


class _Reader:
    def __init__(self, file: Path | None) -> None:
        self.file = file
        self.folder = (file.parent if file else Path()).absolute()
        self.bound: dict[str, KeyPath] = {}

    def fail(self, key: KeyPath, problem: str) -> NoReturn:
        raise InputError(f"{locate(self.file, key)}: {problem}")

    def table(
        self, key: KeyPath, given: object, parsers: Mapping[str, Parser], needs: KeyPath = ()
    ) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            self.fail(key, f"expected a table, written [{'.'.join(key)}]")
        parsed = {}
        for name, value in given.items():
            if name not in parsers:
                self.fail((*key, name), f"unknown key; {values.suggestion(name, parsers)}")
            try:
                parsed[name] = parsers[name](value)
            except InputError:
                raise
            except ValueError as error:
                self.fail((*key, name), str(error))
        for name in needs:
            if name not in parsed:
                self.fail((*key, name), "is missing; add it")
        return parsed

    def named(
        self, key: KeyPath, given: object, read: Callable[[KeyPath, object], object], most: int
    ) -> dict[str, Any]:
        if not isinstance(given, Mapping) or not 0 < len(given) <= most:
            self.fail(key, f"expected 1 to {most} tables, each written [{'.'.join(key)}.NAME]")
        for name in given:
            if not (0 < len(name) <= MAX_NAME and name.isprintable()):
                self.fail((*key, name), f"a name has 1 to {MAX_NAME} printable characters")
        return {name: read((*key, name), value) for name, value in given.items()}

    def path(self, value: object) -> Path:
        return self.folder / values.text(value)

    def endpoints(self, key: KeyPath, value: object, *, bind: bool) -> tuple[str, ...]:
        found = [values.endpoint(e, bind=bind, folder=self.folder) for e in values.texts(value)]
        for endpoint in found:
            if found.count(endpoint) > 1:
                raise ValueError(f"{endpoint} is listed twice, so all would count twice; drop one")
            if bind and not endpoint.endswith(":0"):
                other = self.bound.setdefault(endpoint, key)
                if other != key:
                    raise ValueError(f"{endpoint} is also bound by {'.'.join(other)}; use another")
        return tuple(found)

    def settings(self, document: Mapping[str, object]) -> Settings:
        parsers: dict[str, Parser] = {
            "interval": values.duration,
            "state_dir": self.path,
            "spool": self.path,
            "retention": values.duration,
            "http": self.http,
            "probes": self.probes,
            "cluster": self.cluster,
            "flows": lambda given: self.named(("flows",), given, self.flow, MAX_FLOWS),
        }
        settings = Settings(**self.table((), document, parsers, ("flows",)), file=self.file)
        for key, problem in cluster.conflicts(settings):
            self.fail(key, problem)
        for flow_name, flow in settings.flows.items():
            for name, point in flow.points.items():
                if not point.tapped and settings.probes is None and settings.spool is None:
                    self.fail(
                        ("flows", flow_name, "points", name),
                        "has no tap; add connect or bind, or else spool or a [probes] table",
                    )
        return settings

    def http(self, given: object) -> Http:
        return Http(**self.table(("http",), given, {"listen": values.host_port}, ("listen",)))

    def probes(self, given: object) -> Probes:
        parsers: dict[str, Parser] = {
            "bind": lambda value: self.endpoints(("probes",), values.text(value), bind=True)[0],
            "key": self.path,
            "timeout": values.duration,
        }
        return Probes(**self.table(("probes",), given, parsers, ("bind", "key")))

    def cluster(self, given: object) -> Cluster:
        parsers: dict[str, Parser] = {
            "nats": cluster.servers,
            "name": cluster.name,
            "replicas": values.whole(1, cluster.MAX_REPLICAS),
            "user": values.text,
            "inbox_prefix": cluster.subject,
            **dict.fromkeys(("password", "token"), cluster.secret),
            **dict.fromkeys(cluster.FILES, self.path),
        }
        return Cluster(**self.table(("cluster",), given, parsers, ("nats",)))

    def flow(self, key: KeyPath, given: object) -> Flow:
        parsers: dict[str, Parser] = {
            "points": lambda given: self.named((*key, "points"), given, self.point, MAX_POINTS),
            "deadline": values.duration,
            "id": _id,
            "sequence": _sequence,
            "preview": values.whole(0, 1024),
            "max_named": values.whole(0, 10_000),
            "max_tracked": values.whole(1, 100_000_000),
            "max_message": values.size,
            "duplicates": values.choice("fault", "allow"),
            "ordered": values.flag,
            "canonical": values.choice("bytes", "json"),
            "windowed": values.flag,
            "delivery": values.choice("exactly-once", "at-least-once"),
            "patience": values.duration,
            "topic_syntax": values.choice(*topics.SYNTAXES),
        }
        fields = self.table(key, given, parsers, ("points",))
        repeats = fields.get("delivery") == "at-least-once"
        if repeats and fields.setdefault("duplicates", "allow") != "allow":
            self.fail(
                (*key, "duplicates"), "at-least-once delivery allows them; drop one of the two"
            )
        flow = Flow(**fields)
        if (
            durable := "delivery" if repeats else "patience" if flow.patience else None
        ) is not None:
            if flow.windowed:
                self.fail((*key, durable), "needs each message, which windows lack; drop windowed")
            if flow.ordered:
                self.fail((*key, durable), "order is not checked in a durable queue; drop ordered")
        if ORIGIN not in flow.points or len(flow.points) < 2:
            self.fail((*key, "points"), f'needs a point named "{ORIGIN}" and at least one more')
        if flow.ordered and flow.windowed:
            self.fail((*key, "ordered"), "windows keep no order; drop ordered or windowed")
        for name in flow.points:
            self.check_point((*key, "points", name), flow, name)
        return flow

    def point(self, key: KeyPath, given: object) -> Point:
        parsers: dict[str, Parser] = {
            "after": values.text,
            "connect": lambda value: self.endpoints(key, value, bind=False),
            "bind": lambda value: self.endpoints(key, value, bind=True),
            "socket": values.choice("sub", "pull"),
            "sources": values.whole(1, 10_000),
            "capture": values.flag,
            "topics": lambda value: tuple(sorted({t.encode() for t in values.texts(value)})),
            "frames": values.frame_slice,
            "queue": values.whole(1, 100_000_000),
            "queue_bytes": values.size,
            "curve_server": self.path,
            "curve_key": self.path,
        }
        fields = self.table(key, given, parsers)
        if key[-1] != ORIGIN:
            fields.setdefault("after", ORIGIN)
        elif "after" in fields:
            self.fail((*key, "after"), f'"{ORIGIN}" is the origin; remove this key')
        point = Point(**fields)
        for name in ("capture", "curve_server"):
            if getattr(point, name) and not point.tapped:
                self.fail((*key, name), "applies to a tap; add connect or bind")
        if point.curve_key and not point.curve_server:
            self.fail((*key, "curve_key"), "needs curve_server, the publisher's certificate")
        if point.connect and not point.bind and point.sources > len(point.connect):
            self.fail((*key, "sources"), "is more than connect lists; lower it, or add endpoints")
        return point

    def check_point(self, key: KeyPath, flow: Flow, name: str) -> None:
        point = flow.points[name]
        try:
            for topic in point.topics:
                topics.check(flow.topic_syntax, topic)
        except ValueError as error:
            self.fail((*key, "topics"), str(error))
        if flow.windowed and point.tapped:
            self.fail(key, "a windowed flow is fed by probes alone; remove connect and bind")
        if flow.ordered and max(point.sources, len(point.connect + point.bind)) > 1:
            self.fail(key, "an ordered flow has one source a point; split the flow")
        if point.after is None:
            return
        if point.after not in flow.points:
            hint = values.suggestion(point.after, flow.points.keys() - {name})
            self.fail((*key, "after"), f'there is no point "{point.after}"; {hint}')
        step: str | None = name
        for _ in flow.points:
            step = flow.points[step].after if step in flow.points else None
        if step is not None:
            self.fail((*key, "after"), f'leads in a circle; it must lead back to "{ORIGIN}"')
        before = flow.points[point.after]
        taken = {_place(endpoint) for endpoint in before.connect + before.bind}
        for endpoint in point.connect + point.bind:
            if _place(endpoint) in taken and not endpoint.endswith(":0"):
                self.fail(
                    key,
                    f'{endpoint} is also the tap of "{point.after}", and a stream always matches '
                    "itself; tap what the receiver got",
                )
