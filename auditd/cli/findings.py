import contextlib
import json
import time
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import click
import msgspec

from auditd import config
from auditd.config import values
from auditd.errors import InputError
from auditd.ledger import KINDS
from auditd.log import console
from auditd.log.lines import listing, shown
from auditd.log.outcomes import Outcome, Outcomes, still_open
from auditd.state import store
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
    if settings.state_dir is None:
        raise InputError(f"{settings.where('state_dir')}: is not set, so no findings are stored")
    path = settings.state_dir / store.FILE
    earliest = 0 if since is None else _moment("--since", since)
    latest = 1e18 if until is None else _moment("--until", until)
    try:
        path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; has the daemon run, as this user?") from None
    listed = 0
    with store.reading(path), contextlib.closing(store.Reader(path)) as reader:
        outcomes = _outcomes(reader, earliest, equal["flow"], equal["point"])
        for finding in reader.findings(since=earliest, until=latest, unlogged=False, **equal):
            whole = shown(outcomes[finding.flow, finding.point].apply(json.loads(finding.line)))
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


def _outcomes(
    reader: store.Reader, since: float, flow: str | None, point: str | None
) -> defaultdict[tuple[str, str], Outcomes]:
    outcomes: defaultdict[tuple[str, str], Outcomes] = defaultdict(Outcomes)
    for row in reader.findings(since=since, flow=flow, point=point, kind="late"):
        outcomes[row.flow, row.point].add_late(json.loads(row.line))
    for row in reader.findings(since=since, flow=flow, point=point, kind=store.OUTCOMES):
        outcomes[row.flow, row.point].add(msgspec.json.decode(row.line, type=list[Outcome]))
    return outcomes


def _moment(flag: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    with contextlib.suppress(ValueError):
        return time.time() - values.duration(text)
    raise InputError(f'{flag}: {text!r} is not a time; write "2h" or "2026-12-20T10:00:00Z"')
