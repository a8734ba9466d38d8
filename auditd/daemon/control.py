"""The local socket on which a running daemon takes `bus-auditd acknowledge`.

HTTP is read-only, as anyone who can scrape can reach it. This socket is found from the settings,
and serves only the daemon's own user and root. A request and its reply are a line of JSON each.
"""

import asyncio
import contextlib
import hashlib
import os
import socket
import struct
import sys
from collections.abc import Awaitable, Callable

import msgspec

from auditd.config import Settings
from auditd.errors import InputError

# A request is a flow's name at most.
_MAX_REQUEST = 4096
_REQUEST_SECONDS = 5.0
# The reply waits for a report to be stored, which takes seconds with a large backlog.
REPLY_SECONDS = 60.0


class Request(msgspec.Struct):
    flow: str | None = None


class Reply(msgspec.Struct):
    flows: list[str] = []
    error: str | None = None


def address(settings: Settings) -> str:
    """Of the daemon that has this state folder, or else this settings file."""
    assert settings.file is not None
    file = settings.file.absolute()
    home = settings.state_dir.resolve() if settings.state_dir else file.parent.resolve() / file.name
    name = f"bus-auditd-{hashlib.sha256(os.fsencode(home)).hexdigest()[:32]}"
    # An abstract name needs no folder that both may write to, and goes with its process.
    return f"\0{name}" if sys.platform == "linux" else f"/tmp/{name}"


def _permitted(peer: socket.socket) -> bool:
    if sys.platform != "linux":
        return True  # the file's mode has decided
    _, user, _ = struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return user in (0, os.geteuid())


async def serve(
    settings: Settings, acknowledge: Callable[[str | None], Awaitable[list[str]]]
) -> asyncio.Server:
    """Raises OSError if another daemon has the address."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            try:
                if not _permitted(writer.get_extra_info("socket")):
                    raise InputError("only the daemon's own user, or root, may acknowledge")
                line = await asyncio.wait_for(reader.readline(), _REQUEST_SECONDS)
                reply = Reply(await acknowledge(msgspec.json.decode(line, type=Request).flow))
            except (ValueError, msgspec.MsgspecError) as error:
                reply = Reply(error=str(error))
            writer.write(msgspec.json.encode(reply) + b"\n")

    path = address(settings)
    server = await asyncio.start_unix_server(answer, path, limit=_MAX_REQUEST)
    if not path.startswith("\0"):
        os.chmod(path, 0o600)
    return server


def request(settings: Settings, flow: str | None) -> Reply:
    """Ask the running daemon. Raises OSError if there is none, or it does not answer."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(REPLY_SECONDS)
        connection.connect(address(settings))
        with contextlib.suppress(BrokenPipeError):  # a refusal does not wait for the request
            connection.sendall(msgspec.json.encode(Request(flow)) + b"\n")
        with connection.makefile("rb") as replies:
            try:
                return msgspec.json.decode(replies.readline(1 << 20), type=Reply)
            except msgspec.MsgspecError:
                raise ConnectionError("it stopped before it had answered") from None
