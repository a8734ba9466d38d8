"""Carries a connection's bytes to libzmq, as far as there is room: the twin of ``relay_c.c``."""

import contextlib
import os
import select
import socket
import time
from array import array

from auditd.kernel.relay.gauge import CARRIED, COST, LIMIT, STOPS

# However little libzmq reads at once, its messages keep a buffer of this size alive.
BUFFER = 8 << 10
CHUNK = 128 << 10
# After a short read, let the next bytes gather. A burst then wakes libzmq's thread only once.
_SHORT, _GATHER = 16 << 10, 0.001
_LOOK_AGAIN_MS = 2


def carry(outer: socket.socket, inner: socket.socket, bell: int, gauge: "array[int]", /) -> bool:
    """Run until libzmq closes `inner`. True if the peer, on `outer`, had hung up first.

    All three must be non-blocking. A byte is written to `bell` whenever the limit is reached.
    """
    pending, ended, mute, stopped, short = memoryview(b""), False, False, False, False
    while True:
        room = gauge[LIMIT] - gauge[COST]
        full = room <= 0 and not ended
        if full and not stopped:
            gauge[STOPS] += 1
            with contextlib.suppress(OSError):
                os.write(bell, b"!")
        stopped, poller = full, select.poll()
        poller.register(inner, select.POLLIN | (select.POLLOUT if pending else 0))
        if not (pending or ended or full):
            poller.register(outer, select.POLLIN)
        events = dict(poller.poll(_LOOK_AGAIN_MS if full else None))
        answered = events.get(inner.fileno(), 0) & ~select.POLLOUT
        readable = outer.fileno() in events
        if answered and (reply := _read(inner, BUFFER)) is not None:
            if not reply:
                return ended
            # These are subscriptions and pongs. A peer that does not read them gets no more.
            mute = mute or _write(outer, reply) < len(reply)
        if readable and short and room > _SHORT:
            time.sleep(_GATHER)
        if readable and (data := _read(outer, min(CHUNK, max(room, BUFFER)))) is not None:
            gauge[CARRIED] += len(data)
            gauge[COST] += max(len(data), BUFFER)
            pending, ended, short = memoryview(data), not data, len(data) < _SHORT
            if ended:
                # Only one direction: a hang-up behind a full queue makes libzmq abort the process.
                with contextlib.suppress(OSError):
                    inner.shutdown(socket.SHUT_WR)
        if pending:
            pending = pending[_write(inner, pending) :]


def _read(end: socket.socket, size: int) -> bytes | None:
    """None if nothing has come, and empty at the end."""
    try:
        return end.recv(size)
    except BlockingIOError:
        return None
    except OSError:
        return b""


def _write(end: socket.socket, data: bytes | memoryview) -> int:
    try:
        return end.send(data)
    except OSError:
        return 0
