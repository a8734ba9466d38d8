import click

from auditd.cli.compare import (
    check_stdin,
    conclude,
    encoding_option,
    json_option,
    order_of,
    progress_bar,
    sorted_option,
    sources,
)
from auditd.cli.merge import key_option, read_tokens
from auditd.errors import InputError
from auditd.files.runner import Runner
from auditd.files.source import FORMATS, Format
from auditd.files.summary import summarize
from auditd.files.tokens import key_from
from auditd.files.verdict import judge, without_names


@click.command("verify")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.argument("given", metavar="TOKEN")
@click.option("--format", type=click.Choice(FORMATS), help="Refuse a token of any other format.")
@click.option("--ordered", is_flag=True, help="Refuse a token that does not hold the order.")
@sorted_option
@encoding_option
@key_option
@json_option
def command(
    files: tuple[str, ...],
    given: str,
    format: Format | None,
    ordered: bool,
    sorted_: bool,
    encoding: str | None,
    key: str | None,
    as_json: bool,
) -> None:
    """Do the files, a copy, hold the records that TOKEN was made from?

    The token says which format to read, and whether order counts. A file or the token may be -,
    for standard input.
    """
    check_stdin([*files, given])
    token, *others = read_tokens([given], key)
    if others:
        raise InputError("verify takes one token; join several with `bus-auditd merge`")
    if format not in (None, token.format):
        raise InputError(f"the token was made with --format {token.format}, not {format}")
    if ordered and not token.ordered:
        raise InputError("the token does not hold the order; make it with `fingerprint --ordered`")
    order = order_of(ordered or (token.ordered and not sorted_), sorted_)
    copy = sources(files, token.format, encoding)
    with progress_bar() as progress:
        summary = summarize(key_from(token.seed), copy, order, Runner(progress))
    verdict = judge(token.summary, summary, order)
    if summary.fingerprint != token.summary.fingerprint:
        verdict = without_names(verdict, "a token holds none; `compare` names them")
    conclude(verdict, "the token", copy[0].name if len(copy) == 1 else "the files", as_json)
