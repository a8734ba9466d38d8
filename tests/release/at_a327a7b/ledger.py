"""The flows of ledger.db.gz, a state with every kind of thing that this release's ledger stores.

write_ledger.py says what happened in each flow, and test_ledger.py what must follow from it.
"""

from tests.harness import PATIENCE
from tests.release.stored import LONGEST, SHORT

_PATIENT = f'patience = "{LONGEST}"'
_REPEATS = 'delivery = "at-least-once"'
_SEQUENCE = 'sequence = "frame:2|u32le"\npreview = 20'

# These were written with the longest deadline, so their messages still await a verdict.
OPEN = {
    "given-ids": "",
    "no-ids": r"id = 'regex:(\d+)'",
    "one-sided-ids": "",
    "open-fold": "max_tracked = 4",
    "open-window": "windowed = true",
    "order-by-id": "ordered = true",
    "order-by-payload": "ordered = true\nid = 'regex:(\\d+)'",
    "overtaken": _PATIENT,
    "discards": "",
    "unconfirmed": "",
    "unconfirmed-window": "windowed = true",
    "journal": "",
    "journal-window": "windowed = true",
}
# These were written with a short deadline, so they have findings that later evidence may resolve.
JUDGED = {
    "faults": "",
    "late": "",
    "reordered": "ordered = true",
    "heartbeat": "",
    "acknowledged": "",
    "compacted": "max_tracked = 4",
    "bad-fold": "max_tracked = 4",
    "named-window": "windowed = true",
    "unnamed-window": "windowed = true",
    "sealed-window": "windowed = true",
    "blind": "",
    "backlog": _PATIENT,
    "retries": _REPEATS,
    "forgetful": f"{_REPEATS}\nmax_tracked = 4",
    "discarded": "",
    "ambiguous": "",
    "unrecorded": "",
    "ahead": _SEQUENCE,
    "gap": _SEQUENCE,
}
FLOWS = OPEN | JUDGED
TAPPED = ("ahead", "gap")


def bind_taps(world):
    """For each tapped flow and point, the socket that the daemon taps and its endpoint."""
    return {(flow, point): world.bound() for flow in TAPPED for point in ("sent", "received")}


def settings(probes, taps, *, short=JUDGED, interval="250ms", timeout="1h"):
    """The flows in `short` get a short deadline, and the others the longest."""
    text = f"""interval = "{interval}"\nstate_dir = "state"\nretention = "{LONGEST}"
        [probes]\nbind = "{probes}"\nkey = "keys/daemon.key"\ntimeout = "{timeout}"\n"""
    for flow, rest in FLOWS.items():
        text += f'[flows.{flow}]\ndeadline = "{SHORT if flow in short else LONGEST}"\n{rest}\n'
        for point in ("sent", "received"):
            text += f"[flows.{flow}.points.{point}]\n"
            text += f'connect = "{taps[flow, point][1]}"\n' if flow in TAPPED else ""
    return text


def named(*numbers):
    """Messages as pairs of a payload and the id that the application gives it."""
    return [(b"message %d" % number, str(number)) for number in numbers]


def bare(*numbers):
    """The same payloads, with no id given."""
    return [(payload, None) for payload, _ in named(*numbers)]


def ticks(*ids):
    """Messages that all have one payload."""
    return [(b"tick", id) for id in ids]


def counted(*numbers):
    """Messages for a tap, each with a topic and the publisher's sequence number."""
    return [[b"tx", b"message %d" % number, number.to_bytes(4, "little")] for number in numbers]


def enter(call, messages, flow):
    """In a windowed flow, ten numbers make a window."""
    for payload, id in messages:
        window = {"window": int(id) // 10} if "windowed" in FLOWS[flow] else {}
        call(payload, id, **window)


def report(world, flow, sent=(), received=()):
    """Two new probes record these messages. They are returned once the daemon has all of it."""
    probes = world.probe("sent", flow), world.probe("received", flow)
    for probe, messages in zip(probes, (sent, received), strict=True):
        enter(probe.record, messages, flow)
        assert probe.flush(PATIENCE)
    return probes


def leave(probes):
    """A goodbye tells the daemon that it has missed nothing of a probe."""
    for probe in probes:
        assert probe.close(PATIENCE)
