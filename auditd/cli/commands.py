"""The subcommands. Each is the ``command`` of the module with its name."""

import contextlib
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import click

from auditd import __version__
from auditd.cli import streams
from auditd.cli.exits import Exit
from auditd.errors import InputError, Unreachable
from auditd.fingerprint import kernel_name
from auditd.text import printable

_COMMANDS = (
    "run",
    "watch",
    "exec",
    "agent",
    "check-config",
    "keygen",
    "status",
    "findings",
    "acknowledge",
    "backup",
    "restore",
    "compare",
    "fingerprint",
    "merge",
    "verify",
)


@contextlib.contextmanager
def _exit_codes() -> Iterator[None]:
    """Click ends an interrupt, a broken pipe and an EOFError with 1, which means a mismatch."""
    try:
        yield
    except (InputError, Unreachable) as error:
        streams.say(f"Error: {printable(str(error))}")
        code = Exit.BAD_INPUT if isinstance(error, InputError) else Exit.INCONCLUSIVE
        raise click.exceptions.Exit(code) from None
    except KeyboardInterrupt:
        streams.say("Interrupted before a verdict.")
        raise click.exceptions.Exit(Exit.INCONCLUSIVE) from None
    except (OSError, EOFError) as error:
        if isinstance(error, BrokenPipeError) and streams.reader_left():
            raise click.exceptions.Exit(Exit.OUTPUT_CLOSED) from None
        if isinstance(error, OSError) and streams.output_fails():
            streams.say(f"Error: standard output cannot be written: {error.strerror}")
            raise click.exceptions.Exit(Exit.BAD_INPUT) from None
        raise RuntimeError(f"unexpected {error!r}") from error


class _Commands(click.Group):
    """Imports a command only when it is used, so that none waits for another's libraries."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"auditd.cli.{cmd_name.replace('-', '_')}").command
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _exit_codes():  # --help and --version print here
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _exit_codes():
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message=f"bus-auditd %(version)s (kernel: {kernel_name()})")
def group() -> None:
    """Did everything that was sent arrive, once and unchanged?

    Exit codes: 0 match, 1 mismatch, 2 bad usage or input, 3 inconclusive or nothing seen,
    4 a crash.
    """


def run() -> None:
    try:
        group(prog_name="bus-auditd")
    finally:
        streams.drop_unwritten()
