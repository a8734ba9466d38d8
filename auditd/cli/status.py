import contextlib
import http.client
import ipaddress
import json
import sys
import time
import urllib.error
import urllib.request
from collections import Counter
from collections.abc import Iterable
from typing import Any
from urllib.parse import urlsplit

import click
import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from auditd.cli.exits import exit_code
from auditd.errors import InputError, Unreachable
from auditd.ledger import KINDS, STATUSES
from auditd.log.console import COLOURS
from auditd.text import printable

_DEFAULT_URL = "http://127.0.0.1:9478"
# As long as Prometheus waits.
_TIMEOUT = 10.0
# Twice the answer of a daemon with the most flows and points that settings allow.
_MAX_BYTES = 64 << 20
# What a proxy answers when the daemon behind it is down.
_GATEWAY_ERRORS = (502, 503, 504)
# Where output is not a terminal, each row stays on one line for grep.
_UNWRAPPED = 10_000
# A terminal that has no room for all the columns gets two tables, each of which suits 80.
_NARROW = (
    ("point", "status", "overall", "lag", "missing", "unresolved"),
    ("point", "delivered", "in flight", "p99", "found"),
)


class _Report(msgspec.Struct):
    flow: str
    point: str
    status: str
    overall: str
    in_flight: int
    totals: dict[str, int]
    reason: str | None = None
    latency: dict[str, float] = {}
    # An older daemon does not report these.
    lag: float | None = None
    missing: int | None = None
    unresolved: int | None = None

    def __post_init__(self) -> None:
        if self.status not in STATUSES or self.overall not in STATUSES:
            raise ValueError("unknown status")


class _Cluster(msgspec.Struct):
    name: str
    daemons: list[str]
    owners: dict[str, str | None]
    problem: str | None = None
    differing: list[str] = []
    connected: bool = True


class _Status(msgspec.Struct):
    reports: list[_Report]
    stale: bool = False
    unreported: int = 0
    last_report: str | None = None
    cluster: _Cluster | None = None


def _unreachable(url: str, cause: object) -> Unreachable:
    mend = "is the daemon running, with this address as --http or as listen under [http]?"
    return Unreachable(f"cannot reach {url}: {cause}; {mend}")


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """The daemon sends none, so one leads to something else, such as a sign-in page."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


@click.command("status")
@click.argument("url", default=_DEFAULT_URL)
@click.option("--overall", is_flag=True, help="Judge all that is not withdrawn or acknowledged.")
@click.option("--json", "as_json", is_flag=True, help="Print /status, with the verdict added.")
def command(url: str, overall: bool, as_json: bool) -> None:
    """Show a running daemon's last reports, and exit with the worst status.

    URL may be HOST:PORT, and is http://127.0.0.1:9478 by default. A daemon that is unreachable,
    or whose reports have stopped, is inconclusive.
    """
    url = _status_url(url)
    try:
        document = json.loads(_fetch(url))
        state = msgspec.convert(document, _Status)
    except (ValueError, RecursionError, msgspec.ValidationError):
        raise _stranger(url, "its answer is not a list of reports") from None
    verdict, why = _verdict(state, overall)
    if as_json:
        click.echo(json.dumps(document | {"verdict": verdict}))
    else:
        _show(state, verdict, why)
    sys.exit(exit_code(verdict))


def _status_url(given: str) -> str:
    given = given.strip()
    with contextlib.suppress(ValueError):
        parts = urlsplit(given if "://" in given else f"http://{given}")
        host = parts.hostname or ""
        if (
            parts.scheme in ("http", "https")
            and host.encode("idna")
            and not host.isdecimal()  # a port alone, which would be read as an address
            and parts.port != 0
            and parts.username is None
            and all("!" <= character <= "~" for character in given)
        ):
            path = parts.path.rstrip("/").removesuffix("/status")
            return f"{parts.scheme}://{parts.netloc}{path}/status"
    raise InputError(f"{given!r} is not a daemon's address; write HOST:PORT or {_DEFAULT_URL}")


def _is_local(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host}".rstrip(".").endswith(".localhost")
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def _stranger(url: str, why: str) -> InputError:
    return InputError(f"{url} is not bus-auditd: {why}; use the address in its `started` line")


def _fetch(url: str) -> bytearray:
    proxies: dict[str, str] | None = {} if _is_local(urlsplit(url).hostname or "") else None
    opener = urllib.request.build_opener(urllib.request.ProxyHandler(proxies), _NoRedirects)
    body, end = bytearray(), time.monotonic() + _TIMEOUT
    try:
        with opener.open(url, timeout=_TIMEOUT) as response:
            while piece := response.read1(1 << 16):
                body += piece
                if len(body) > _MAX_BYTES:
                    raise _stranger(url, f"its answer is over {_MAX_BYTES >> 20} MiB")
                if time.monotonic() > end:
                    raise TimeoutError("timed out")
            if response.length:
                raise ConnectionError("its answer was cut short")
    except urllib.error.HTTPError as error:
        if error.code in _GATEWAY_ERRORS:
            raise _unreachable(url, f"HTTP {error.code}") from None
        raise _stranger(url, f"it answers HTTP {error.code}") from None
    except OSError as error:
        cause = getattr(error, "reason", error)
        raise _unreachable(url, getattr(cause, "strerror", None) or cause) from None
    except http.client.HTTPException:
        raise _stranger(url, "it does not speak HTTP") from None
    return body


def _verdict(state: _Status, overall: bool) -> tuple[str, str]:
    """The verdict, and what it rests on."""
    statuses = [report.overall if overall else report.status for report in state.reports]
    worst = max(statuses, key=STATUSES.index, default="inconclusive")
    # A fault stays on record, whatever has become of the daemon since.
    if state.stale and not (overall and worst == "mismatch"):
        last = f"; the last was at {state.last_report}" if state.last_report else ""
        return "inconclusive", f"reports have stopped{last}"
    if not statuses:
        return worst, "there is no report yet"
    points = len(statuses) + state.unreported
    among = f"of {points:,} point{'s' if points > 1 else ''}"
    if state.unreported and worst != "mismatch":
        return "inconclusive", f"there is no report yet for {state.unreported:,} {among}"
    span = "overall" if overall else "in the last report"
    return worst, f"{statuses.count(worst):,} {among}, {span}"


def _tinted(status: str) -> Text:
    return Text(status, COLOURS.get(status, ""))


def _cells(report: _Report) -> dict[str, Text]:
    # Everything is passed as Text, which rich never reads as markup.
    totals, p99 = report.totals, report.latency.get("p99")
    found = (f"{totals[kind]:,} {kind}" for kind in (*KINDS, "withdrawn") if totals.get(kind))
    return {
        "point": Text(printable(f"{report.flow}/{report.point}")),
        "status": _tinted(report.status),
        "overall": _tinted(report.overall),
        "delivered": Text(f"{totals.get('delivered', 0):,}"),
        "in flight": Text(f"{report.in_flight:,}"),
        "p99": Text("-" if p99 is None else f"{p99 * 1000:,.1f} ms"),
        "lag": Text("-" if report.lag is None else f"{report.lag:,.1f} s"),
        "missing": _open_count(report.missing, "mismatch"),
        "unresolved": _open_count(report.unresolved, "inconclusive"),
        "found": Text(", ".join(found) or "-"),
    }


def _open_count(count: int | None, status: str) -> Text:
    return Text("-" if count is None else f"{count:,}", COLOURS[status] if count else "")


def _table(rows: list[dict[str, Text]], columns: Iterable[str]) -> Table:
    table = Table(box=None, pad_edge=False)
    for name in columns:
        if name in ("point", "found"):
            table.add_column(name, overflow="fold")
        else:
            worded = name in ("status", "overall")
            table.add_column(name, justify="left" if worded else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(row[str(column.header)] for column in table.columns))
    return table


def _tables(rows: list[dict[str, Text]], width: int) -> list[Table]:
    if not rows:
        return []
    needed = sum(2 + max(len(name), *(row[name].cell_len for row in rows)) for name in rows[0]) - 2
    return [_table(rows, columns) for columns in (_NARROW if needed > width else [tuple(rows[0])])]


def _cluster_lines(cluster: _Cluster) -> list[str]:
    held = Counter(cluster.owners.values())
    shares = [f"{held[daemon]:,} on {daemon}" for daemon in cluster.daemons]
    shares += [f"{held[None]:,} on no daemon"] if held[None] else []
    lines = [f"flows: {', '.join(shares)}"] if cluster.connected else []
    lines += [f"other settings on {', '.join(cluster.differing)}"] if cluster.differing else []
    return [f"cluster {cluster.name}: {line}" for line in (*lines, cluster.problem) if line]


def _show(state: _Status, verdict: str, why: str) -> None:
    reasons = [
        Text(printable(f"{report.flow}/{report.point}: {report.reason}"))
        for report in state.reports
        if report.reason
    ]
    if state.cluster is not None:
        reasons += (Text(printable(line)) for line in _cluster_lines(state.cluster))
    console = Console(width=None if sys.stdout.isatty() else _UNWRAPPED)
    with console.capture() as captured:
        for table in _tables(list(map(_cells, state.reports)), console.width):
            console.print(table, "")
        for line in (*reasons, Text.assemble(_tinted(verdict), ": ", printable(why))):
            console.print(line, soft_wrap=True)
    text = "\n".join(line.rstrip() for line in captured.get().splitlines())
    encoding = console.encoding
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding), color=True)
