import sys
from collections.abc import Sequence

import click

from auditd.cli.compare import check_stdin
from auditd.errors import InputError
from auditd.files.source import STDIN
from auditd.files.tokens import Token, merge, read_token
from auditd.protocol.keyfile import read_key
from auditd.text import marked_encoding

# Room for 150,000 tokens. Anything larger is the wrong file.
_MAX_STDIN_BYTES = 16 * 1024 * 1024

key_option = click.option("--key", metavar="FILE", help="Refuse a token made with any other key.")


def read_tokens(arguments: Sequence[str], key: str | None) -> list[Token]:
    """The tokens given, where - stands for those on standard input."""
    shared = None if key is None else read_key(key)
    words = [word for given in arguments for word in (_piped() if given == STDIN else [given])]
    if len(words) == 1:
        return [read_token(words[0], "the token", shared)]
    return [read_token(word, f"token {number}", shared) for number, word in enumerate(words, 1)]


def _piped() -> list[str]:
    data = sys.stdin.buffer.read(_MAX_STDIN_BYTES + 1) if sys.stdin else b""
    if len(data) > _MAX_STDIN_BYTES:
        raise InputError(f"standard input is over {_MAX_STDIN_BYTES >> 20} MiB; is it tokens?")
    words = data.decode(marked_encoding(data) or "utf-8", "replace").split()
    if not words:
        raise InputError("standard input holds no token")
    return words


@click.command("merge")
@click.argument("tokens", metavar="TOKEN...", nargs=-1, required=True)
@key_option
def command(tokens: tuple[str, ...], key: str | None) -> None:
    """Join the tokens of shards into the token of the whole.

    They must have been made with one --key. With -, tokens are read from standard input.
    """
    check_stdin(tokens)
    click.echo(merge(read_tokens(tokens, key)).write())
