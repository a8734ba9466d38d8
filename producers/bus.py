import heapq
import json
import random
import time
from collections import Counter
from contextlib import suppress

import click
import zmq

FAULTS = ("drop", "duplicate", "corrupt", "delay", "reorder")
_RATE = click.FloatRange(0, 1)


class Output:
    """One group of receivers, with faults of its own and a record of them."""

    def __init__(self, socket: "zmq.Socket[bytes]", seed: str, rates: list[float], hold: float):
        self.socket, self.rates, self.hold = socket, rates, hold
        self.random = random.Random(seed)
        self.record = Counter(dict.fromkeys((*FAULTS, "overtaken", "forwarded"), 0))
        # When each is due, its number, and its content. A reordered one also leaves after the next.
        self.held: list[tuple[float, int, bytes]] = []
        self.swapped: tuple[float, int, bytes] | None = None
        self.newest = -1

    def take(self, number: int, message: bytes, faulty: bool) -> None:
        weights = [*self.rates, 1 - sum(self.rates)]
        fault = self.random.choices([*FAULTS, None], weights)[0] if faulty else None
        if fault is not None:
            self.record[fault] += 1
        swapped, self.swapped = self.swapped, None
        if fault == "corrupt":
            self.forward(None, message.replace(b'"amount": ', b'"amount": -1'))
        elif fault == "delay":
            heapq.heappush(self.held, (time.monotonic() + self.hold, number, message))
        elif fault == "reorder":
            self.swapped = time.monotonic() + self.hold, number, message
        elif fault != "drop":
            self.forward(number, message)
            if fault == "duplicate":
                self.forward(None, message)
        if swapped is not None:
            self.forward(*swapped[1:])

    def release(self, now: float) -> None:
        if self.swapped is not None and self.swapped[0] <= now:
            heapq.heappush(self.held, self.swapped)
            self.swapped = None
        while self.held and self.held[0][0] <= now:
            self.forward(*heapq.heappop(self.held)[1:])

    def forward(self, number: int | None, message: bytes) -> None:
        self.socket.send(message)
        self.record["forwarded"] += 1
        if number is not None:
            self.record["overtaken"] += number < self.newest
            self.newest = max(self.newest, number)


@click.command()
@click.option("--in", "source", metavar="EP", required=True, help="Where senders connect.")
@click.option("--out", metavar="EP", required=True, multiple=True, help="A group's feed. Repeats.")
@click.option("--drop", type=_RATE, default=0.0)
@click.option("--duplicate", type=_RATE, default=0.0)
@click.option("--corrupt", type=_RATE, default=0.0)
@click.option("--delay", type=_RATE, default=0.0)
@click.option("--reorder", type=_RATE, default=0.0)
@click.option("--hold", default=0.3, show_default=True, help="Seconds that a delay lasts.")
@click.option("--seed", default=0, show_default=True)
@click.option("--faulty", type=(int, int), default=(0, 2**63), help="Harm only messages M to N.")
@click.option("--count", default=2**63, help="Stop after this many.")
def bus(
    source: str,
    out: tuple[str, ...],
    hold: float,
    seed: int,
    faulty: tuple[int, int],
    count: int,
    **rates: float,
) -> None:
    """Pass each message to every group, with faults at the given rates. Prints what it did."""
    if sum(rates.values()) > 1:
        raise click.UsageError("the rates add up to more than 1")
    context, outputs, number = zmq.Context(), [], 0
    inbox = context.socket(zmq.PULL)
    inbox.bind(source)
    for index, endpoint in enumerate(out):
        socket = context.socket(zmq.PUSH)
        socket.bind(endpoint)
        outputs.append(Output(socket, f"{seed}/{index}", [rates[name] for name in FAULTS], hold))
    with suppress(KeyboardInterrupt):
        while number < count or any(output.held or output.swapped for output in outputs):
            if inbox.poll(10) and number < count:
                message = inbox.recv()
                for output in outputs:
                    output.take(number, message, faulty[0] <= number < faulty[1])
                number += 1
            for output in outputs:
                output.release(time.monotonic())
    context.destroy(linger=10_000)
    print(json.dumps([output.record for output in outputs]))
