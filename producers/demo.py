"""The daemon audits a sender, a faulty bus and a receiver, each a process of its own.

In a second flow a worker is killed, and its spool shows which jobs it took with it.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import click
import zmq

from auditd import Probe
from auditd.log import console

_RATE = 200
_FAULTS = "--drop .004 --duplicate .003 --corrupt .003 --delay .002 --reorder .002 --seed 6"
# What the bus did, and the count that must show it.
_PAIRS = {
    "drop": "lost",
    "duplicate": "duplicated",
    "corrupt": "corrupted",
    "overtaken": "reordered",
}
_JOBS = [f"job-{n}" for n in range(10)]
# The worker hangs after this many, with the rest in its queue.
_DONE = 7
_SETTINGS = """
interval = "1s"
spool = "spool"
http.listen = {http}

[flows.orders]
deadline = "2s"
id = "json:id"
ordered = true
points.sent.connect = "ipc://sent"
points.billing.connect = "ipc://billing"

[flows.jobs]
deadline = "2s"
id = "json:id"
points = {{sent = {{}}, worker = {{}}}}
"""


@click.command()
@click.option("--phase", default=5.0, show_default=True, help="Seconds of each of the 3 phases.")
@click.option("--http", default="127.0.0.1:0", help="Where to serve the page.  [default: any port]")
def demo(phase: float, http: str) -> None:
    """Run clean, faulty, then clean again, and kill a worker. Compare the findings with that."""
    each = int(phase * _RATE)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def start(module: str, arguments: str) -> "subprocess.Popen[bytes]":
            words = [word.replace("@", str(folder)) for word in arguments.split()]
            process = subprocess.Popen(
                [sys.executable, "-m", module, *words], stdout=subprocess.PIPE
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        (folder / "demo.toml").write_text(_SETTINGS.format(http=json.dumps(http)))
        sending = f"--rate {_RATE} --count {3 * each} --stay"
        start("producers", f"sender --to ipc://@/in --tap ipc://@/sent {sending}")
        start("producers", "receiver --from ipc://@/out --tap ipc://@/billing")
        (folder / "spool").mkdir()
        working = f"--flow jobs --point worker --spool @/spool --hang-after {_DONE}"
        worker = start("producers", f"receiver --from ipc://@/jobs {working}")
        probe = stack.enter_context(Probe(flow="jobs", point="sent", spool=folder / "spool"))
        daemon = start("auditd", f"run --config @/demo.toml --duration {3 * phase + 2}")
        assert daemon.stdout is not None
        bus = None
        totals: dict[str, int] = {}
        named: list[str] = []
        for line in map(json.loads, daemon.stdout):
            if line["event"] == "started":
                click.secho(f"The status page is at {line['http']}", bold=True)
            elif line["event"] == "ready":
                click.secho(f"Clean, faulty, then clean traffic: {phase:g} s of each.", bold=True)
                harm = f"{_FAULTS} --faulty {each} {2 * each} --count {3 * each}"
                bus = start("producers", f"bus --in ipc://@/in --out ipc://@/out {harm}")
            elif bus is not None and line.get("flow") == "jobs":
                if line["event"] in ("probe_died", "finding"):
                    click.echo(console.render(line, colour=True))
                if line["event"] == "finding" and line["kind"] == "lost":
                    named += [message["id"] for message in line["messages"]]
            elif bus is not None:
                click.echo(console.render(line, colour=True))
                totals = line.get("totals", totals)
                if totals.get("sent", 0) > 2.4 * each and worker.returncode is None:
                    _kill_at_work(worker, probe, f"ipc://{folder}/jobs")
        if bus is None or not totals:
            raise click.ClickException("the audit did not start")
        compare(json.loads(bus.communicate(timeout=5)[0])[0], totals, 3 * each)
        if sorted(named) != _JOBS[_DONE:]:
            raise click.ClickException(f"the worker took {_JOBS[_DONE:]} with it, not {named}")
        click.secho(f"It named what the killed worker took with it: {' '.join(named)}", fg="green")


def _kill_at_work(worker: "subprocess.Popen[bytes]", probe: Probe, endpoint: str) -> None:
    assert worker.stdout is not None
    with zmq.Context() as context, probe.wrap(context.socket(zmq.PUSH)) as jobs:
        jobs.sndtimeo = jobs.linger = 10_000
        jobs.bind(endpoint)
        for name in _JOBS:
            jobs.send_json({"id": name})
    worker.stdout.readline()  # it hangs
    click.secho(f"A worker hangs after {_DONE} of {len(_JOBS)} jobs, and gets SIGKILL.", bold=True)
    worker.kill()
    worker.wait()
    probe.close()  # while there is a daemon to hear it


def compare(injected: dict[str, int], totals: dict[str, int], sent: int) -> None:
    truth = {"sent": sent, "received": injected["forwarded"]}
    truth |= {count: injected[fault] for fault, count in _PAIRS.items()}
    truth |= dict.fromkeys(("unexpected", "unbalanced", "unverified"), 0)
    click.secho(f"\n{'':12}{'injected':>10}{'found':>10}", bold=True)
    for name, count in truth.items():
        colour = None if count == totals[name] else "red"
        click.secho(f"{name:12}{count:>10}{totals[name]:>10}", fg=colour)
    if any(count != totals[name] for name, count in truth.items()):
        raise click.ClickException("the daemon's counts differ from the producers' own record")
    click.secho("\nThe daemon found exactly what was injected.", fg="green")
