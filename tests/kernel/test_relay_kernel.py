import contextlib
import os
import random
import socket
from array import array
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from auditd.kernel.relay import relay_py
from auditd.kernel.relay.gauge import CARRIED, LIMIT, STOPS
from tests.harness import PATIENCE, eventually

relay_c = pytest.importorskip("auditd.kernel.relay.relay_c")


@pytest.fixture(params=[relay_py, relay_c], ids=["python", "c"])
def relay(request):
    (peer, outer), (inner, zmq), (rung, bell) = socket.socketpair(), socket.socketpair(), os.pipe()
    gauge = array("q", [0, 0, 1 << 40, 0])
    for ours, theirs in ((outer, peer), (inner, zmq)):
        ours.setblocking(False)
        theirs.settimeout(PATIENCE)
    with ThreadPoolExecutor(2) as pool, peer, outer, inner, zmq:
        yield SimpleNamespace(
            peer=peer,
            zmq=zmq,
            rung=rung,
            gauge=gauge,
            pool=pool,
            start=lambda: pool.submit(request.param.carry, outer, inner, bell, gauge),
        )
        with contextlib.suppress(OSError):
            zmq.shutdown(socket.SHUT_RDWR)
    os.close(rung)
    os.close(bell)


def read_all(end):
    return b"".join(iter(lambda: end.recv(1 << 16), b""))


def test_all_that_a_peer_sent_arrives_before_its_end_and_libzmq_can_still_write(relay):
    data, carried = random.Random(1).randbytes(3_000_000), relay.start()
    relay.zmq.sendall(b"subscribe")
    assert relay.peer.recv(99) == b"subscribe"
    relay.pool.submit(lambda: (relay.peer.sendall(data), relay.peer.close()))
    assert read_all(relay.zmq) == data
    relay.zmq.sendall(b"pong")
    relay.zmq.close()
    assert carried.result(PATIENCE) is True
    assert relay.gauge[CARRIED] == len(data)


def test_it_stops_at_the_limit_rings_and_goes_on_when_that_rises(relay):
    relay.gauge[LIMIT] = 20_000
    relay.peer.sendall(bytes(100_000))
    relay.peer.close()
    relay.start()
    assert os.read(relay.rung, 9) == b"!"
    assert (relay.gauge[CARRIED], relay.gauge[STOPS]) == (20_000, 1)
    relay.gauge[LIMIT] = 1 << 40
    assert len(read_all(relay.zmq)) == 100_000


def test_it_ends_when_libzmq_hangs_up_even_with_bytes_in_hand(relay):
    carried = relay.start()
    relay.peer.setblocking(False)

    def blocked():
        with contextlib.suppress(BlockingIOError):
            return not relay.peer.send(bytes(1 << 20))
        return relay.gauge[CARRIED]

    eventually(blocked)
    relay.zmq.close()
    assert carried.result(PATIENCE) is False
