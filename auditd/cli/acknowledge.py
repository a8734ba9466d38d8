from pathlib import Path

import click

from auditd import config
from auditd.cli.exits import Exit
from auditd.daemon import control
from auditd.errors import InputError
from auditd.text import printable


class _Unreachable(click.ClickException):
    exit_code = Exit.INCONCLUSIVE


@click.command("acknowledge")
@click.option("--config", "file", type=Path, required=True, help="The daemon's settings file.")
@click.option("--flow", help="Only this flow.")
def command(file: Path, flow: str | None) -> None:
    """Clear the running daemon's record after an incident.

    It resets overall, missing and unresolved. Totals and stored findings stay.
    """
    settings = config.load(file)
    try:
        reply = control.request(settings, flow)
    except (ConnectionRefusedError, FileNotFoundError):
        raise _Unreachable(printable(f"no daemon is running with {file} on this machine")) from None
    except OSError as error:
        raise _Unreachable(f"the daemon did not confirm: {error.strerror or error}") from None
    if reply.error is not None:
        raise InputError(reply.error)
    what = printable(reply.flows[0]) if len(reply.flows) == 1 else f"{len(reply.flows):,} flows"
    click.echo(f"Acknowledged {what}. Totals and stored findings stay.")
