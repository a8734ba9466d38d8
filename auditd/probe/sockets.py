"""pyzmq sockets that record their messages.

A wrapper is a real `zmq.Socket` that shadows the application's, so pollers and options work on it.
Every pyzmq method ends in `send`, `recv` or `recv_into`, so only those record. An asyncio socket
does its I/O through a blocking one. Only that is wrapped, so a cancelled send is never seen.
"""

import struct
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import zmq
import zmq.asyncio
import zmq.backend

from auditd.kernel.frames import frame_bytes
from auditd.probe.arguments import id_text, label
from auditd.protocol.rules import Raw

# The timestamp frame: a mark, and the sender's clock in whole seconds.
_STAMP = struct.Struct("<8sq")
_MARK = b"\xffauditd\x01"
# The window of messages whose own cannot be told. They still show, as lost or unexpected.
UNLABELLED = -(2**63)

# Plain integers, because arithmetic on pyzmq's enums costs more than a send.
_SNDMORE, _RCVMORE = int(zmq.SNDMORE), int(zmq.RCVMORE)
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class Recorder:
    """Records whole messages with their ids and windows. The application's traffic never fails."""

    def __init__(
        self,
        record: Callable[..., None],
        warn: Callable[[str], None],
        sends: bool,
        id: Callable[[Any], object] | None,
        window: Callable[[Any], int] | None,
        timestamp: bool,
    ) -> None:
        if not all(function is None or callable(function) for function in (id, window)):
            raise TypeError("id and window are functions of a message")
        if window is not None and timestamp:
            raise ValueError("give either window or timestamp")
        self.sends, self.timestamp = sends, timestamp
        self._record, self._warn, self._id, self._window = record, warn, id, window
        self.record: Callable[[Raw], None] = record if id is window is None else self.labelled

    def labelled(self, message: Raw, window: int | None = None) -> None:
        found = None
        if self._id is not None:
            try:
                given = self._id(message)
                found = None if given is None else id_text(given)
            except Exception as error:
                self._warn(f"the id function raised {type(error).__name__}")
        if self._window is not None:
            try:
                window = label(self._window(message))
            except Exception as error:
                self._warn(f"the window function raised {type(error).__name__}")
                window = UNLABELLED
        self._record(message, found, window)

    def stamped(self, frames: list[bytes]) -> int:
        """Record a received message without its timestamp. Returns how many frames remain."""
        window = UNLABELLED
        if len(frames) > 1 and len(frames[-1]) == _STAMP.size and frames[-1].startswith(_MARK):
            window = _STAMP.unpack(frames.pop())[1]
        else:
            self._warn("a message has no timestamp; wrap its sender with timestamp=True")
        self.labelled(_message(frames), window)
        return len(frames)


def _message(frames: list[bytes]) -> Raw:
    return frames[0] if len(frames) == 1 else frames


class _Blocking(zmq.Socket[Any]):
    """Shadows its owner, and leaves the closing to it. I/O goes through the inner socket."""

    _owner: "zmq.Socket[Any]"
    _inner: "zmq.Socket[Any]"
    _recorder: Recorder
    _frames: list[bytes]

    def __init__(self, owner: "zmq.Socket[Any]", inner: "zmq.Socket[Any]", recorder: Recorder):
        self._owner, self._inner, self._recorder, self._frames = owner, inner, recorder, []
        zmq.Socket.__init__(self, shadow=owner, copy_threshold=owner.copy_threshold)
        # The direction that is not recorded goes through the inner socket too, which may record it.
        untouched = ("recv", "recv_into", "get", "getsockopt") if recorder.sends else ("send",)
        self.__dict__.update({name: getattr(inner, name) for name in untouched})

    @property
    def closed(self) -> bool:
        return self._owner.closed

    def close(self, linger: int | None = None) -> None:
        self._owner.close(linger)
        self._closed = True

    def _note(self, data: object, more: object) -> None:
        self._frames.append(data if type(data) is bytes else frame_bytes(data))
        if not more:
            frames, self._frames = self._frames, []
            self._recorder.record(_message(frames))


class _Sender(_Blocking):
    def __init__(self, owner: "zmq.Socket[Any]", inner: "zmq.Socket[Any]", recorder: Recorder):
        super().__init__(owner, inner, recorder)
        # pyzmq's __getattr__ makes every attribute of a socket slow, so the hot path uses none.
        record, note = recorder.record, self._note
        plain_send: Callable[..., Any] = inner.send
        # pyzmq's own send only adds two options to its backend's. Skipping it pays for recording.
        direct = getattr(plain_send, "__func__", None) is zmq.Socket.send
        backend_send: Callable[..., Any] = zmq.backend.Socket.send
        within = False

        def send(
            data: Any,
            flags: int = 0,
            copy: bool = True,
            track: bool = False,
            routing_id: int | None = None,
            group: str | None = None,
        ) -> Any:
            nonlocal within
            if direct and routing_id is None and group is None:
                result = backend_send(inner, data, flags, copy, track)
            else:
                result = plain_send(data, flags, copy, track, routing_id, group)
            more = flags and int(flags) & _SNDMORE
            if more or within or type(data) is not bytes:
                within = bool(more)
                note(data, more)
            else:
                record(data)
            return result

        self.__dict__["send"] = send


class _StampingSender(_Blocking):
    def send(self, data: Any, flags: int = 0, *args: Any, **options: Any) -> Any:
        flags = int(flags)
        result = self._inner.send(data, flags | _SNDMORE, *args, **options)
        self._frames.append(frame_bytes(data))
        if not flags & _SNDMORE:
            frames, self._frames, window = self._frames, [], int(time.time())
            self._inner.send(_STAMP.pack(_MARK, window), flags)
            self._recorder.labelled(_message(frames), window)
        return result


class _Receiver(_Blocking):
    def recv(self, flags: int = 0, copy: bool = True, track: bool = False) -> Any:
        data = self._inner.recv(flags, copy, track)
        self._note(data, self._inner.get(_RCVMORE))
        return data

    def recv_into(self, buffer: Any, /, *, nbytes: int = 0, flags: int = 0) -> int:
        # A frame that is cut short for the application must still be recorded whole.
        view = memoryview(buffer)
        if view.readonly or not view.contiguous:
            raise BufferError("recv_into needs a writable, contiguous buffer")
        if not 0 <= nbytes <= view.nbytes:
            raise ValueError(f"nbytes={nbytes} does not fit a buffer of {view.nbytes} bytes")
        data = self.recv(flags)
        kept = min(len(data), nbytes or view.nbytes)
        view.cast("B")[:kept] = data[:kept]
        return len(data)


class _StrippingReceiver(_Receiver):
    """Reads a whole message ahead, to know which frame is the application's last."""

    _ahead: "deque[zmq.Frame] | None" = None

    def recv(self, flags: int = 0, copy: bool = True, track: bool = False) -> Any:
        if not self._ahead:
            frames = self._inner.recv_multipart(flags, copy=False, track=track)
            kept = self._recorder.stamped([frame.bytes for frame in frames])
            frames[kept - 1].more = False
            self._ahead = deque(frames[:kept])
        frame = self._ahead.popleft()
        return frame.bytes if copy else frame

    def get(self, option: int) -> Any:
        if self._ahead and option == _RCVMORE:
            return 1
        value: Any = super().get(option)
        return value | _POLLIN if self._ahead and option == _EVENTS else value

    getsockopt = get


def wrap(socket: "zmq.Socket[Any]", recorder: Recorder) -> "zmq.Socket[Any]":
    if not isinstance(socket, zmq.Socket):
        raise TypeError(f"wrap takes a pyzmq socket, not {type(socket).__name__}")
    kind: type[_Blocking]
    if recorder.sends:
        kind = _StampingSender if recorder.timestamp else _Sender
    else:
        kind = _StrippingReceiver if recorder.timestamp else _Receiver
    if isinstance(socket, zmq.asyncio.Socket):
        return _record_in_place(socket, kind(socket, vars(socket)["_shadow_sock"], recorder))
    own = next(base for base in type(socket).__mro__ if not issubclass(base, _Blocking))
    if own is not zmq.Socket:  # keep the methods of the application's subclass
        kind = type(own.__name__, (kind, own), {})
    wrapper = kind(socket, socket, recorder)
    hidden = {*dir(zmq.Socket), *_Blocking.__annotations__, *wrapper.__dict__}
    wrapper.__dict__.update({k: v for k, v in vars(socket).items() if k not in hidden})
    return wrapper


def _record_in_place(socket: zmq.asyncio.Socket, blocking: _Blocking) -> zmq.asyncio.Socket:
    """Two asyncio objects on one socket would swallow each other's wake-ups, so there stays one."""
    socket._shadow_sock = blocking
    if isinstance(blocking, _StrippingReceiver):
        plain_get = socket.get

        def get(option: int) -> Any:
            return blocking.get(option) if option == _RCVMORE else plain_get(option)

        socket.__dict__.update(get=get, getsockopt=get)
    return socket
