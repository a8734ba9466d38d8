from pathlib import Path

import click

from auditd import config
from auditd.errors import InputError
from auditd.state import backup
from auditd.text import printable


@click.command("backup")
@click.option("--config", "file", type=Path, required=True, help="The daemon's settings file.")
@click.option("--force", is_flag=True, help="Replace BACKUP if it exists.")
@click.argument("target", type=Path, metavar="BACKUP")
def command(file: Path, force: bool, target: Path) -> None:
    """Copy the state to one private file.

    The daemon may be running. The copy holds the key.
    """
    settings = config.load(file)
    if settings.cluster is not None:
        mend = "back up its streams with NATS's own tools"
        raise InputError(f"{settings.where('cluster')}: its state is in NATS; {mend}")
    if settings.state_dir is None:
        raise InputError(f"{settings.where('state_dir')}: is not set, so there is no state to copy")
    backup.back_up(settings.state_dir, target, replace=force)
    size = target.stat().st_size / 1e6
    click.echo(printable(f"Wrote and checked {target}, {size:,.1f} MB. It holds the key."))
