"""Gathers the names that the command and a running daemon really show, each with its parts."""

import contextlib
import json
import os
import re
import resource
import signal
import tomllib
import urllib.error
import urllib.request
from collections import defaultdict

import zmq
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import COMMAND, PATIENCE, cli, eventually, numbered, record, send

ROUTES = ("/", "/healthz", "/metrics", "/overview", "/status")
# These fields come and go with the timing: they tell what else happened around a finding.
PASSING = {"events.count", "events.reason", "events.until"}
# Larger than the state file gets, since a limit on the size of files holds for that too.
_FULL = 64 << 20


def commands():
    """Each command's flags, and the words that a flag chooses from."""

    def flags(text):
        found = set()
        options = text.partition("\nOptions:\n")[2]
        for spellings, choices in re.findall(
            r"^  (-[\w-]+(?:, -[\w-]+)*)(?: \[(\S+)\])?", options, re.M
        ):
            for flag in spellings.split(", "):
                found |= {flag, *(f"{flag} {word}" for word in choices.split("|") if word)}
        return found

    top = cli("--help").stdout
    listed = re.findall(r"^  (\w[\w-]*)", top.partition("\nCommands:\n")[2], re.M)
    return {"bus-auditd": flags(top)} | {
        f"bus-auditd {name}": flags(cli(name, "--help").stdout) for name in listed
    }


def fields(value, prefix=""):
    """The keys in some JSON, at any depth.

    >>> sorted(fields({"a": 1, "b": [{"c": 2}]}))
    ['a', 'b', 'b.c']
    """
    if isinstance(value, list):
        return set().union(*(fields(item, prefix) for item in value))
    if isinstance(value, dict):
        return set().union(*({prefix + k} | fields(v, f"{prefix}{k}.") for k, v in value.items()))
    return set()


def gone(released, today):
    """Each released name that is missing or has lost some of its parts, with those parts."""
    return [
        f"{name} {sorted(set(parts) - today.get(name, set()))}"
        for name, parts in released.items()
        if name not in today or not today[name].issuperset(parts)
    ]


def of_a_daemon(world):
    """Makes a daemon say all that it can. `world` needs key files."""
    world.probes, address = world.endpoint(), f"127.0.0.1:{world.port()}"
    (sent_tap, a), (received_tap, b) = world.bound(), world.bound(zmq.PUSH)
    world.file = world.write(f"""interval = "100ms"\nstate_dir = "state"
        [http]\nlisten = "{address}"
        [probes]\nbind = "{world.probes}"\nkey = "keys/daemon.key"\ntimeout = "3s"
        [flows.tapped]\ndeadline = "500ms"\npreview = 20\nmax_message = 100
        points.sent = {{ connect = "{a}" }}
        points.received = {{ connect = "{b}", socket = "pull" }}
        [flows.f]\ndeadline = "500ms"\npoints = {{ sent = {{}}, received = {{}} }}
        [flows.w]\ndeadline = "500ms"\npoints = {{ sent = {{}}, received = {{}} }}
        windowed = true""")
    lines = _fill_the_log(world, address)
    daemon = world.start()
    daemon.wait("finding", replayed=True)
    _provoke_taps(daemon, sent_tap, received_tap)
    _provoke_probes(world, daemon)
    served = {"metrics": metrics(address), "routes": _routes(address)}
    daemon.signal(signal.SIGHUP)
    daemon.wait("reloaded")
    world.write("not TOML")
    daemon.signal(signal.SIGHUP)
    daemon.wait("reload_failed")
    daemon.end(signal.SIGTERM)

    log = defaultdict(set)
    for line in lines + daemon.lines:
        # On other events, `suppressed` comes and goes with the timing.
        log[line["event"]] |= fields(line) - ({"suppressed"} if "probe" in line["event"] else set())
    return {"log": {event: found - PASSING for event, found in log.items()}, **served}


def get(address, route):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}{route}", timeout=PATIENCE) as response:
        return response.headers.get_content_type(), response.read().decode()


def _fill_the_log(world, address):
    """A run whose log has no room at first: it drops lines, and leaves a finding to replay."""

    def reports():
        with contextlib.suppress(OSError):  # it does not listen yet
            return json.loads(get(address, "/status")[1])["reports"]
        return []

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (_FULL, _FULL))

    path = world.folder / "log"
    with path.open("ab") as log:
        log.truncate(_FULL)
        words = *COMMAND, "run", "--config", world.file
        process = world.process(*words, stdout=log, preexec_fn=little_room)
    with world.probe("sent") as sender, world.probe("received") as receiver:
        sender.record(b"has no id")
        assert sender.flush(PATIENCE) and receiver.flush(PATIENCE)
    # A report with no loss of its own comes an interval after the finding was turned away.
    eventually(lambda: any(r["totals"]["lost"] > r["lost"] for r in reports()), "a finding")
    os.truncate(path, 0)
    eventually(lambda: b"log_dropped" in path.read_bytes(), "log_dropped")
    process.terminate()
    process.wait(PATIENCE)
    return [json.loads(line) for line in path.read_text().splitlines()]


def _provoke_taps(daemon, sent_tap, received_tap):
    send(sent_tap, [b"never arrives"])
    daemon.wait("finding", flow="tapped")

    def timed():
        """A slow machine may read a message too late to time it, so there are more."""
        since = len(daemon.lines)
        send(sent_tap, numbered(1))
        send(received_tap, numbered(1))
        daemon.wait("report", lambda report: report["received"], since, flow="tapped")
        return any("latency" in report for report in daemon.events("report"))

    eventually(timed, "a report with latency")
    # The second is suppressed, and the next line that differs says so.
    send(sent_tap, 2 * [bytes(200)] + [b"marks the end"])
    daemon.wait("finding", lambda finding: "marks the end" in str(finding), flow="tapped")
    send(received_tap, [bytes(200)])
    daemon.wait("oversized", point="received")


def _provoke_probes(world, daemon):
    killed = world.application("received", "import os; probe.flush(30); os._exit(0)")
    # The first window has names. The second has none, since its sender has gone.
    with world.probe("received", "w"):
        with world.probe("sent", "w") as sender:
            record(sender, numbered(1), 10)
            daemon.wait("finding", flow="w", kind="lost")
            record(sender, numbered(1, 10), 10)
        daemon.wait("finding", flow="w", kind="unbalanced")

    # A label in a flow that is not windowed, and then a key that the daemon does not admit.
    mistaken = record(world.probe("sent"), numbered(1), 10)
    daemon.wait("probe_refused", flow="f")
    mistaken.close(0)
    stranger = world.socket(zmq.DEALER)
    stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
    key_file = tomllib.loads((world.folder / "keys/probe.key").read_text())
    stranger.curve_serverkey = key_file["peer"].encode()
    stranger.connect(world.probes)
    daemon.wait("probe_refused", flow=None)
    stranger.close()
    killed.wait(PATIENCE)
    daemon.wait("probe_lost")


def metrics(address):
    """Each series, with its type and labels, and the values of `status`."""
    found = defaultdict(set)
    for family in text_string_to_metric_families(get(address, "/metrics")[1]):
        for name, labels, *_ in family.samples if family.name.startswith("bus_audit") else ():
            found[name] |= {f"type {family.type}", *labels}
            found[name] |= {f"status={labels['status']}"} if "status" in labels else set()
    return dict(found)


def _routes(address):
    """Each route's content type, and the fields of its JSON. Those of a report are the log's."""
    found = {}
    for route in ROUTES:
        with contextlib.suppress(urllib.error.HTTPError):  # the comparison reports it
            kind, body = get(address, route)
            found[route] = {kind, *(json.loads(body) if kind == "application/json" else ())}
    return found
