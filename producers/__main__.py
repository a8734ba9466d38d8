import signal

import click

from producers.bus import bus
from producers.demo import demo
from producers.demo_cluster import demo_cluster
from producers.receiver import receiver
from producers.sender import sender

signal.signal(signal.SIGTERM, signal.default_int_handler)
click.Group(commands=[sender, receiver, bus, demo, demo_cluster])(prog_name="python -m producers")
