import contextlib
import functools
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import click

from auditd.cli.exits import Exit, exit_code
from auditd.cli.running import COMMAND_LAST, Child
from auditd.cli.streams import say
from auditd.cli.unseen import environment_for
from auditd.config import Flow, values
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.probe import preload
from auditd.probe.limits import raise_file_limit
from auditd.protocol.ids import id_reader
from auditd.protocol.spool import MAX_RING
from auditd.text import printable
from auditd.watch import summary, table
from auditd.watch.audit import Watch
from auditd.watch.rings import Rings

# Seconds between looks at the rings, and between verdicts.
_READING, _JUDGING = 0.025, 0.25


def _say(lines: Iterable[str]) -> None:
    """Standard output is the command's."""
    say("\n".join(lines))


@click.command("watch", context_settings=COMMAND_LAST)
@click.option("--deadline", metavar="TIME", help="How long a message may take.  [default: 10s]")
@click.option("--id", metavar="SPEC", help="Names messages: json:a.b, frame:1 or regex:id=(\\d+).")
@click.option("--json", "file", type=Path, metavar="FILE", help="Write the result there too.")
@click.argument("words", nargs=-1, required=True, metavar="-- COMMAND...")
def command(
    deadline: str | None, id: str | None, file: Path | None, words: tuple[str, ...]
) -> None:
    """Run a command, and audit every ZeroMQ link among its processes.

    It exits as the command did if that failed, and otherwise with the verdict.
    """
    flag = "--deadline"
    try:
        seconds = Flow({}).deadline if deadline is None else values.duration(deadline)
        flag = "--id"
        id is None or id_reader(id)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    preload.library()
    shared = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with (
        _opened(file) as output,
        tempfile.TemporaryDirectory(".watch", "bus-auditd-", shared, True) as folder,
    ):
        result = _watch(words, folder, seconds, id)
        _say(table.table(result))
        code = exit_code(result["overall"])
        if output is not None:
            try:
                with output:
                    print(json.dumps(result, indent=2), file=output)
            except OSError as error:
                say(printable(f"Error: --json: {file}: cannot be written: {error.strerror}"))
                code = Exit.BAD_INPUT
    sys.exit(result["exit_code"] or code)


def _opened(file: Path | None) -> contextlib.AbstractContextManager[TextIO | None]:
    """Before the command runs, so that a wrong path costs nothing."""
    try:
        return contextlib.nullcontext() if file is None else open(file, "w")
    except OSError as error:
        raise InputError(f"--json: {file}: cannot be written: {error.strerror}") from None


def _watch(words: tuple[str, ...], folder: str, deadline: float, id: str | None) -> summary.Summary:
    key, to_unix = Key.generate(), time.time() - time.monotonic()
    watch = Watch(
        key, deadline, id, to_unix, lambda it, line: _say(table.finding(summary.ends(it), line))
    )
    environment = environment_for(words[0], preload.environment(folder, [], MAX_RING))
    child = Child(words, environment, functools.partial(shutil.rmtree, folder, ignore_errors=True))
    judged, ended = 0.0, None
    # Only now, so that the command keeps its own. Its rings can wait for a processor.
    raise_file_limit()
    os.nice(10)
    with contextlib.closing(Rings(folder, key)) as rings:
        while True:
            child.wait(0 if rings.behind else _READING)
            now = time.monotonic()
            watch.take(*rings.read(now, settle=child.code is None or rings.live > 0))
            if now > judged + _JUDGING or child.code is not None:
                watch.judge(rings.in_hand_since(now))
                judged = time.monotonic()
            if child.code is None or (rings.behind and not child.interrupted):
                continue
            # Processes that it has left running get a deadline to finish what is on its way.
            ended = ended or now
            waits = now < ended + _JUDGING or (watch.awaits_messages and now < ended + deadline)
            if not rings.live or not waits or child.interrupted:
                break
        watch.take(*rings.read(time.monotonic(), settle=False))
        watch.finish()
        return summary.summarize(watch.topology, child.code, rings.live)
