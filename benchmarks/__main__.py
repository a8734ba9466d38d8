"""python -m benchmarks [--scale S] [SUITE ...]"""

import sys
from importlib import import_module

import click

from auditd.fingerprint import kernel_name
from benchmarks.measure import Row

SUITES = (
    "fingerprint",
    "taps",
    "rate",
    "memory",
    "backlog",
    "probes",
    "cluster",
    "spool",
    "programs",
    "windows",
    "sketch",
    "files",
)


def _cells(row: Row) -> list[str]:
    ratio = "" if row.ratio is None else f"{row.ratio:.2f}"
    target = ""
    if row.met is not None:
        bound = f"≥ {row.at_least:g}" if row.at_least is not None else f"≤ {row.at_most:g}"
        target = bound if row.met else f"{bound}, MISSED"
    return [row.work, row.measured, row.baseline, ratio, target]


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(SUITES))
@click.option("--scale", default=1.0, help="Shrinks the sizes, for a quick look.")
def main(suites: tuple[str, ...], scale: float) -> None:
    """Print Markdown tables of each figure beside its baseline. Exits 1 if a target is missed."""
    click.echo(f"kernel: {kernel_name()}")
    missed = False
    for suite in suites or SUITES:
        click.echo(f"\n{suite}\n\n| Work | Measured | Baseline | Ratio | Target |\n{'|---' * 5}|")
        for row in import_module(f"benchmarks.{suite}").run(scale):
            click.echo(f"| {' | '.join(_cells(row))} |")
            missed |= row.met is False
    sys.exit(missed)


if __name__ == "__main__":
    main()
