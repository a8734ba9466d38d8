"""The ways for an application to show its messages to the daemon."""

import json
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple, TypeVar

import click
import zmq

from auditd import Probe

_F = TypeVar("_F", bound=Callable[..., object])

_OPTIONS = (
    click.option("--tap", metavar="EP", help="Publish a copy of each message here."),
    click.option(
        "--probe",
        multiple=True,
        metavar="EP",
        help="Report to a daemon's [probes] endpoint. Repeats.",
    ),
    click.option("--key", default="keys/probe.key", show_default=True),
    click.option("--spool", metavar="DIR", help="Wrap the socket, and report to a ring here."),
    click.option("--flow", default="orders", show_default=True),
    click.option("--windowed", is_flag=True, help="Report by window: 100 messages of a sender."),
    click.option("--journal", metavar="FILE", help="Write each message here, after its Unix time."),
)


def witness_options(command: _F) -> _F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def _confirm_on_signal(probe: Probe) -> None:
    def confirm() -> None:
        print("stored" if probe.flush(60) else "not stored", flush=True)

    # On a thread, so that the messages do not wait.
    signal.signal(signal.SIGUSR1, lambda *_: threading.Thread(target=confirm, daemon=True).start())


def _window(message: bytes) -> int:
    """Both ends must get the same label from the message alone."""
    return int(json.loads(message)["n"]) // 100


class Witnessed(NamedTuple):
    send: Callable[[bytes], None]
    recv: Callable[[], bytes]


@contextmanager
def witness(
    socket: "zmq.Socket[bytes]",
    point: str,
    tap: str | None,
    probe: tuple[str, ...],
    key: str,
    spool: str | None,
    flow: str,
    windowed: bool,
    journal: str | None,
) -> Iterator[Witnessed]:
    """Gives the calls to use in place of the socket's.

    With --probe, SIGUSR1 asks for a line on standard output once the daemon has all so far.

    With --spool, a message is journalled once its call has returned. It is also written after a
    "?" just before the probe sees it, so a journal that ends in such a line shows what was in hand.
    """
    if probe and spool:
        raise click.UsageError("give either --probe or --spool")
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        copies = recorder = record = None

        def in_hand(message: bytes) -> None:
            if record:
                record.write(b"? %b\n" % message)

        if tap:
            copies = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.PUB))
            copies.sndhwm = 1_000_000  # at the default of 1,000, a burst is dropped unseen
            copies.linger = 1_000
            copies.ipv6 = "[" in tap
            copies.bind(tap)
        if probe:
            recorder = stack.enter_context(Probe(probe, flow=flow, point=point, key=key))
            stack.callback(recorder.flush, 60)
            _confirm_on_signal(recorder)
        if spool:
            spooled = stack.enter_context(Probe(flow=flow, point=point, spool=spool))
            # Only the id function sees a receipt before it is recorded. This one gives no id.
            socket = spooled.wrap(
                socket, id=in_hand if journal else None, window=_window if windowed else None
            )
        if journal:
            record = stack.enter_context(open(journal, "wb", buffering=0))

        def saw(message: bytes) -> None:
            # First, so that a kill leaves nothing known to others that the journal lacks.
            if record:
                record.write(b"%.3f %b\n" % (time.time(), message))
            if copies:
                copies.send(message)
            if recorder:
                recorder.record(message, window=_window(message) if windowed else None)

        def send(message: bytes) -> None:
            for step in (socket.send, saw) if spool else (saw, socket.send):
                step(message)

        def recv() -> bytes:
            saw(message := socket.recv())
            return message

        yield Witnessed(send, recv)
