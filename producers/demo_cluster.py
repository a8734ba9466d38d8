"""Three daemons on three NATS servers audit a faulty bus, and the one that has it is killed."""

import json
import queue
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from auditd import keyfile
from auditd.log import console
from producers.demo import compare
from producers.nats_nodes import NatsNodes

_RATE = 200
_FAULTS = "--drop .002 --duplicate .001 --corrupt .001 --seed 6"
_FLOWS = "orders", "payments", "refunds"
_PATIENCE = 60
_SETTINGS = """
interval = "1s"
http.listen = "127.0.0.1:0"
probes = {{bind = "tcp://127.0.0.1:*", key = "daemon.key"}}
cluster.nats = {nats}
"""
_FLOW = '[flows.{}]\ndeadline = "2s"\nid = "json:id"\npoints = {{sent = {{}}, received = {{}}}}\n'

_Line = dict[str, Any]


class _Stage(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.daemons: dict[str, subprocess.Popen[bytes]] = {}
        self._lines: queue.SimpleQueue[tuple[str, _Line]] = queue.SimpleQueue()

    def start(self, module: str, arguments: str) -> "subprocess.Popen[bytes]":
        words = [word.replace("@", str(self.folder)) for word in arguments.split()]
        process = subprocess.Popen([sys.executable, "-m", module, *words], stdout=subprocess.PIPE)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def start_daemon(self, name: str) -> None:
        self.daemons[name] = process = self.start("auditd", "run --config @/demo.toml")

        def read() -> None:
            for raw in process.stdout or ():
                if raw.endswith(b"}\n"):  # SIGKILL can cut a line short
                    self._lines.put((name, json.loads(raw)))

        threading.Thread(target=read, daemon=True).start()

    def next_line(self) -> tuple[str, _Line]:
        try:
            return self._lines.get(timeout=_PATIENCE)
        except queue.Empty:
            raise click.ClickException("the daemons have gone silent") from None


def _show(daemon: str, line: _Line) -> None:
    for text in console.render(line, colour=True).splitlines():
        click.echo(f"{daemon} | {text}")


def _await_ready(stage: _Stage) -> tuple[list[str], str]:
    """Returns the probes' endpoints, and who has the flow with traffic."""
    endpoints, ready, owners = list[str](), set[str](), dict[str, str]()
    while len(ready) < len(stage.daemons) or len(set(owners.values())) < len(stage.daemons):
        daemon, line = stage.next_line()
        if line["event"] == "started":
            endpoints.append(line["probes"])
            click.echo(f"Daemon {daemon} shows the whole cluster at {line['http']}")
        elif line["event"] == "ready":
            ready.add(daemon)
        elif line["event"] == "flow_taken":
            owners[line["flow"]] = daemon
    click.echo(", ".join(f"{daemon} audits {flow}" for flow, daemon in sorted(owners.items())))
    return endpoints, owners[_FLOWS[0]]


@click.command("demo-cluster")
@click.option("--seconds", default=15.0, show_default=True, help="How long the traffic lasts.")
def demo_cluster(seconds: float) -> None:
    """Kill a daemon of a cluster under faulty traffic. Compare the findings with the faults."""
    count = int(seconds * _RATE)
    with _Stage() as stage:
        click.secho("Three NATS servers and three daemons start.", bold=True)
        nats = stage.enter_context(NatsNodes(stage.folder))
        keyfile.generate(stage.folder)
        settings = _SETTINGS.format(nats=json.dumps(nats.urls)) + "".join(map(_FLOW.format, _FLOWS))
        (stage.folder / "demo.toml").write_text(settings)
        for name in "ABC":
            stage.start_daemon(name)
        endpoints, owner = _await_ready(stage)

        probe = "--key @/probe.key " + " ".join(f"--probe {endpoint}" for endpoint in endpoints)
        sending = f"--rate {_RATE} --count {count} --stay"
        stage.start("producers", f"sender --to ipc://@/in {sending} {probe}")
        stage.start("producers", f"receiver --from ipc://@/out {probe}")
        bus = stage.start(
            "producers", f"bus --in ipc://@/in --out ipc://@/out {_FAULTS} --count {count}"
        )
        totals = _follow(stage, owner, count)
        compare(json.loads(bus.communicate(timeout=5)[0])[0], totals, count)


def _follow(stage: _Stage, owner: str, count: int) -> dict[str, int]:
    """Kill the owner on the way. Returns the totals once all has its verdict."""
    killed, end = None, time.monotonic() + count / _RATE + _PATIENCE
    while time.monotonic() < end:
        daemon, line = stage.next_line()
        if line.get("flow") != _FLOWS[0]:
            continue
        _show(daemon, line)
        if line["event"] != "report":
            continue
        totals: dict[str, int] = line["totals"]
        if killed is None and totals["sent"] > count / 4:
            click.secho(f"Daemon {owner} gets SIGKILL.", bold=True)
            stage.daemons[owner].kill()
            killed = time.monotonic()
        elif killed is not None and daemon != owner:
            if owner:
                took, owner = time.monotonic() - killed, ""
                click.secho(f"Daemon {daemon} reports in its place, after {took:.1f} s.", bold=True)
            if totals["sent"] >= count and not line["in_flight"] and not line["received"]:
                return totals
    raise click.ClickException("the audit did not come to an end")
