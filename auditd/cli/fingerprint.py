import click

from auditd.cli.compare import (
    check_stdin,
    encoding_option,
    format_option,
    progress_bar,
    sources,
    warn,
)
from auditd.files.runner import Runner
from auditd.files.source import Format
from auditd.files.summary import Order, summarize
from auditd.files.tokens import Token, key_from, seed_for
from auditd.protocol.keyfile import read_key


@click.command("fingerprint")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@format_option
@click.option("--ordered", is_flag=True, help="Make the order count too.")
@encoding_option
@click.option(
    "--key", metavar="FILE", help="A key from keygen. Tokens to be merged must share one."
)
def command(
    files: tuple[str, ...], format: Format, ordered: bool, encoding: str | None, key: str | None
) -> None:
    """Print one token for all the records of the files.

    Keep it secret, and check a copy against it with `verify`. Reads gzip, and - is standard input.
    """
    check_stdin(files)
    seed = seed_for(None if key is None else read_key(key))
    with progress_bar() as progress:
        order: Order = "same" if ordered else "any"
        summary = summarize(
            key_from(seed), sources(files, format, encoding), order, Runner(progress)
        )
    if summary.warning:
        warn(summary.warning)
    click.echo(Token(seed, format, ordered, summary).write())
