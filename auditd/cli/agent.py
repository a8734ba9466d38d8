import os
import signal
import sys
import time
from pathlib import Path

import click

from auditd import __version__, crash
from auditd.cli.daemon_option import daemon_endpoints
from auditd.daemon.systemd import Notifier
from auditd.forwarder.agent import Agent
from auditd.forwarder.folder import Folder
from auditd.forwarder.forwarder import Problem
from auditd.forwarder.memory import Memory
from auditd.log.logger import Log, Sink
from auditd.probe.limits import raise_file_limit
from auditd.protocol.keyfile import read_credentials

# After a signal it goes on for this long, so that workers which stop with it are reported.
_LAST_ROUNDS = 0.5


@click.command("agent")
@click.option("--spool", required=True, type=Path, metavar="DIR", help="The folder of rings.")
@click.option(
    "--daemon",
    required=True,
    multiple=True,
    metavar="EP",
    help="Where a daemon takes probes. Repeats, or takes a list with commas.",
)
@click.option("--key", required=True, type=Path, metavar="FILE", help="probe.key, from keygen.")
@click.option(
    "--log-format",
    type=click.Choice(["json", "console"], case_sensitive=False),
    help="[default: console on a terminal, or else json]",
)
def command(spool: Path, daemon: tuple[str, ...], key: Path, log_format: str | None) -> None:
    """Forward a folder's rings to a daemon on another machine."""
    endpoints = daemon_endpoints(daemon)
    credentials, folder = read_credentials(key, "probe"), Folder(str(spool.absolute()))
    folder.claim()
    raise_file_limit()
    stops: list[tuple[str, float]] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda n, _: stops.append((signal.Signals(n).name, time.monotonic())))
    # Evidence matters more than the log, so it goes on without a reader or a terminal.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    terminal = sys.stdout is not None and sys.stdout.isatty()
    log = Log(Sink(lambda: None), log_format or ("console" if terminal else "json"))
    crash.before_exit(log.crashed)
    notifier = Notifier()

    def report(problem: Problem) -> None:
        place = problem.place._asdict() if problem.place else {}
        log.limited(problem.event, extra=place, reason=problem.reason)

    agent = Agent(folder, endpoints, credentials, report)
    memory = Memory(agent.forwarder, time.time())

    def remember() -> None:
        if problem := memory.follow(time.monotonic(), time.time()):
            report(problem)

    def done() -> bool:
        remember()
        notifier.feed_watchdog()
        log.report_suppressed()
        return bool(stops) and time.monotonic() > stops[0][1] + _LAST_ROUNDS

    shown = endpoints[0] if len(endpoints) == 1 else list(endpoints)
    log.info("started", version=__version__, pid=os.getpid(), spool=folder.path, daemon=shown)
    notifier.tell("READY=1")
    remember()
    agent.run(done)
    log.report_suppressed(everything=True)
    log.info("stopped", reason=stops[0][0])
    log.sink.flush(0.4)
