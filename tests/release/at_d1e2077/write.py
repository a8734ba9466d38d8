"""What only release d1e2077 writes, and the proof that its state holds what the tests expect."""

import msgspec
from auditd.daemon.flow import _FlowState, _LedgerEntry

from auditd import config, wire
from auditd.config.model import Http
from auditd.fingerprint import Fingerprint
from tests.release.stored import FLOWS

# The tables of the settings, apart from flows and points. The top level has no name.
TABLES = {"": config.Settings, "http": Http, "probes": config.Probes}
# The fixtures that not every release has, each with the function that writes it.
WRITERS = {}
# The files of names that not every release has, each with the function that gathers them.
MORE_NAMES = {}

_SETTINGS = r"""# Every released setting, and every word that one may be set to.
interval = "250ms"
state_dir = "state"
retention = "30d"

[http]
listen = "127.0.0.1:9478"

[probes]
bind = "tcp://127.0.0.1:7400"
key = "keys/daemon.key"
timeout = "2m"

[flows.tapped]
deadline = "5s"
id = "json:order.id"
preview = 80
max_named = 10
max_tracked = 1_000
max_message = "1MiB"
duplicates = "allow"
canonical = "json"

[flows.tapped.points.sent]
connect = ["tcp://127.0.0.1:5556", "127.0.0.1:5557", "tcp://[::1]:5558"]
socket = "sub"
capture = true
topics = ["orders", "refunds"]

[flows.tapped.points.received]
after = "sent"
bind = "ipc://@received"
socket = "pull"
sources = 2
frames = "1:"
queue = 1_000

[flows.ordered]
deadline = 5
id = "frame:1"
duplicates = "fault"
canonical = "bytes"
ordered = true
points = { sent = {}, received = {} }

[flows.windowed]
deadline = "1h"
id = 'regex:id=(\d+)'
windowed = true
points = { sent = {}, received = {} }
"""
SETTINGS = {"settings.toml": _SETTINGS}


def check_state(db, key):
    def unpack(_, packed):
        return Fingerprint.from_bytes(key, packed)

    ledgers, rosters = {}, {}
    for name, data in db.execute("SELECT flow, data FROM flows"):
        flow = msgspec.msgpack.decode(data, type=_FlowState)
        entry = msgspec.msgpack.decode(flow.ledgers["received"], type=_LedgerEntry, dec_hook=unpack)
        ledgers[name], rosters[name] = entry.state, flow.rosters.get("received")
    assert ledgers.keys() == FLOWS.keys()

    assert set(db.execute("SELECT flow, kind FROM findings")) == {
        *(("faults", kind) for kind in ("lost", "corrupted", "duplicated", "unexpected")),
        ("missing", "lost"),
        ("tapped", "unverified"),
    }
    assert ("faults",) in db.execute("SELECT flow FROM history").fetchall()
    assert ledgers["faults"].owed == 1
    assert ledgers["tapped"].book.sights[1].spans and ledgers["tapped"].book.sights[1].blind
    assert ledgers["blind"].book.sights[1].spans and not ledgers["blind"].book.sights[1].blind
    assert sorted(ledgers["open"].details) == ["0", "1", "2", "5", "6"]
    assert ledgers["fold"].book.fold.sends == 16
    assert [window.label for window in ledgers["window"].open] == [1]
    assert len(ledgers["missing"].missing) == 3
    assert all(ledgers["order"].order.queues)
    assert len(rosters["live"].live) == 1
    assert [member.said_goodbye for member in rosters["blind"].past.values()] == [False, True]

    journal = db.execute("SELECT flow, data FROM journal").fetchall()
    batches = [(f, m) for f, data in journal if isinstance(m := wire.from_probe(data), wire.Batch)]
    assert {flow for flow, batch in batches if batch.records} == {"journal"}
    assert {flow for flow, batch in batches if batch.windows} == {"journal-window"}
    for flow in ("journal", "journal-window"):
        tally = ledgers[flow].book.tally
        assert not tally.counts["sent"] and not tally.totals["sent"]
