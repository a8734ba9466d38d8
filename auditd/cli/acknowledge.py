from pathlib import Path

import click

from auditd import config
from auditd.daemon import control
from auditd.errors import InputError, Unreachable
from auditd.text import printable


@click.command("acknowledge")
@click.option("--config", "file", type=Path, required=True, help="The daemon's settings file.")
@click.option("--flow", help="Only this flow.")
def command(file: Path, flow: str | None) -> None:
    """Clear the running daemon's record after an incident.

    It resets overall, missing and unresolved. Totals and stored findings stay.
    """
    settings = config.load(file)
    if settings.cluster is not None:
        from auditd.cluster import commands

        flows = commands.acknowledge(settings, flow)
    else:
        flows = _ask_daemon(settings, flow)
    what = printable(flows[0]) if len(flows) == 1 else f"{len(flows):,} flows"
    click.echo(f"Acknowledged {what}. Totals and stored findings stay.")


def _ask_daemon(settings: config.Settings, flow: str | None) -> list[str]:
    try:
        reply = control.request(settings, flow)
    except (ConnectionRefusedError, FileNotFoundError):
        raise Unreachable(f"no daemon is running with {settings.file} on this machine") from None
    except OSError as error:
        raise Unreachable(f"the daemon did not confirm: {error.strerror or error}") from None
    if reply.error is not None:
        raise InputError(reply.error)
    return reply.flows
