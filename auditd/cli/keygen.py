from pathlib import Path

import click

from auditd.protocol import keyfile


@click.command("keygen")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def command(folder: Path) -> None:
    """Write daemon.key and probe.key into DIR.

    Existing files are never overwritten.
    """
    daemon, probe = keyfile.generate(folder)
    click.echo(f"{daemon}\tfor the daemon: `key` under [probes]")
    click.echo(f"{probe}\tfor every application: Probe(..., key=...)")
