"""``compare``, with the options and the output that the other file commands share."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import click

from auditd.cli.exits import Exit
from auditd.errors import InputError
from auditd.files.runner import Progress, Runner
from auditd.files.source import FORMATS, STDIN, Advance, Format, Source
from auditd.files.summary import Order
from auditd.files.verdict import Verdict, compare
from auditd.text import printable

# Records listed for each side unless --max-named is given: a screenful, or plenty for a script.
_NAMED_FOR_PEOPLE = 20
_NAMED_IN_JSON = 1000

format_option = click.option(
    "--format",
    type=click.Choice(FORMATS),
    default="lines",
    show_default=True,
    help="lines: text, whatever its line endings. jsonl: a JSON value a line. raw: exact bytes.",
)
encoding_option = click.option(
    "--encoding", metavar="NAME", help="For text that has no byte-order mark and is not UTF-8."
)
sorted_option = click.option(
    "--sorted", "sorted_", is_flag=True, help="Check too that the copy is sorted, in byte order."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the verdict as JSON.")


def sources(paths: Sequence[str], format: Format, encoding: str | None) -> list[Source]:
    if encoding is not None:
        if format == "raw":
            raise InputError("--format raw compares bytes, so it takes no --encoding")
        try:
            "a".encode(encoding)
        except (LookupError, ValueError):
            raise InputError(f"--encoding: {encoding!r} is not a known text encoding") from None
    return [Source(path, format, encoding) for path in paths]


def check_stdin(arguments: Sequence[str]) -> None:
    if arguments.count(STDIN) > 1:
        raise InputError("standard input (-) can be given only once")


def order_of(ordered: bool, sorted_: bool) -> Order:
    if ordered and sorted_:
        raise InputError("--ordered and --sorted cannot be used together")
    return "same" if ordered else "sorted" if sorted_ else "any"


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """A bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    import rich.console
    import rich.progress

    with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bar:

        def begin(stage: str, total: int | None) -> Advance:
            for finished in bar.task_ids:
                bar.remove_task(finished)
            task = bar.add_task(stage, total=total)
            return lambda amount: bar.advance(task, amount)

        yield begin


def warn(warning: str) -> None:
    click.echo(f"Warning: {printable(warning)}", err=True)


def conclude(verdict: Verdict, left: str, right: str, as_json: bool) -> NoReturn:
    """Print the verdict on the sides with these names, and exit with its code."""
    for warning in verdict.warnings:
        warn(warning)
    click.echo(_as_json(verdict) if as_json else "\n".join(_as_lines(verdict, left, right)))
    sys.exit(Exit.MATCH if verdict.match else Exit.MISMATCH)


def _as_json(verdict: Verdict) -> str:
    fields = verdict._asdict()
    for side in ("missing", "extra"):
        fields[side] = [named._asdict() for named in fields[side]]
    for optional in ("reason", "warnings"):
        if not fields[optional]:
            del fields[optional]
    return json.dumps(fields)


def _as_lines(verdict: Verdict, left: str, right: str) -> Iterator[str]:
    left, right = printable(left), printable(right)
    word = click.style("match", "green") if verdict.match else click.style("mismatch", "red")
    records = "record" if verdict.left == 1 else "records"
    yield f"{word}: {verdict.left:,} {records} in {left}, {verdict.right:,} in {right}"
    for heading, sign, colour, names in (
        (f"missing from {right}:", "-", "red", verdict.missing),
        (f"extra in {right}:", "+", "green", verdict.extra),
    ):
        if names:
            yield heading
        for record, copies in names:
            times = click.style(f"  ({copies:,} copies)", dim=True) if copies > 1 else ""
            yield f"{click.style(sign, colour)} {printable(record)}{times}"
    if verdict.omitted and (verdict.missing or verdict.extra):
        yield f"and {verdict.omitted:,} more; raise --max-named to list them"
    if verdict.reason:
        yield printable(verdict.reason)


@click.command("compare")
@click.argument("a")
@click.argument("b")
@format_option
@click.option("--ordered", is_flag=True, help="The order must be the same too.")
@sorted_option
@click.option(
    "--encoding",
    "encodings",
    metavar="NAME",
    multiple=True,
    help="For text that has no byte-order mark and is not UTF-8. Given twice: for A, then for B.",
)
@click.option(
    "--max-named",
    type=click.IntRange(min=0),
    metavar="N",
    help=f"Records to list for each side: {_NAMED_FOR_PEOPLE}, or {_NAMED_IN_JSON} with --json.",
)
@click.option("--dask", metavar="ADDRESS", help="Run on this Dask cluster; A and B are globs.")
@json_option
def command(
    a: str,
    b: str,
    format: Format,
    ordered: bool,
    sorted_: bool,
    encodings: tuple[str, ...],
    max_named: int | None,
    dask: str | None,
    as_json: bool,
) -> None:
    """Does B, a copy, hold the same records as A, in any order?

    Names the records that differ. Reads gzip, and - is standard input.
    """
    order = order_of(ordered, sorted_)
    check_stdin([a, b])
    if len(encodings) > 2:
        raise InputError("--encoding is given once for both files, or twice: for A, then for B")
    [left] = sources([a], format, encodings[0] if encodings else None)
    [right] = sources([b], format, encodings[-1] if encodings else None)
    if max_named is None:
        max_named = _NAMED_IN_JSON if as_json else _NAMED_FOR_PEOPLE
    with progress_bar() as progress:
        if dask is None:
            verdict = compare([left], [right], order, max_named, Runner(progress))
        else:
            from auditd.files.cluster import connect

            with connect(dask, progress) as cluster:
                sides = cluster.expand(left), cluster.expand(right)
                verdict = compare(*sides, order, max_named, cluster)
    conclude(verdict, left.name, right.name, as_json)
