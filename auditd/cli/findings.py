import contextlib
import json
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from pathlib import Path

import click
import msgspec

from auditd import config
from auditd.config import values
from auditd.errors import InputError
from auditd.ledger import KINDS
from auditd.log import console
from auditd.log.lines import Line, listing, shown
from auditd.log.outcomes import Outcome, Outcomes, still_open
from auditd.state import store
from auditd.state.interface import OUTCOMES, Findings
from auditd.text import printable


@click.command("findings")
@click.option("--config", "file", type=Path, required=True, help="The daemon's settings file.")
@click.option("--flow", help="Only this flow.")
@click.option("--point", help="Only this point.")
@click.option("--kind", type=click.Choice(KINDS, case_sensitive=False), help="Only this kind.")
@click.option("--id", "wanted", help="Only messages with this id.")
@click.option("--since", metavar="WHEN", help='An age such as "2h", or an ISO 8601 time (UTC).')
@click.option("--until", metavar="WHEN", help="Like --since.")
@click.option(
    "--open", "only_open", is_flag=True, help="Only what is still missing, faulty or unverified."
)
@click.option("--json", "as_json", is_flag=True, help="One JSON object a line, as in the log.")
def command(
    file: Path,
    wanted: str | None,
    since: str | None,
    until: str | None,
    only_open: bool,
    as_json: bool,
    **equal: str | None,
) -> None:
    """List stored findings in full, oldest first, with what became of each message.

    The daemon may be running.
    """
    settings = config.load(file)
    if settings.state_dir is None and settings.cluster is None:
        raise InputError(f"{settings.where('state_dir')}: is not set, so no findings are stored")
    earliest = 0 if since is None else _moment("--since", since)
    latest = 1e18 if until is None else _moment("--until", until)
    listed = 0
    for whole in _stored(settings, earliest, latest, equal):
        if (line := still_open(whole) if only_open else whole) is None:
            continue
        if wanted is not None:
            line = listing(line, [m for m in line["messages"] if m["id"] == wanted])
            if not line["messages"]:
                continue
        listed += 1
        if as_json:
            click.echo(json.dumps(line))
        else:
            head, *rest = map(printable, console.finding_lines(line, outcomes=True))
            click.echo("\n    ".join([f"{line['timestamp']} {line['kind']}  {head}", *rest]))
    if not listed and not as_json:
        click.echo("Nothing is open." if only_open else "No findings.")


def _opened(settings: config.Settings, flow: str | None) -> AbstractContextManager[Findings]:
    if settings.state_dir is not None:
        return store.opened(settings.state_dir)
    from auditd.cluster import commands

    return contextlib.nullcontext(commands.read_findings(settings, flow))


def _stored(
    settings: config.Settings, since: float, until: float, equal: dict[str, str | None]
) -> Iterator[Line]:
    """Apart from the printing, so that a failure of that is not blamed on the state."""
    flow, point, kind = equal["flow"], equal["point"], equal["kind"]
    with _opened(settings, flow) as reader:
        last = reader.last_finding()  # a later one may have outcomes that are not read
        outcomes = _outcomes(reader, since, flow, point)
        for row in reader.findings(
            since=since, until=until, last=last, flow=flow, point=point, kind=kind
        ):
            yield shown(outcomes[row.flow, row.point].apply(json.loads(row.line)))


def _outcomes(
    reader: Findings, since: float, flow: str | None, point: str | None
) -> defaultdict[tuple[str, str], Outcomes]:
    outcomes: defaultdict[tuple[str, str], Outcomes] = defaultdict(Outcomes)
    for row in reader.findings(since=since, flow=flow, point=point, kind="late"):
        outcomes[row.flow, row.point].add_late(json.loads(row.line))
    for row in reader.findings(since=since, flow=flow, point=point, kind=OUTCOMES):
        outcomes[row.flow, row.point].add(msgspec.json.decode(row.line, type=list[Outcome]))
    return outcomes


def _moment(flag: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    with contextlib.suppress(ValueError):
        return time.time() - values.duration(text)
    raise InputError(f'{flag}: {text!r} is not a time; write "2h" or "2026-12-20T10:00:00Z"')
