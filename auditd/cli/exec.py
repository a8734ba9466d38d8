import contextlib
import os
import sys
import time
from pathlib import Path

import click

from auditd.cli.daemon_option import daemon_endpoints
from auditd.cli.running import COMMAND_LAST, Child, become
from auditd.cli.streams import say
from auditd.cli.unseen import environment_for
from auditd.config import values
from auditd.config.reader import MAX_NAME
from auditd.errors import InputError
from auditd.probe import preload
from auditd.probe.process import CLOSE_TIMEOUT
from auditd.probe.spool.family import Family
from auditd.protocol.keyfile import read_credentials
from auditd.protocol.spool import Place
from auditd.text import printable

_INITS = [f"{name}\n" for name in ("docker-init", "tini", "dumb-init", "catatonit")]
_POINT = "FLOW/POINT[=GLOB]"


@click.command("exec", context_settings=COMMAND_LAST)
@click.option(
    "--send", multiple=True, metavar=_POINT, help="Where its sends are recorded. Repeats."
)
@click.option("--recv", multiple=True, metavar=_POINT, help="Where its receipts are. Repeats.")
@click.option("--spool", type=Path, metavar="DIR", help="A folder that a daemon or an agent reads.")
@click.option(
    "--daemon",
    multiple=True,
    metavar="EP",
    help="Or else: where a daemon takes probes. Repeats, or takes a list with commas.",
)
@click.option("--key", type=Path, metavar="FILE", help="probe.key, for --daemon.")
@click.option("--buffer", default="256MiB", metavar="SIZE", help="Of each ring.  [default: 256MiB]")
@click.argument("words", nargs=-1, required=True, metavar="-- COMMAND...")
def command(
    send: tuple[str, ...],
    recv: tuple[str, ...],
    spool: Path | None,
    daemon: tuple[str, ...],
    key: Path | None,
    buffer: str,
    words: tuple[str, ...],
) -> None:
    """Run a command, children included, with its ZeroMQ sockets recorded for a daemon.

    GLOB picks sockets by an endpoint that they bind or connect. It exits as the command does.
    """
    rules = [*(_rule("--send", text) for text in send), *(_rule("--recv", text) for text in recv)]
    if not 0 < len(rules) <= preload.MAX_RULES:
        raise InputError(f"give --send or --recv, up to {preload.MAX_RULES} times in all")
    try:
        size = values.size(buffer)
    except ValueError as error:
        raise InputError(f"--buffer: {error}") from None
    preload.library()
    if not daemon and key is None and (folder := spool or os.environ.get("BUS_AUDITD_SPOOL")):
        with contextlib.suppress(OSError):  # it may be the first to start
            os.mkdir(folder, 0o770)
            say(f"bus-auditd: has made {printable(str(folder))}; is a forwarder to read it?")
        if not os.access(folder, os.W_OK | os.X_OK):
            problem = f"cannot write to {folder}; messages are not audited until it can"
            say(f"bus-auditd: {printable(problem)}")
        become(words, environment_for(words[0], preload.environment(str(folder), rules, size)))
    if spool is not None or not daemon or key is None:
        raise InputError("give either --spool, or both --daemon and --key")
    family = Family(daemon_endpoints(daemon), read_credentials(key, "probe"), rules[0].place)
    try:
        folder, lifeline = family.start_for_command(
            0 if (last := _ends_a_container()) else os.getpid()
        )
    except OSError as error:
        raise InputError(f"cannot start an agent: {error}; use --spool instead") from None
    environment = environment_for(words[0], preload.environment(folder, rules, size, lifeline))
    if not last:
        become(words, environment)
    _outlast(words, environment, folder)


def _rule(flag: str, text: str) -> preload.Rule:
    place, equals, glob = text.partition("=")
    flow, _, point = place.rpartition("/")
    if not all(0 < len(name) <= MAX_NAME for name in (flow, point)) or not text.isprintable():
        raise InputError(f"{flag}: {text!r} is not {_POINT}; write it like orders/sent")
    if equals and not glob:
        raise InputError(
            f"{flag}: {text!r} has an empty glob; write it like orders/sent=tcp://*:5555"
        )
    return preload.Rule(flag == "--send", Place(flow, point), glob)


def _ends_a_container() -> bool:
    with contextlib.suppress(OSError):
        return os.getpid() == 1 or (
            os.getppid() == 1 and Path("/proc/1/comm").read_text() in _INITS
        )
    return False


def _outlast(words: tuple[str, ...], environment: dict[str, str], folder: str) -> None:
    """A container ends with its first process, agent and all. So that stays until it is done."""
    child = Child(words, environment)
    while child.code is None:
        child.wait(60)
    end = time.monotonic() + CLOSE_TIMEOUT
    while os.path.exists(folder) and time.monotonic() < end:
        child.wait(0.01)
    sys.exit(child.code)
