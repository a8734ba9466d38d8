"""The daemon audits a sender, a faulty bus and a receiver, each a process of its own."""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import click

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
_SETTINGS = """
interval = "1s"
http.listen = {http}

[flows.orders]
deadline = "2s"
id = "json:id"
ordered = true
points.sent.connect = "ipc://sent"
points.billing.connect = "ipc://billing"
"""


@click.command()
@click.option("--phase", default=5.0, show_default=True, help="Seconds of each of the 3 phases.")
@click.option("--http", default="127.0.0.1:0", help="Where to serve the page.  [default: any port]")
def demo(phase: float, http: str) -> None:
    """Run clean, faulty, then clean again, and compare the findings with the faults."""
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
        daemon = start("auditd", f"run --config @/demo.toml --duration {3 * phase + 2}")
        assert daemon.stdout is not None
        bus = None
        totals: dict[str, int] = {}
        for line in map(json.loads, daemon.stdout):
            if line["event"] == "started":
                click.secho(f"The status page is at {line['http']}", bold=True)
            elif line["event"] == "ready":
                click.secho(f"Clean, faulty, then clean traffic: {phase:g} s of each.", bold=True)
                harm = f"{_FAULTS} --faulty {each} {2 * each} --count {3 * each}"
                bus = start("producers", f"bus --in ipc://@/in --out ipc://@/out {harm}")
            elif bus is not None:
                click.echo(console.render(line, colour=True))
                totals = line.get("totals", totals)
        if bus is None or not totals:
            raise click.ClickException("the audit did not start")
        _compare(json.loads(bus.communicate(timeout=5)[0])[0], totals, 3 * each)


def _compare(injected: dict[str, int], totals: dict[str, int], sent: int) -> None:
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
