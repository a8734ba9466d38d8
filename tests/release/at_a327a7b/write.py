"""What only release a327a7b writes, and the proof that its state holds what the tests expect."""

import zmq.auth

from auditd import config
from auditd.config.model import Http
from tests.release.at_a327a7b.more_names import of_a_cluster, of_a_spool
from tests.release.at_a327a7b.write_ledger import read_flows, write_ledger
from tests.release.at_a327a7b.write_streams import write_streams
from tests.release.stored import FLOWS

# The tables of the settings, apart from flows and points. The top level has no name.
TABLES = {"": config.Settings, "http": Http, "probes": config.Probes, "cluster": config.Cluster}

_SETTINGS = r"""# The settings files here have every setting, and every word for each.
interval = "250ms"
state_dir = "state"
retention = "30d"
spool = "spool"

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
sequence = "frame:2|u32le"
topic_syntax = "prefix"
delivery = "exactly-once"

[flows.tapped.points.sent]
connect = ["tcp://127.0.0.1:5556", "127.0.0.1:5557", "tcp://[::1]:5558"]
socket = "sub"
capture = true
topics = ["orders", "refunds"]
curve_server = "keys/publisher.key"
curve_key = "keys/tap.key_secret"

[flows.tapped.points.received]
after = "sent"
bind = "ipc://@received"
socket = "pull"
sources = 2
frames = "1:"
queue = 1_000
queue_bytes = "8MiB"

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

[flows.mqtt]
id = "msgpack:order.id"
patience = "1h"
delivery = "at-least-once"
topic_syntax = "mqtt"
points = { sent = {}, received = { topics = "w/+/temp" } }

[flows.nats]
id = "protobuf:1"
topic_syntax = "nats"
points = { sent = {}, received = { topics = "orders.>" } }

[flows.amqp]
id = "frame:0|hex"
topic_syntax = "amqp"
points = { sent = {}, received = { topics = "#.orders" } }
"""
_CLUSTER = """[flows.f.points]
sent.connect = "127.0.0.1:5556"
received.connect = "127.0.0.1:5557"

[cluster]
nats = ["nats://127.0.0.1:4222", "tls://127.0.0.1:4223"]
name = "audit"
replicas = 1
key = "keys/daemon.key"
"""
# A cluster may sign in to NATS in only one way, so each way has a file.
_SIGN_INS = {
    "password": 'user = "ann"\npassword = "example"',
    "password-file": 'user = "ann"\npassword_file = "password"',
    "token": 'token = "example"',
    "token-file": 'token_file = "token"',
    "credentials": 'credentials = "ann.creds"',
    "nkey": 'nkey = "ann.nk"\ntls_ca = "ca.pem"\ntls_cert = "ann.pem"\ntls_key = "ann-key.pem"',
}
SETTINGS = {f"settings-{way}.toml": f"{_CLUSTER}{text}\n" for way, text in _SIGN_INS.items()}
SETTINGS["settings.toml"] = _SETTINGS


def write_certificates(_, file):
    """The CURVE certificates that the settings name."""
    for name, unused in (("publisher", "key_secret"), ("tap", "key")):
        zmq.auth.create_certificates(file.parent, name)
        file.with_name(f"{name}.{unused}").unlink()


# The fixtures that not every release has, each with the function that writes it.
WRITERS = {
    "keys/publisher.key": write_certificates,
    "ledger.db.gz": write_ledger,
    "streams.tar.gz": write_streams,
}
# The files of names that not every release has, each with the function that gathers them.
MORE_NAMES = {"names-spool.toml": of_a_spool, "names-cluster.toml": of_a_cluster}


def check_state(db, key):
    ledgers, probed = read_flows(db, key)
    assert ledgers.keys() == FLOWS.keys()
    assert ledgers["tapped"].base.coverage[1].open_spans
    blind = ledgers["blind"].base.coverage[1]
    assert blind.spans and not blind.open_spans
    assert ledgers["fold"].base.fold.sends
    assert [window.label for window in ledgers["window"].open] == [1]
    assert len(probed["live"]["received"].live) == 1
    journal = {flow for (flow,) in db.execute("SELECT flow FROM journal")}
    assert journal >= {"journal", "journal-window"}
    assert not ledgers["journal"].base.tally.totals["sent"]
