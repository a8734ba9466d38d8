"""Single settings, as people type them. Each parser raises ValueError with the mend."""

import difflib
import re
from collections.abc import Callable, Iterable
from pathlib import Path

_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60}
_SECONDS |= {"h": 3600, "hour": 3600, "d": 86400, "day": 86400, "": 1}
_BYTES = {"": 1, "b": 1, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30}
_BYTES |= {"kb": 10**3, "mb": 10**6, "gb": 10**9}
_QUANTITY = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*([a-z]*)")
# The daemon looks at its clock about this often, so a shorter time would mean nothing.
_MIN_SECONDS = 0.01
_MAX_SECONDS = 10 * 365 * 86400
# What fits in sockaddr_un on Linux.
_MAX_IPC_PATH = 107


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f'did you mean "{nearest[0]}"?' if nearest else f"use one of: {', '.join(known)}"


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError(f"expected text in quotes, not {value!r}")
    return value.strip()


def texts(value: object) -> list[str]:
    """A string or a list of them, kept exactly."""
    items = value if isinstance(value, list | tuple) else [value]
    if not items or not all(isinstance(item, str) for item in items):
        raise ValueError(f"expected a string or a list of strings, not {value!r}")
    return [str(item) for item in items]


def flag(value: object) -> bool:
    if isinstance(value, str):
        value = {"true": True, "false": False}.get(value.strip().lower(), value)
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, not {value!r}")
    return value


def whole(low: int, high: int) -> Callable[[object], int]:
    def parse(value: object) -> int:
        if isinstance(value, str) and value.strip().isdecimal():
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"expected a whole number from {low} to {high}, not {value!r}")
        return value

    return parse


def choice(*options: str) -> Callable[[object], str]:
    def parse(value: object) -> str:
        word = text(value).lower()
        if word not in options:
            raise ValueError(f"{value!r} is not known; {suggestion(word, options)}")
        return word

    return parse


def _quantity(value: object, units: dict[str, float] | dict[str, int]) -> float | None:
    if type(value) is int or type(value) is float:
        return value
    if match := _QUANTITY.fullmatch(str(value).strip().lower()):
        number, unit = match.groups()
        if scale := units.get(unit) or (len(unit) > 3 and units.get(unit.removesuffix("s"))):
            return float(number) * scale
    return None


def duration(value: object) -> float:
    """Seconds.

    >>> duration("250ms"), duration("2 minutes"), duration(5)
    (0.25, 120.0, 5.0)
    """
    seconds = _quantity(value, _SECONDS)
    if seconds is None:
        raise ValueError(f'{value!r} is not a duration; write "250ms", "1.5s", "2m" or "1h"')
    if not _MIN_SECONDS <= seconds <= _MAX_SECONDS:
        raise ValueError(f"{value!r} is out of range; use 10ms to 3650d")
    return float(seconds)


def size(value: object) -> int:
    count = _quantity(value, _BYTES)
    if count is None or not 1 <= count <= 1 << 30:
        raise ValueError(f'{value!r} is not a size from 1 byte to 1 GiB; write it like "64MiB"')
    return int(count)


def frame_slice(value: object) -> tuple[int | None, int | None]:
    """A slice as Python writes it, or the number of one frame."""
    spec = str(value).replace(" ", "")
    if re.fullmatch(r"-?\d{1,6}", spec):
        return int(spec), int(spec) + 1 or None
    match = re.fullmatch(r"(-?\d{1,6})?:(-?\d{1,6})?", spec)
    if not match:
        raise ValueError(f'{value!r} is not a slice of frames; "1:" drops the first frame')
    start, stop = (int(end) if end else None for end in match.groups())
    if stop == 0 or (start and stop and start * stop > 0 and start >= stop):
        raise ValueError(f'{value!r} selects no frame; "1:" drops the first frame')
    return start, stop


def host_port(value: object) -> tuple[str, int]:
    match = re.fullmatch(r"(?:http://)?(\[[^\]]+\]|[^:/\s]+):(\d{1,5})/?", str(value).strip())
    if not match or int(match[2]) > 65535:
        raise ValueError(f'{value!r} is not HOST:PORT; write it like "127.0.0.1:9478"')
    return match[1].strip("[]").replace("*", "0.0.0.0"), int(match[2])


def endpoint(value: object, *, bind: bool, folder: Path) -> str:
    """A tcp or ipc endpoint in the form that ZeroMQ takes."""
    scheme, _, address = text(value).rpartition("://")
    scheme = scheme.lower() or "tcp"
    if scheme == "ipc" and address:
        path = address if address.startswith("@") else str(folder / address)
        if len(path.encode()) > _MAX_IPC_PATH:
            raise ValueError(f"the path {path} is over {_MAX_IPC_PATH} bytes; use a shorter one")
        return f"ipc://{path}"
    match = re.fullmatch(r"(\[[0-9A-Fa-f:.]+(?:%\w+)?\]|\w[\w.-]*|\*):(\d{1,5}|\*)", address)
    if scheme != "tcp" or not match or not address.isascii():
        raise ValueError(
            f"{value!r} is not an endpoint; write tcp://HOST:PORT, tcp://[::1]:PORT or ipc://PATH"
        )
    host, port = match[1].lower(), 0 if match[2] == "*" else int(match[2])
    if port > 65535:
        raise ValueError(f"{value!r} has no valid port; use 1 to 65535")
    if not bind and (host == "*" or port == 0):
        raise ValueError(f"cannot connect to {value!r}; name a host and a port, or use bind")
    if bind and host == "localhost":  # ZeroMQ binds to addresses and interfaces, not to names
        host = "127.0.0.1"
    return f"tcp://{host}:{port}"
