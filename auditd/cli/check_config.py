from collections.abc import Iterator
from pathlib import Path

import click

from auditd import config
from auditd.config.cluster import shown
from auditd.text import as_text, printable


@click.command("check-config")
@click.argument("file", type=Path)
def command(file: Path) -> None:
    """Validate a settings file, and print it as understood."""
    settings = config.load(file)
    settings.check_files()
    if settings.cluster is not None:
        from auditd.state.jetstream.options import client_options

        client_options(settings)
    for line in _lines(settings):
        click.echo(printable(line))
    for warning in settings.warnings():
        click.echo(f"Warning: {printable(warning)}", err=True)


def _lines(settings: config.Settings) -> Iterator[str]:
    yield f"reports every {settings.interval:g}s"
    if settings.state_dir is not None:
        yield f"state in {settings.state_dir}, findings kept for {settings.retention / 86400:g}d"
    if (cluster := settings.cluster) is not None:
        servers = ", ".join(map(shown, cluster.nats))
        yield f"cluster {cluster.name} on {servers}, replicas {cluster.replicas}"
        yield f"findings kept for {settings.retention / 86400:g}d"
    if settings.http is not None:
        yield "http on {} port {}".format(*settings.http.listen)
    if settings.probes is not None:
        yield f"probes on {settings.probes.bind}, timeout {settings.probes.timeout:g}s"
    if settings.spool is not None:
        yield f"spool in {settings.spool}"
    for name, flow in settings.flows.items():
        yield f"flow {name}: " + ", ".join([f"deadline {flow.deadline:g}s", *_unusual(flow)])
        for point_name, point in flow.points.items():
            after = f" after {point.after}" if point.after else ""
            yield f"  {point_name}{after}: " + ", ".join(_point(point))


def _unusual(flow: config.Flow) -> Iterator[str]:
    usual = config.Flow({})
    for name in flow.__struct_fields__:
        if name not in ("points", "deadline") and (value := getattr(flow, name)) != getattr(
            usual, name
        ):
            yield name if value is True else f"{name} {value}"


def _point(point: config.Point) -> Iterator[str]:
    kind = point.socket.upper()
    yield from (f"{kind} tap connects to {endpoint}" for endpoint in point.connect)
    yield from (f"{kind} tap binds {endpoint}" for endpoint in point.bind)
    if not point.tapped:
        yield "probes"
    if point.sources > 1:
        yield f"{point.sources} sources"
    if point.capture:
        yield "capture"
    if point.topics:
        yield "topics " + " ".join(f'"{as_text(topic)}"' for topic in point.topics)
    if point.frames is not None:
        yield "frames " + ":".join("" if end is None else str(end) for end in point.frames)
    if point.queue != config.Point().queue:
        yield f"queue {point.queue}"
    if point.queue_bytes != config.Point().queue_bytes:
        yield f"queue_bytes {point.queue_bytes}"
    if point.curve_server is not None:
        yield f"CURVE to {point.curve_server} as {point.curve_key or 'a fresh key'}"
