"""Gathers the names that only a spool, an agent, a durable queue or a cluster shows."""

import json
import os
import signal
from collections import defaultdict

from producers.nats_nodes import NatsNodes
from tests.harness import PATIENCE, cli, eventually, numbered, record, send
from tests.release import names

_POINTS = "points = { sent = {}, received = {} }"
_DIES = """
import os
from auditd import Probe
Probe(flow="f", point="received", spool={spool!r}).record(b"was never sent")
os._exit(0)
"""


def _log(lines, *events):
    """The fields of these events. Each must have been logged."""
    found = defaultdict(set)
    for line in lines:
        found[line["event"]] |= names.fields(line) - names.PASSING - {"suppressed"}
    assert found.keys() >= set(events), set(events) - found.keys()
    return {event: found[event] for event in events}


def of_a_spool(world):
    """`world` needs key files."""
    world.probes, address = world.endpoint(), f"127.0.0.1:{world.port()}"
    (tap, a), (_, b), spool = world.bound(), world.bound(), world.folder / "spool"
    spool.mkdir()
    world.file = world.write(f"""interval = "100ms"\nstate_dir = "state"\nhttp.listen = "{address}"
        [probes]\nbind = "{world.probes}"\nkey = "keys/daemon.key"
        [flows.f]\ndeadline = "500ms"\n{_POINTS}
        [flows.queue]\ndeadline = "500ms"\npatience = "1h"\ndelivery = "at-least-once"\n{_POINTS}
        [flows.tapped]\nsequence = "frame:1|u32le"\npoints.sent.connect = "{a}"
        points.received = {{ connect = "{b}", topics = "looks/like/a/wildcard/#" }}""")
    daemon = world.start()
    key = world.folder / "keys/probe.key"
    agent = world.run("--spool", spool, "--daemon", world.probes, "--key", key, verb="agent")

    sender = record(world.probe("sent"), numbered(1))
    assert sender.flush(PATIENCE)
    dead = world.python(_DIES.format(spool=str(spool)))
    assert dead.wait(PATIENCE) == 0
    daemon.wait("probe_died")
    daemon.wait("finding", kind="lost")
    record(world.probe("received"), numbered(1))
    daemon.wait("resolved")

    record(world.probe("sent", "queue"), numbered(2))
    world.probe("received", "queue").discard(b"message 0", "0", "dead letter")
    daemon.wait("finding", kind="discarded")
    daemon.wait("report", lambda report: report["behind"], flow="queue")
    send(tap, [b"has no number"])
    daemon.wait("sequence_unreadable")
    (spool / "no-ring").write_bytes(bytes(1 << 16))
    os.rename(spool / "no-ring", spool / f"f.sent.{'0' * 32}.ring")
    daemon.wait("spool_failed")
    assert cli("acknowledge", "--config", world.file).returncode == 0
    daemon.wait("acknowledged")

    metrics = names.metrics(address)
    assert agent.end(signal.SIGTERM) == 0
    log = _log(
        daemon.lines,
        *("acknowledged", "finding", "probe_died", "resolved", "sequence_unreadable"),
        *("settings_warning", "spool_failed"),
    )
    log["report"] = set(daemon.wait("report", flow="queue")) - {"latency", "reason"}
    return {"log": log, "agent": _log(agent.lines, "started", "stopped"), "metrics": metrics}


def of_a_cluster(world):
    """`world` needs key files."""
    nats = NatsNodes(world.folder, 1)
    world.closers.append(nats.close)
    addresses = [f"127.0.0.1:{world.port()}" for _ in range(2)]
    endpoints = [world.endpoint() for _ in range(2)]

    def write(place, deadline):
        file = world.folder / f"daemon-{place}.toml"
        file.write_text(f"""interval = "200ms"\nhttp.listen = "{addresses[place]}"
            [probes]\nbind = "{endpoints[place]}"\nkey = "keys/daemon.key"
            [cluster]\nnats = "{nats.urls[0]}"\nreplicas = 1
            [flows.a]\ndeadline = {deadline}\n{_POINTS}\n[flows.b]\n{_POINTS}""")
        return file

    first = world.run("--config", write(0, 1)).ready()
    second = world.run("--config", write(1, 2))
    second.wait("cluster_mismatch")
    write(1, 1)
    second.signal(signal.SIGHUP)
    first.wait("flow_released")
    second.wait("flow_taken")

    write(0, 3)
    first.signal(signal.SIGHUP)
    first.wait("reload_waits")
    write(1, 3)
    second.signal(signal.SIGHUP)
    first.wait("reloaded")

    def status():
        return json.loads(names.get(addresses[0], "/status")[1])

    eventually(lambda: status()["reports"], "a report")
    metrics = {name: it for name, it in names.metrics(addresses[0]).items() if "cluster" in name}
    served = {"metrics": metrics, "status": {"cluster": set(status()["cluster"])}}

    first.signal(signal.SIGSTOP)
    eventually(lambda: len(second.events("flow_taken")) >= 2, "a failover")
    first.signal(signal.SIGCONT)
    first.wait("flow_lost")
    since = len(second.lines)
    nats.kill(0)
    second.wait("cluster_unavailable", since=since)
    nats.start(0)
    second.wait("cluster_available", since=since)
    log = _log(
        first.lines + second.lines,
        *("started", "flow_taken", "flow_released", "flow_lost", "reload_waits", "reloaded"),
        *("cluster_mismatch", "cluster_unavailable", "cluster_available"),
    )
    return {"log": log, **served}
