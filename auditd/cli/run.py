import sys
from pathlib import Path
from typing import Any

import click

from auditd import config
from auditd.cli.exits import exit_code
from auditd.config import values
from auditd.errors import InputError

_FLOW_FLAGS = ("deadline", "id", "preview")


@click.command("run")
@click.option("--config", "file", type=Path, help="A TOML file of flows.")
@click.option("--sent", multiple=True, metavar="EP", help="A PUB with what was sent. Repeats.")
@click.option("--received", multiple=True, metavar="EP", help="A PUB with what arrived. Repeats.")
@click.option("--interval", metavar="TIME", help="Time between reports.  [default: 5s]")
@click.option("--deadline", metavar="TIME", help="How long a message may take.  [default: 10s]")
@click.option("--id", metavar="SPEC", help="Names messages: json:a.b, frame:1 or regex:id=(\\d+).")
@click.option("--preview", metavar="BYTES", help="Bytes of payload to show in findings.")
@click.option("--http", metavar="HOST:PORT", help="Serve metrics and the status page here.")
@click.option("--duration", metavar="TIME", help="Audit for this long, and exit with the verdict.")
@click.option(
    "--log-format",
    type=click.Choice(["json", "console"], case_sensitive=False),
    help="[default: console on a terminal, or else json]",
)
def command(file: Path | None, duration: str | None, log_format: str | None, **flags: Any) -> None:
    """Audit live traffic, by flags or from a settings file."""
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    if file is not None and given:
        raise InputError(f"--{next(iter(given))} does not go with --config; set it in {file}")
    settings = config.load(file) if file is not None else _from_flags(given)
    try:
        seconds = None if duration is None else values.duration(duration)
    except ValueError as error:
        raise InputError(f"--duration: {error}") from None
    if sys.stdout is None:
        raise InputError("standard output is closed, so there is nowhere to report")

    log_format = log_format or ("console" if sys.stdout.isatty() else "json")
    if settings.cluster is not None:
        if seconds is not None:
            mend = "run `bus-auditd status --overall` for the cluster's"
            raise InputError(f"--duration: one daemon of a cluster has no verdict; {mend}")
        from auditd.cluster import service as clustered

        return clustered.run(settings, log_format)

    from auditd.daemon import service

    overall = service.run(settings, seconds, log_format)
    sys.exit(0 if overall is None else exit_code(overall))


def _from_flags(given: dict[str, Any]) -> config.Settings:
    if "sent" not in given or "received" not in given:
        raise InputError("give both --sent and --received, or --config FILE")
    flow = {name: given[name] for name in _FLOW_FLAGS if name in given}
    flow["points"] = {name: {"connect": given[name]} for name in ("sent", "received")}
    document: dict[str, object] = {"flows": {"default": flow}}
    if "interval" in given:
        document["interval"] = given["interval"]
    if "http" in given:
        document["http"] = {"listen": given["http"]}
    return config.parse(document)
