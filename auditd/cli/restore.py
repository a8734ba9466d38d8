import contextlib
from pathlib import Path

import click

from auditd import config
from auditd.dates import iso
from auditd.errors import InputError
from auditd.state import backup
from auditd.text import printable

_GAP = "The time since the backup is a gap, until you acknowledge it."


@click.command("restore")
@click.option("--config", "file", type=Path, required=True, help="The daemon's settings file.")
@click.option("--user", metavar="NAME", help="The daemon's user.  [default: the state's owner]")
@click.option("--force", is_flag=True, help="Replace the state that a cluster has, for good.")
@click.argument("source", type=Path, metavar="BACKUP")
def command(file: Path, user: str | None, force: bool, source: Path) -> None:
    """Put a backup in the place of the state, which is kept aside.

    The daemon must be stopped. With the settings of a cluster, it loads the backup into NATS.
    """
    settings = config.load(file)
    if settings.cluster is not None:
        if user is not None:
            raise InputError("--user: a cluster has no files to own")
        return _into_cluster(settings, source, force)
    if settings.state_dir is None:
        raise InputError(f"{settings.where('state_dir')}: is not set, so there is no state folder")
    credentials = None
    with contextlib.suppress(InputError):  # on a new machine, the key files may come later
        credentials = settings.credentials()
    key = credentials.key if credentials else None
    done = backup.restore(source, settings.state_dir, key, user)
    lines = [f"Restored {settings.state_dir}{_as_of(done.stored_at)}, for user {done.owner}."]
    if done.replaced is not None:
        lines.append(f"The state from before is in {done.replaced}.")
    if done.rolled_back:
        lines.append(_GAP)
    click.echo("\n".join(map(printable, lines)))


def _as_of(unix: float | None) -> str:
    return "" if unix is None else f" as of {iso(unix)}"


def _into_cluster(settings: config.Settings, source: Path, force: bool) -> None:
    from auditd.cluster import commands

    assert settings.cluster is not None
    with backup.opened_backup(source, settings.cluster_credentials().key) as reader:
        commands.restore(settings, reader, replace=force)
        flows, when = len(reader.flow_names()), _as_of(reader.clock().unix)
    what = "1 flow" if flows == 1 else f"{flows:,} flows"
    click.echo(f"Restored {what} into cluster {settings.cluster.name}{when}.\n{_GAP}")
