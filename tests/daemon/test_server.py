"""The protocol, spoken by hand."""

import os

import msgspec
import pytest
import zmq

from auditd import Fingerprint, keyfile
from auditd.audit.sessions import MAX_RATE
from auditd.protocol import wire
from tests.harness import numbered, record


class Client:
    def __init__(self, world, flow="f"):
        keys = keyfile.read_credentials(world.folder / "keys/probe.key")
        curve = dict(
            curve_secretkey=keys.secret, curve_publickey=keys.public, curve_serverkey=keys.peer
        )
        self.socket = world.socket(zmq.DEALER, sndhwm=0, rcvhwm=0, **curve)
        self.socket.connect(world.probes)
        self.key, self.identity, self.flow = keys.key, os.urandom(16), flow

    def say(self, message):
        self.socket.send(message if isinstance(message, bytes) else wire.encode(message))
        return wire.from_daemon(self.socket.recv())

    def hello(self):
        return self.say(wire.Hello(self.identity, self.flow, "sent", Fingerprint(self.key).tag()))

    def batch(self, seq, messages=(), **fields):
        records = wire.Records(*self.key.digest(messages))
        return wire.Batch(self.identity, seq, 0.0, 0.0, **{"records": records, **fields})


def test_a_batch_counts_once_however_often_it_is_sent(world):
    daemon = world.probed()
    client = Client(world)
    assert client.say(client.batch(1, [b"a"])).again
    assert client.hello().acked == 0
    assert [client.say(client.batch(1, [b"a"])).seq for _ in range(2)] == [1, 1]
    again = Client(world)
    again.identity = client.identity
    assert again.hello().acked == 1
    assert again.say(again.batch(1, [b"a"])).seq == 1
    assert again.say(again.batch(2, [b"b"], goodbye=True)).seq == 2
    assert client.hello().acked == 2
    assert daemon.next(where=lambda report: report["totals"]["sent"] > 1)["totals"]["sent"] == 2
    assert daemon.next()["totals"]["sent"] == 2


def test_bad_input_is_refused_and_harms_no_other_flow(world):
    daemon = world.probed(received="[flows.g.points.sent]\n[flows.g.points.received]")
    client = Client(world, "g")
    negative = (Fingerprint(client.key) / Fingerprint(client.key, [b"a"])).to_bytes()
    vast = (Fingerprint(client.key, [b"a"]) ** 2**61).to_bytes()
    short = {"type": "batch", "probe": client.identity, "seq": 1, "since": 0.0, "until": 0.0}
    short["records"] = {"residues": bytes(16), "sizes": b""}
    for bad, words in [
        (b"", "version"),
        (b"\x02" + wire.encode(client.batch(1))[1:], "version"),
        (b"\x01\xc1", "malformed"),
        (b"\x01" + msgspec.msgpack.encode(short), "columns"),
        (b"\x01" + bytes(wire.MAX_FRAME), "limit"),
        (client.batch(5), "sequence"),
        (client.batch(1, records=wire.Records(b"\xff" * 16, bytes(4))), "below the key's prime"),
        (client.batch(1, [b"a"], folds=[(bytes(32), bytes(32))]), "not a fingerprint"),
        (client.batch(1, [b"a"], folds=[(negative, negative)]), "out of range"),
        (client.batch(1, folds=[(vast, vast)]), "counts are out of range"),
        (wire.Heartbeat(bytes(16), 0, 0.0), "another probe"),
        (wire.Hello(bytes(16), "g", "sent", "wrong"), "key"),
    ]:
        assert client.hello().acked == 0
        assert words in client.say(bad).reason
        daemon.wait("probe_refused", lambda line, words=words: words in line["reason"])
    client.socket.send_multipart([b"two", b"frames"])
    assert "one frame" in wire.from_daemon(client.socket.recv()).reason

    for _ in range(6 * MAX_RATE):
        client.socket.send(b"flood")
    record(world.probe("sent"), numbered(3))
    record(world.probe("received"), numbered(2))
    assert daemon.settled(3, 2, flow="f") == {"sent": 3, "received": 2, "delivered": 2, "lost": 1}
    daemon.wait("probe_refused", lambda line: "flooding" in line["reason"])
    assert len(daemon.events("probe_refused")) < 20
    assert daemon.next(flow="g")["totals"]["sent"] == 0


@pytest.mark.parametrize("lie", ["cells", "short", "kind"])
def test_a_sketch_is_believed_only_when_the_fingerprint_confirms_it(world, lie):
    from auditd.fingerprint import sketch

    daemon = world.probed("windowed = true", deadline=0.2)
    world.probe("received")
    client = Client(world)
    client.hello()
    windows = [[(1, Fingerprint(client.key, [b"true"]).to_bytes(), 0)]]
    reply = client.say(client.batch(1, records=None, windows=windows))
    while isinstance(reply, wire.Ack):
        daemon.next()
        reply = client.say(wire.Heartbeat(client.identity, 1, reply.clock))
    cells = sketch.encode(
        client.key, client.key.digest([b"false"])[0], b"", reply.start, reply.stop
    )
    answers = {
        "cells": wire.Cells(reply.request, cells),
        "short": wire.Cells(reply.request, cells[1:]),
        "kind": wire.Names(reply.request, []),
    }
    client.socket.send(wire.encode(answers[lie]))
    assert daemon.settled(1, 0) == {"sent": 1, "unbalanced": 1}
