"""`--daemon`, as `agent` and `exec` take it."""

import re
from collections.abc import Iterable
from pathlib import Path

from auditd.config import values
from auditd.errors import InputError
from auditd.probe.daemons import distinct

# An ipc path may hold a comma, so one separates only before a scheme or a whole HOST:PORT.
_SEPARATOR = re.compile(r",(?=\s*(?:\w+://|(?:\[[^\],]*\]|[\w.*-]+):(?:\d+|\*)\s*(?:,|$)))")


def daemon_endpoints(given: Iterable[str]) -> tuple[str, ...]:
    texts = [text for value in given for text in _SEPARATOR.split(value)]
    try:
        return distinct(values.endpoint(text, bind=False, folder=Path.cwd()) for text in texts)
    except ValueError as error:
        raise InputError(f"--daemon: {error}") from None
