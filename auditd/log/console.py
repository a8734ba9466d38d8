"""Log events as short lines for people."""

from collections.abc import Mapping
from typing import Any

from click import style

from auditd.ledger import COUNTS
from auditd.text import printable

COLOURS = {"match": "green", "mismatch": "red", "inconclusive": "yellow", "pending": "cyan"}
_LEVELS = {"warning": "yellow", "error": "red"}
_HEAD = ("event", "level", "timestamp")


def render(line: Mapping[str, Any], colour: bool) -> str:
    word, tint, more = line["event"], _LEVELS.get(line["level"]), []
    if word == "report":
        word, tint, text = line["status"], COLOURS.get(line["status"]), _report(line)
    elif word == "finding":
        word, (text, *more) = line["kind"], finding_lines(line)
    elif word == "resolved":
        word, text = (
            line["outcome"],
            f"{line['flow']}/{line['point']}  {line['count']:,} that were {line['kind']}",
        )
        more = message_lines(line)
    elif word == "started" and "taps" in line:  # the daemon's, and not an agent's
        text, *more = _started(line)
    else:
        text = _fields(line)
    time, word = line["timestamp"][11:19] + "Z", f"{word:<12}"
    if colour:
        time, word = style(time, dim=True), style(word, fg=tint, bold=True)
    rest = [f"{'':23}{printable(extra)}" for extra in more]
    return "\n".join([f"{time} {word} {printable(text)}".rstrip(), *rest])


def _fields(line: Mapping[str, Any]) -> str:
    return "  ".join(f"{key}={value}" for key, value in line.items() if key not in _HEAD)


def _started(line: Mapping[str, Any]) -> list[str]:
    bound = f"a false match has a chance of {line['false_match_bound']:.1e} at most"
    lines = [f"bus-auditd {line['version']}, kernel {line['kernel']}; {bound}"]
    lines += [f"{tap['flow']}/{tap['point']} taps {tap['endpoint']}" for tap in line["taps"]]
    return (
        lines
        + [f"{name} at {line[name]}" for name in ("probes", "spool", "http") if name in line]
        + ([f"{line['daemon']} in cluster {line['cluster']}"] if "cluster" in line else [])
    )


def _report(line: Mapping[str, Any]) -> str:
    counts = {name: line[name] for name in (*COUNTS, "in_flight") if line.get(name)}
    if counts.get("delivered"):  # what was sent and received follows from the rest
        counts.pop("sent", None)
        counts.pop("received", None)
    parts = [", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())]
    if "latency" in line:
        parts.append(f"p99 {line['latency']['p99'] * 1000:,.0f} ms")
    standing = [f"{line[name]:,} still {name}" for name in ("missing", "unresolved") if line[name]]
    parts.append(", ".join(standing))
    if line["status"] in ("inconclusive", "pending"):
        parts.append(f"lag {line['lag']:,.1f} s")
    if line["overall"] in ("mismatch", "inconclusive") and line["overall"] != line["status"]:
        parts.append(f"overall {line['overall']}")
    parts.append(line.get("reason", ""))
    return "  ".join(filter(None, [f"{line['flow']}/{line['point']}", *parts]))


def finding_lines(line: Mapping[str, Any], *, outcomes: bool = False) -> list[str]:
    """A finding's heading, then its messages and events. They are not yet made printable."""
    head = f"{line['flow']}/{line['point']}  {line['count']:,} by {line['evidence']}"
    if "net" in line:
        head += f", net {line['net']:+,}"
    for outcome, count in line.get("outcomes", {}).items():
        head += f", {count:,} {outcome}"
    lines = ["  ".join(filter(None, [head, line.get("reason")]))]
    lines += message_lines(line, "open" if outcomes and line["level"] != "info" else None)
    lines += map(_event, line.get("events", ()))
    if "hint" in line:
        lines.append(f"hint: {line['hint']}")
    return lines


def message_lines(line: Mapping[str, Any], unresolved: str | None = None) -> list[str]:
    lines = []
    for message in line["messages"]:
        parts = [
            message["id"] is not None and f"id {message['id']}",
            message["copies"] > 1 and f"x{message['copies']:,}",
            f"{message['size']:,} B",
            "seen" in message and f"{message['side']} {message['seen'][11:]}",
            "source" in message and f"by {message['source']}",
            "window" in message and f"window {message['window']}",
            "preview" in message and f'"{message["preview"]}"',
            message.get("reason"),
            message.get("outcome", unresolved),
        ]
        lines.append("  ".join(part for part in parts if part))
    if line["omitted"] and line["messages"]:
        lines.append(f"and {line['omitted']:,} more")
    return lines


def _event(event: Mapping[str, Any]) -> str:
    parts = [
        f"{event['time'][11:]} {event['event']}",
        "count" in event and f"x{event['count']:,}",
        *(event.get(name) for name in ("point", "probe", "reason")),
    ]
    return "  ".join(part for part in parts if part)
