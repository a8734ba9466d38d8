"""What a wrapped socket tells its sink, when sends and receives go well and when they do not."""

import contextlib
import signal
import socket as raw
import sys
import threading

import numpy
import pytest
import zmq

from auditd import Probe
from auditd.probe.sockets import UNLABELLED
from tests.harness import PATIENCE, eventually
from tests.probe.wrapping import ListSink, audited, drained, inproc, joined

stamps = pytest.mark.parametrize("timestamp", [False, True])
enters = pytest.mark.parametrize("entering", [False, True])
PIPELINE = zmq.PUSH, zmq.PULL


def test_arrays_are_recorded_as_they_lie_in_memory(world):
    left, right = joined(world)
    sender, sent = audited(left, True)
    grid = numpy.arange(6, dtype="<i8").reshape(2, 3)
    for array in (grid.T, grid.view("datetime64[s]"), grid.view("datetime64[s]").T):
        sender.send(array)
    assert sent.log == drained(right) == [grid.tobytes()] * 3


def test_a_poller_sees_the_rest_of_a_stamped_message(world):
    left, right = joined(world)
    audited(left, True, timestamp=True)[0].send_multipart([b"a", b"b", b"c"])
    receiver, received = audited(right, False, timestamp=True)
    poller = zmq.Poller()
    poller.register(receiver, zmq.POLLIN)
    for frame in (b"a", b"b", b"c"):
        assert (poller.poll(0), received.log) == ([(receiver, zmq.POLLIN)], [])
        assert receiver.recv() == frame
    assert (poller.poll(0), received.messages) == ([], [[b"a", b"b", b"c"]])


def test_a_message_without_a_timestamp_arrives_whole(world):
    left, right = joined(world)
    receiver, received = audited(right, False, timestamp=True)
    left.send_multipart([b"a", b"b"])
    left.send(b"c")
    left.send_multipart([b"d", b"e"])
    assert [receiver.recv_multipart(), receiver.recv_multipart()] == [[b"a", b"b"], [b"c"]]
    assert received.log == [([b"a", b"b"], None, UNLABELLED), (b"c", None, UNLABELLED)]
    assert "no timestamp" in received.warnings[0]
    assert receiver.recv() == b"d" and receiver.events & zmq.POLLIN
    right.close()
    with pytest.raises(zmq.ZMQError):
        receiver.recv()


def test_the_timestamp_frame_keeps_its_format(world, monkeypatch):
    left, right = joined(world)
    monkeypatch.setattr("time.time", lambda: 258.5)
    audited(left, True, timestamp=True)[0].send(b"x")
    assert right.recv_multipart() == [b"x", b"\xffauditd\x01\x02\x01\0\0\0\0\0\0"]


def test_requests_and_replies_take_turns_with_timestamps(world):
    client, server = (
        audited(audited(socket, True, timestamp=True)[0], False, timestamp=True)[0]
        for socket in joined(world, (zmq.REQ, zmq.REP))
    )
    for _ in range(2):
        client.send_multipart([b"a", b"b"])
        server.send(server.recv() + server.recv())
        assert client.recv_multipart() == [b"ab"]


def test_an_address_without_a_message_gets_no_timestamp(world):
    router, dealer = joined(world, (zmq.ROUTER, zmq.DEALER), routing_id=b"me")
    dealer.send(b"hello")
    router.recv_multipart()
    sender = audited(router, True, timestamp=True)[0]
    sender.send(b"me")
    sender.send_multipart([b"me", b"x"])
    assert dealer.recv_multipart()[0] == b"x"


def test_a_stream_sockets_message_ends_with_its_second_frame(world):
    original, endpoint = world.bound(zmq.STREAM)
    sender, sent = audited(original, True)
    with raw.create_connection(("127.0.0.1", int(endpoint.split(":")[-1])), PATIENCE) as peer:
        address, _ = sender.recv_multipart()
        sender.send_multipart([address, b"x"], zmq.SNDMORE)
        assert sent.log == [[address, peer.recv(1)]]


@enters
def test_a_frame_that_is_refused_leaves_its_message_open(world, entering):
    left, right = joined(world)
    sender, sent = audited(left, True, entering=entering)
    with pytest.raises(BufferError):
        sender.send_multipart([b"a", memoryview(b"strided")[::2]])
    sender.send(b"b")
    sender.send(b"c")
    assert sent.log == drained(right) == [[b"a", b"b"], b"c"] and not sent.open


def half_sent(world, sender, peer):
    """Leave a message half sent to a peer that is gone, and give another peer."""
    sender.send(b"first", zmq.SNDMORE)
    peer.disconnect(sender.last_endpoint)
    other = world.socket(zmq.PULL)
    other.connect(sender.last_endpoint)
    sender.get(zmq.EVENTS)  # it hears of both
    return other


@enters
def test_a_message_that_libzmq_throws_away_is_no_part_of_the_next(world, entering):
    left, right = joined(world, PIPELINE)
    sender, sent = audited(left, True, entering=entering)
    other = half_sent(world, sender, right)
    with pytest.raises(zmq.Again):
        sender.send(b"last", zmq.DONTWAIT)
    sender.send(b"next")
    assert sent.log == drained(other) == [b"next"]


@stamps
@enters
def test_the_end_of_a_message_does_not_go_to_another_peer(world, entering, timestamp):
    left, right = joined(world, PIPELINE)
    sender, sent = audited(left, True, entering=entering, timestamp=timestamp)
    other = half_sent(world, sender, right)
    sender.send(b"last")
    sender.send(b"next")
    assert sent.messages == [[b"first", b"last"], b"next"]
    assert other.recv() == b"next"


@stamps
def test_a_send_is_entered_before_the_peer_can_have_it(world, timestamp):
    left, right = joined(world)

    class Watching(ListSink):
        def begin(self, *arguments):
            self.calls.append(right.poll(0))
            return super().begin(*arguments)

    sender, sent = audited(left, True, timestamp=timestamp, sink=Watching())
    for sent.entering, sent.room in [(False, True), (True, True), (True, False)]:
        sender.send(b"x")
        right.recv_multipart()
    assert sent.calls == ["record", 0, "begin", "confirm", 0, "begin", "record"]
    assert sent.messages == [b"x"] * 3


def test_a_send_blocks_only_once_it_is_entered_as_waiting(world):
    labelled = []
    original, endpoint = world.bound(zmq.PUSH, inproc())
    sender, sent = audited(original, True, id=labelled.append, entering=True)
    with pytest.raises(zmq.Again):
        sender.send(b"hurried", zmq.DONTWAIT)
    thread = threading.Thread(target=sender.send, args=[b"patient"])
    thread.start()
    eventually(lambda: "wait" in sent.calls)
    peer = world.socket(zmq.PULL)
    peer.connect(endpoint)
    assert peer.recv() == b"patient"
    thread.join()
    assert sent.calls == ["begin", "cancel", "begin", "cancel", "wait", "confirm"]
    assert (sent.log, labelled) == ([b"patient"], [b"hurried", b"patient"])


@stamps
@enters
@pytest.mark.parametrize("broken", ["record", "begin", "confirm"])
def test_a_sink_that_fails_costs_the_application_nothing(world, broken, entering, timestamp):
    def fail(*_):
        raise RuntimeError

    sink = ListSink(entering)
    setattr(sink, broken, fail)
    sink.warn = fail
    sender, receiver = (
        audited(socket, sends, timestamp=timestamp, sink=sink)[0]
        for socket, sends in zip(joined(world), [True, False], strict=True)
    )
    sender.send(b"a")
    sender.send_multipart([b"b", b"c"])
    assert drained(receiver) == [b"a", [b"b", b"c"]]


class Stop(BaseException):
    pass


@contextlib.contextmanager
def interrupted_in(function):
    """Signals keep coming, and the first that finds the named function running raises Stop."""
    done, main = threading.Event(), threading.get_ident()
    sightings = []

    def handle(_, frame):
        sightings.append((frame.f_code.co_name, frame.f_lasti))
        # Twice at one instruction means that it is blocked there.
        if not done.is_set() and sightings[-2:] == [(function, frame.f_lasti)] * 2:
            done.set()
            raise Stop

    def pester():
        while not done.wait(0.005):
            signal.pthread_kill(main, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, handle)
    thread = threading.Thread(target=pester)
    thread.start()
    try:
        with pytest.raises(Stop):
            yield
    finally:
        done.set()
        thread.join()
        signal.signal(signal.SIGUSR1, before)


@enters
def test_an_interrupted_send_is_in_doubt(world, entering):
    sender, sent = audited(world.bound(zmq.PUSH)[0], True, entering=entering)
    with interrupted_in("<lambda>" if entering else "send"):
        sender.send(b"x")
    assert (sent.doubted, sent.log, sent.open) == ([b"x"], [], {})
    assert sent.calls[-1] == ("doubt" if entering else "unconfirmed")


@stamps
def test_an_interrupted_wait_for_room_leaves_nothing_behind(world, timestamp):
    original, endpoint = world.bound(zmq.PUSH, inproc())
    sender, sent = audited(original, True, timestamp=timestamp)
    with interrupted_in("_send_more"):
        sender.send_multipart([b"a", b"b"])
    peer = audited(world.socket(zmq.PULL), False, timestamp=timestamp)[0]
    peer.connect(endpoint)
    sender.send(b"next")
    assert sent.messages == drained(peer) == [b"next"] and not sent.doubted


@enters
def test_a_message_is_in_doubt_if_one_of_its_frames_was_interrupted(world, entering):
    def interrupt(frame, event, _):
        if event == "return" and frame.f_code.co_name == "_send_more":
            raise Stop  # which also ends the profiling

    left, right = joined(world)
    sender, sent = audited(audited(left, True)[0], True, entering=entering)
    with pytest.raises(Stop):
        sys.setprofile(interrupt)
        sender.send(b"a", zmq.SNDMORE)
    sender.send(b"b")
    sender.send(b"c")
    assert drained(right) == [[b"a", b"b"], b"c"]
    assert (sent.doubted, sent.log) == ([[b"a", b"b"]], [b"c"])


class Interrupting(ListSink):
    """A probe under the one that is tested. It raises as a signal does after libzmq's work."""

    armed = True

    def record(self, *arguments):
        if self.armed:
            self.armed = False
            raise Stop


def test_a_message_that_is_interrupted_before_its_timestamp_stays_apart_from_the_next(world):
    class Interrupted(ListSink):
        def begin(self, *arguments):
            self.entering = False
            raise Stop

    left, right = joined(world)
    sender, sent = audited(left, True, timestamp=True, sink=Interrupted(entering=True))
    with pytest.raises(Stop):
        sender.send(b"a")
    assert not sent.calls and not right.poll(0)
    sender.send(b"b")
    assert sent.messages == drained(audited(right, False, timestamp=True)[0]) == [b"a", b"b"]


@enters
def test_a_timestamp_that_is_sent_again_after_a_signal_is_not_delivered(world, entering):
    left, right = joined(world)
    below = audited(left, True, sink=Interrupting())[0]
    sender, sent = audited(below, True, timestamp=True, entering=entering)
    with pytest.raises(Stop):
        sender.send(b"a")
    sender.send(b"b")
    assert (sent.doubted, sent.messages) == ([b"a"], [b"b"])
    assert drained(audited(right, False, timestamp=True)[0]) == [b"a", b"b"]


@stamps
def test_an_interrupted_receive_is_no_part_of_the_next(world, timestamp):
    left, right = joined(world)
    sender = audited(left, True, timestamp=timestamp)[0]
    below = audited(right, False, sink=Interrupting())[0]
    receiver, received = audited(below, False, timestamp=timestamp)
    sender.send_multipart([b"a", b"b"])
    sender.send(b"next")
    with pytest.raises(Stop):
        receiver.recv_multipart()
    assert received.messages == [] and drained(receiver) == received.messages == [b"next"]


@pytest.mark.parametrize("ring", [False, True])
def test_a_request_is_tried_only_once_when_its_peer_has_left(world, tmp_path, ring):
    """A try that fails leaves the delimiter written, and a second one would wait for ever."""
    with contextlib.ExitStack() as stack:
        original, worker = joined(world, (zmq.REQ, zmq.REP), sndtimeo=1000)
        if ring:
            probe = stack.enter_context(Probe(flow="f", point="sent", spool=tmp_path))
            asker = probe.wrap(original)
        else:
            asker, _ = audited(original, True, entering=True)
        for _ in range(3):
            asker.send(b"question")
            worker.send(worker.recv())
            asker.recv()
        worker.disconnect(original.last_endpoint)
        assert asker.send(b"question") is None
