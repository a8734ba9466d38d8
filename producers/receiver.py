from typing import Any

import click
import zmq

from producers.witness import witness, witness_options


@click.command()
@click.option("--from", "source", metavar="EP", required=True, help="An output of the bus.")
@click.option("--point", default="received", show_default=True, help="The probe's point.")
@witness_options
def receiver(source: str, point: str, **how: Any) -> None:
    """Receive messages until a signal comes."""
    with zmq.Context() as context, context.socket(zmq.PULL) as inbox, witness(point, **how) as saw:
        inbox.connect(source)
        while True:
            saw(inbox.recv())
