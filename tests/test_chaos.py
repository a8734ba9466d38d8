"""Real processes, a faulty bus, a daemon that is killed and an audit link that is cut.

CHAOS_KILLS sets how often the daemon dies, and CHAOS_SEED picks the schedule.
"""

import contextlib
import itertools
import json
import os
import random
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter

import pytest

from auditd import keyfile
from tests.harness import PATIENCE, cli, eventually

KILLS = int(os.environ.get("CHAOS_KILLS", "5"))
SEED = int(os.environ.get("CHAOS_SEED", "1"))
GROUPS = ("billing", "archive")
RATE = 100


class Link:
    """A TCP relay between the probes and the daemon, which can be cut."""

    def __init__(self, port):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.port, self.up, self.open = port, True, True
        self.thread = threading.Thread(target=self.run)
        self.thread.start()

    def run(self):
        peers = {}
        while self.open or peers:
            for ready in select.select([self.listener, *peers], [], [], 0.02)[0]:
                with contextlib.suppress(OSError):
                    if ready is self.listener:
                        with contextlib.ExitStack() as on_error:
                            near = on_error.enter_context(ready.accept()[0])
                            far = socket.create_connection(("127.0.0.1", self.port))
                            peers |= {near: far, far: near}
                            on_error.pop_all()
                    elif ready in peers and (data := ready.recv(1 << 16)):
                        peers[ready].sendall(data)
                        continue
                self.drop(peers, ready)
            for end in list(peers) if not (self.up and self.open) else ():
                self.drop(peers, end)
        self.listener.close()

    @staticmethod
    def drop(peers, end):
        if end in peers:
            peers.pop(peers[end]).close()
            peers.pop(end).close()

    def close(self):
        self.open = False
        self.thread.join()


def lines(folder, prefix):
    return Counter(
        line for file in folder.glob(f"{prefix}-*") for line in file.read_bytes().splitlines()
    )


def truth(sent, received):
    """For each kind of fault, the ids: from what the producers wrote down."""

    def ids(messages):
        return Counter(json.loads(message)["id"] for message in messages.elements())

    extra = received - sent
    corrupted = ids(Counter({m: n for m, n in extra.items() if m not in sent}))
    return {
        "lost": ids(sent - received) - corrupted,
        "duplicated": ids(extra) - corrupted,
        "corrupted": corrupted,
    }


@pytest.mark.timeout(120 + 5 * KILLS)
@pytest.mark.parametrize("windowed", [False, True], ids=["by message", "by window"])
def test_totals_equal_the_producers_own_record(world, windowed):
    rng, folder, port = random.Random(SEED), world.folder, world.port()
    link = Link(port)
    world.closers.append(link.close)
    _, key = keyfile.generate(folder / "keys")
    file = world.write(f"""interval = "200ms"\nstate_dir = "state"
        probes = {{bind = "tcp://127.0.0.1:{port}", key = "keys/daemon.key", timeout = "60s"}}
        [flows.orders]\ndeadline = "3s"\nid = "json:id"\nmax_named = 10000
        windowed = {str(windowed).lower()}
        points = {{sent.sources = 3, billing.sources = 2, archive.sources = 2}}""")

    def producer(*words, **options):
        return world.process(sys.executable, "-m", "producers", *words, **options)

    how = ["--probe", link.endpoint, "--key", key, *["--windowed"] * windowed]
    for group in GROUPS:
        for n in range(2):
            feed = "--from", f"ipc://{folder}/{group}", "--point", group
            producer("receiver", *feed, "--journal", folder / f"{group}-{n}", *how)
    count = int(1.5 * KILLS * RATE)
    for n in range(3):
        load = "--name", f"s{n}", "--rate", RATE, "--count", count, "--stay"
        producer(
            "sender", "--to", f"ipc://{folder}/in", *load, "--journal", folder / f"sent-{n}", *how
        )
    eventually(lambda: len(list(folder.glob("*-[0-9]"))) == 7, "the producers to start")
    faults = [
        word
        for fault in ("drop", "duplicate", "corrupt", "delay", "reorder")
        for word in (f"--{fault}", 0.01)
    ]
    outputs = [word for group in GROUPS for word in ("--out", f"ipc://{folder}/{group}")]
    ends = "--in", f"ipc://{folder}/in", *outputs
    bus = producer(
        "bus", *ends, *faults, "--seed", SEED, "--count", 3 * count, stdout=subprocess.PIPE
    )

    daemons = []
    for _ in range(KILLS):
        daemons.append(world.run("--config", file))
        if rng.random() < 0.8:  # the others die while they start
            daemons[-1].ready()
        for _ in range(rng.randint(1, 4)):
            time.sleep(rng.uniform(0, 0.5))  # the schedule of the chaos itself
            link.up = rng.random() < 0.7
        assert daemons[-1].end(signal.SIGKILL) == -signal.SIGKILL, daemons[-1].errors
    link.up = True
    daemons.append(last := world.run("--config", file))

    done = json.loads(bus.communicate(timeout=PATIENCE + 2 * KILLS)[0])
    eventually(lambda: lines(folder, "sent").total() == 3 * count)
    for group, record in zip(GROUPS, done, strict=True):
        eventually(lambda: lines(folder, group).total() == record["forwarded"])  # noqa: B023
        sent, received = lines(folder, "sent"), lines(folder, group)
        faulty = truth(sent, received)
        assert all(faulty.values())
        expected = {kind: names.total() for kind, names in faulty.items()}
        expected |= dict(
            sent=sent.total(), received=received.total(), delivered=(sent & received).total()
        )
        assert last.settled(sent.total(), received.total(), point=group) == expected

        listing = cli("findings", "--config", file, "--point", group, "--json").stdout
        stored = [json.loads(line) for line in listing.splitlines()]
        for kind, names in faulty.items():
            assert (
                Counter(m["id"] for f in stored if f["kind"] == kind for m in f["messages"])
                == names
            )
            assert {
                name for daemon in daemons for name in daemon.named(kind, point=group)
            } == names.keys()
        reports = [
            report["totals"]
            for daemon in daemons
            for report in daemon.events("report", point=group)
        ]
        assert all(a[name] <= b[name] for a, b in itertools.pairwise(reports) for name in a)
