"""Runs programs under `watch`."""

import json
import subprocess
import sys
import textwrap
from pathlib import Path

import auditd
from tests.harness import COMMAND, FAULTS, PATIENCE

SOURCES = sorted((Path(auditd.__file__).parent / "kernel/preload").glob("*.c"))

# Its programs end on their own, and count for themselves what they send and receive.
PRELUDE = """
import json, os, signal, sys, threading, time, zmq
context = zmq.Context()

def make(kind, bind=None, connect=None, **options):
    socket = context.socket(getattr(zmq, kind))
    for name, value in {"rcvtimeo": 30_000, **options}.items():
        setattr(socket, name, value)
    bind and socket.bind(bind)
    connect and socket.connect(connect.last_endpoint if hasattr(connect, "bind") else connect)
    return socket

def send(socket, count, start=0, padding=0, topic=b"message"):
    for n in range(start, start + count):
        socket.send(b"%s %d " % (topic, n) + bytes(padding))

def drain(socket, wait=400):
    got = []
    while socket.poll(wait):
        got.append(socket.recv_multipart())
    return got

def in_child(work):
    global context
    if not (pid := os.fork()):
        context = zmq.Context()
        work()
        context.destroy()
        os._exit(0)
    return pid

def truth(**counts):
    print(json.dumps(counts), flush=True)

TCP = "tcp://127.0.0.1:*"
"""


class Watched:
    def __init__(self, folder, *words, flags=(), **options):
        file = folder / "watched.json"
        command = [*COMMAND, "watch", "--json", file, *flags, "--", *words]
        run = subprocess.run(
            [*map(str, command)],
            capture_output=True,
            text=True,
            timeout=3 * PATIENCE,
            cwd=folder,
            **options,
        )
        self.code, self.output, self.table = run.returncode, run.stdout, run.stderr
        print(run.stderr)  # on failure
        self.result = json.loads(file.read_text())
        self.overall, self.links = self.result["overall"], self.result["links"]

    @property
    def truth(self):
        return {k: v for line in self.output.splitlines() for k, v in json.loads(line).items()}

    def link(self, sender, receiver):
        """The one link between sockets of these types."""
        (link,) = [
            it
            for it in self.links
            if (it["from"].split()[0], it["to"].split()[0]) == (sender, receiver)
        ]
        return link

    def counts(self, sender, receiver):
        link, names = (
            self.link(sender, receiver),
            ("sent", "delivered", *FAULTS, "unverified", "unseen"),
        )
        return {name: link[name] for name in names if link[name]}


def watch(folder, code, *flags):
    program = folder / "program.py"
    program.write_text(PRELUDE + textwrap.dedent(code))
    return Watched(folder, sys.executable, "-W", "ignore", program, flags=flags)


def whole(count):
    return dict(sent=count, delivered=count)
