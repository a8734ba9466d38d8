"""A list of daemons, any one of which will do: its checks, and the addresses of its names."""

import _socket
import math
import re
import time
from collections.abc import Iterable, Sequence

from auditd.kernel.native import start_thread
from auditd.probe.waiting import wait_until

# Far more than a cluster has. With the longest endpoints, they still fit the pipe to an agent.
MAX_DAEMONS = 64
# A host name has at most 253 characters.
_MAX_ENDPOINT = 300
# A look-up that takes longer goes on, and serves the next round.
_LOOKUP_WAIT = 0.05
# An agent's rings all ask at once, and share an answer that is this fresh.
_FRESH = 0.25
_NAMED = re.compile(r"tcp://(?![\d.]+:)([\w.-]+):(\d+)")


def distinct(endpoints: Iterable[str]) -> tuple[str, ...]:
    """Raises ValueError if they are too many."""
    found = tuple(dict.fromkeys(endpoints))
    if len(found) > MAX_DAEMONS:
        raise ValueError(f"a list has at most {MAX_DAEMONS} daemons, not {len(found):,}")
    if len(found) > 1 and len(longest := max(found, key=len)) > _MAX_ENDPOINT:
        raise ValueError(f"{longest[:40]}... is not an endpoint; its host name is too long")
    return found


class Addresses:
    """Looks up the names in a list, each on a thread of its own.

    libzmq would do it on the thread that all sockets share, where one name that gets no answer
    holds up the handshakes with all the other daemons.
    """

    def __init__(self, endpoints: Sequence[str]) -> None:
        self._endpoints, self.several = endpoints, len(endpoints) > 1
        self._found: dict[str, str | None] = {}
        self._asked: dict[str, float] = {}
        self._pending: set[str] = set()

    def find(self, index: int) -> str | None:
        """The endpoint to connect to, or None while its name has no address."""
        endpoint = self._endpoints[index]
        if not self.several or (named := _NAMED.fullmatch(endpoint)) is None:
            return endpoint
        host, now = named[1], time.monotonic()
        if host not in self._pending and now >= self._asked.get(host, -math.inf) + _FRESH:
            self._asked[host] = now
            self._pending.add(host)
            try:
                start_thread(self._look_up, (host,))
            except RuntimeError:  # there can be no more threads, so it is left to libzmq
                self._found[host] = host
                self._pending.discard(host)
            wait_until(lambda: host not in self._pending, _LOOKUP_WAIT, alone=True)
        address = self._found.get(host)
        return address and f"tcp://{address}:{named[2]}"

    def _look_up(self, host: str) -> None:
        try:
            # `socket` may be gevent's. Like libzmq, this takes a name's first IPv4 address.
            found = _socket.getaddrinfo(host.encode(), None, _socket.AF_INET, _socket.SOCK_STREAM)
            self._found[host] = str(found[0][4][0])
        except OSError:
            self._found[host] = None
        finally:
            self._pending.discard(host)
