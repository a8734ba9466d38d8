"""What really happened in a chaos run, from what the producers wrote down."""

import json
from collections import Counter, defaultdict
from typing import NamedTuple

from tests.verdicts.chaos import Application

# As producers/witness.py labels them.
WINDOW = 100


class Entry(NamedTuple):
    time: float
    message: bytes
    id: str
    window: int
    application: Application


def read(applications, point):
    entries = []
    for application in (it for it in applications if it.point == point):
        for line in application.journal.read_bytes().split(b"\n")[:-1]:
            time, message = line.split(b" ", 1)
            fields = json.loads(message)
            entries.append(
                Entry(float(time), message, fields["id"], fields["n"] // WINDOW, application)
            )
    return entries


class Truth:
    """Of the senders and one group."""

    def __init__(self, applications, group):
        sends, receipts = read(applications, "sent"), read(applications, group)
        self.by_id, self.by_window = defaultdict(list), defaultdict(list)
        for entry in sends + receipts:
            self.by_id[entry.id].append(entry)
            self.by_window[entry.window].append(entry)
        names = {entry.message: entry.id for entry in sends + receipts}

        def ids(messages):
            return Counter(names[message] for message in messages.elements())

        sent, received = (Counter(entry.message for entry in side) for side in (sends, receipts))
        extra = received - sent
        corrupted = ids(Counter({m: n for m, n in extra.items() if m not in sent}))
        # For each kind, the ids.
        self.faults = {
            "lost": ids(sent - received) - corrupted,
            "duplicated": ids(extra) - corrupted,
            "corrupted": corrupted,
        }
        self.totals = {kind: ids.total() for kind, ids in self.faults.items()} | dict(
            sent=len(sends), received=len(receipts), delivered=(sent & received).total()
        )

    def evidence_may_have_died(self, name):
        """Whether a half of this message was with a probe that was killed before it said stored."""
        return any(
            entry.application.killed is not None and entry.time >= entry.application.stored - 0.1
            for entry in self.by_id[name]
        )
