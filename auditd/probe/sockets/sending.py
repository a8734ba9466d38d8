"""Records what is sent.

`Sender.frames` mirrors the unfinished message that libzmq holds. A frame that pyzmq refuses leaves
that message open, and the next one goes out joined to it. EAGAIN in the middle of a message means
that its peer has left, and that libzmq has thrown the earlier frames away.
"""

from collections.abc import Callable
from typing import Any

import zmq

from auditd.kernel.ring.entries import CANCEL, CONFIRM, DOUBT, SENDING
from auditd.probe.sockets.backend import (
    BAD_ARGUMENT,
    DONTWAIT,
    EVENTS,
    POLLOUT,
    REFUSED,
    SNDMORE,
    Calls,
    as_int,
    wire_bytes,
)
from auditd.probe.sockets.recorder import Labelled, Recorder
from auditd.protocol.rules import Raw

# These never wait in the middle of a message. If its peer has left they drop it, and DONTWAIT would
# turn that into an EAGAIN, after which a second try would send the last frame as a message.
_BALANCING = {zmq.PUSH, zmq.DEALER, zmq.REQ}


class Sender:
    def __init__(self, below: Calls, recorder: Recorder) -> None:
        self.frames: list[bytes] = []
        self._send, self._get, self._recorder = below.send, below.get, recorder
        self._type = below.get(zmq.TYPE)
        # A send that may block is first tried without waiting, to learn whether it will. But a REQ
        # has written its delimiter by the time that a try fails, and cannot be tried again.
        self.may_try_twice = self._type != zmq.REQ
        self._unsure = False  # whether libzmq really has all of `frames`
        # Async and green sockets try a message again after EAGAIN, and it is labelled only once.
        self._put_off: Labelled | None = None

    def send(self, data: Any, flags: Any, copy: bool, track: bool) -> Any:
        frame: bytes | None
        try:
            flags = flags if type(flags) is int else as_int(flags)
            frame = data if type(data) is bytes else wire_bytes(data)
        except BAD_ARGUMENT:
            frame = None
        except MemoryError as error:
            self._recorder.failed(error)
            frame = b""
        if frame is None:  # pyzmq has its own words for it
            return self._send(data, flags, copy, track)
        # A STREAM's message is an address and one frame, whatever that frame's flags say.
        if flags & SNDMORE and not (self.frames and self._type == zmq.STREAM):
            return self._send_more(frame, data, flags, copy, track)
        return self._send_last(frame, data, flags, copy, track)

    def _send_more(self, frame: bytes, data: Any, flags: int, copy: bool, track: bool) -> Any:
        count = len(self.frames)
        try:
            result = self._send(data, flags, copy, track)
            self.frames.append(frame)
        except zmq.Again:
            self._forget()
            raise
        except REFUSED:
            raise
        except BaseException:
            if self._writable():  # otherwise the signal ended a wait for room
                self.frames[count:], self._unsure = [frame], True
            raise
        return result

    def _send_last(self, frame: bytes, data: Any, flags: int, copy: bool, track: bool) -> Any:
        message = [*self.frames, frame] if self.frames else frame
        return self._commit(message, None, lambda bits: self._send(data, bits, copy, track), flags)

    def _commit(
        self, message: Raw, window: int | None, send: Callable[[int], Any], flags: int
    ) -> Any:
        """Make the call that completes a message, and tell the sink what came of it."""
        recorder, sink, unsure = self._recorder, self._recorder.sink, self._unsure
        labelled = ticket = None
        in_flight = False
        try:
            may_wait = not flags & DONTWAIT and not (self.frames and self._type in _BALANCING)
            if sink.entering:
                labelled = self._label(message, window)
                ticket = self._begin(labelled, may_wait and not self.may_try_twice)
            hurried = ticket is not None and may_wait and self.may_try_twice
            while True:
                in_flight = True
                try:
                    result = send(flags | DONTWAIT if hurried else flags)
                    break
                except REFUSED as error:
                    in_flight = False
                    if not isinstance(error, zmq.Again):
                        raise
                    self._forget()
                    if not hurried or labelled is None:
                        self._put_off = labelled
                        raise
                recorder.tell(sink.cancel, ticket)
                ticket, hurried = self._begin(labelled, True), False
            self._forget()
            if ticket is not None:
                recorder.tell(sink.doubt if unsure else sink.confirm, ticket)
                return result
            labelled = labelled or self._label(message, window)
        except BaseException:
            if in_flight:
                self._forget()
            if ticket is not None:
                recorder.tell(sink.doubt if in_flight else sink.cancel, ticket)
            elif in_flight:
                recorder.tell(sink.record_unconfirmed, *labelled or self._label(message, window))
            raise
        try:  # not through `tell`, where a signal could come before the record
            (sink.record_unconfirmed if unsure else sink.record)(*labelled)
        except Exception as error:
            recorder.failed(error)
        return result

    def _begin(self, labelled: Labelled, waiting: bool) -> object | None:
        message, id, window = labelled
        try:  # not through `tell`: Python looks for signals after `f(*x)`, which loses the ticket
            return self._recorder.sink.begin(message, id, window, waiting)
        except Exception as error:
            self._recorder.failed(error)
            return None

    def _label(self, message: Raw, window: int | None) -> Labelled:
        earlier, self._put_off = self._put_off, None
        if earlier is not None and earlier.message == message:
            return earlier
        return self._recorder.label(message, window)

    def _forget(self) -> None:
        self.frames.clear()
        self._unsure = False

    def _writable(self) -> bool:
        try:
            return bool(self._get(EVENTS) & POLLOUT)
        except zmq.ZMQError:  # the signal's handler has closed the socket
            return False


def recording_send(
    owner: "zmq.Socket[Any]", below: Calls, recorder: Recorder, sender: Sender
) -> Any:
    """A function that does the work of both `zmq.Socket.send` and the backend's.

    Skipping pyzmq's own pays for the recording. It is a closure, because pyzmq's `__getattr__`
    makes every attribute of a socket slow.
    """
    stamps, sink, plain_send = recorder.timestamp, recorder.sink, below.send
    frames, full_send = sender.frames, sender.send
    record, labels = sink.record, recorder.labels
    is_unusual = labels or not sender.may_try_twice

    def send(
        data: Any,
        flags: int = 0,
        copy: bool = True,
        track: bool = False,
        routing_id: int | None = None,
        group: str | None = None,
    ) -> Any:
        if routing_id is not None or group is not None:
            if not isinstance(data, zmq.Frame):
                threshold = owner.copy_threshold
                data = zmq.Frame(data, track=track, copy=copy or None, copy_threshold=threshold)
            if routing_id is not None:
                data.routing_id = routing_id
            if group is not None:
                data.group = group
        if flags or frames or stamps or type(data) is not bytes:
            return full_send(data, flags, copy, track)
        if sink.entering:
            if is_unusual or (ring := sink.ring) is None:
                return full_send(data, flags, copy, track)
            position = 0
            try:  # the usual case of `Sender._commit`, at a third of the cost
                if position := ring.append(SENDING, data, None, None):
                    result = plain_send(data, DONTWAIT, copy, track)
                    ring.end_send(CONFIRM, position)
                    return result
            except zmq.Again:
                ring.end_send(CANCEL, position)
            except BaseException as error:
                ring.end_send(CANCEL if isinstance(error, REFUSED) else DOUBT, position)
                raise
            return full_send(data, flags, copy, track)
        try:
            result = plain_send(data, flags, copy, track)
            labelled = recorder.label(data) if labels else None
        except REFUSED:
            raise
        except BaseException:
            recorder.tell(sink.record_unconfirmed, *recorder.label(data))
            raise
        try:
            if labelled is None:
                record(data)
            else:
                record(*labelled)
        except Exception as error:
            recorder.failed(error)
        return result

    return send
