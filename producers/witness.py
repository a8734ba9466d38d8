"""The two ways for an application to show its messages to the daemon."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

import click
import zmq

from auditd import Probe

_F = TypeVar("_F", bound=Callable[..., object])

_OPTIONS = (
    click.option("--tap", metavar="EP", help="Publish a copy of each message here."),
    click.option("--probe", metavar="EP", help="Report to the daemon's [probes] endpoint."),
    click.option("--key", default="keys/probe.key", show_default=True),
    click.option("--flow", default="orders", show_default=True),
    click.option("--windowed", is_flag=True, help="Report by window: 100 messages of a sender."),
    click.option("--journal", metavar="FILE", help="Write each message here, as a record."),
)


def witness_options(command: _F) -> _F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@contextmanager
def witness(
    point: str,
    tap: str | None,
    probe: str | None,
    key: str,
    flow: str,
    windowed: bool,
    journal: str | None,
) -> Iterator[Callable[[bytes], None]]:
    """Gives the function to call with each message, once it is sent or received."""
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        copies = recorder = record = None
        if tap:
            copies = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.PUB))
            copies.sndhwm = 1_000_000  # at the default of 1,000, a burst is dropped unseen
            copies.linger = 1_000
            copies.ipv6 = "[" in tap
            copies.bind(tap)
        if probe:
            recorder = stack.enter_context(Probe(probe, flow=flow, point=point, key=key))
            stack.callback(recorder.flush, 60)
        if journal:
            record = stack.enter_context(open(journal, "wb", buffering=0))

        def saw(message: bytes) -> None:
            if copies:
                copies.send(message)
            if recorder:
                # Both ends must get the same label from the message alone.
                recorder.record(
                    message, window=json.loads(message)["n"] // 100 if windowed else None
                )
            if record:
                record.write(message + b"\n")

        yield saw
