import signal
import socket

import pytest
import zmq

from tests.harness import FAULTS, numbered, send


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6) as probe:
            probe.bind(("::1", 0))
    except OSError:
        return False
    return True


def test_every_kind_of_tap_in_flows_of_their_own(world):
    """SUB and PULL, connecting and binding, over each transport."""
    places = ["tcp://127.0.0.1:*", "ipc://{folder}/{n}", "tcp://[::1]:*"][: 2 + has_ipv6()]
    kinds = [(s, b, p) for s in ("sub", "pull") for b in (False, True) for p in places]
    settings, peers = 'interval = "100ms"\n', {}
    for n, (kind, bind, place) in enumerate(kinds):
        for point in ("sent", "received"):
            endpoint = place.format(folder=world.folder, n=f"{n}{point[0]}")
            peer_kind = zmq.PUB if kind == "sub" else zmq.PUSH
            if bind:
                peers[str(n), point] = world.socket(peer_kind, ipv6="[" in endpoint)
            else:
                peers[str(n), point], endpoint = world.bound(peer_kind, endpoint)
            how = "bind" if bind else "connect"
            settings += f'[flows.{n}.points.{point}]\n{how} = "{endpoint}"\nsocket = "{kind}"\n'
    daemon = world.daemon(settings)
    for tap in daemon.wait("started")["taps"]:
        if kinds[int(tap["flow"])][1]:
            peers[tap["flow"], tap["point"]].connect(tap["endpoint"])
    daemon.ready()
    for (flow, _), peer in peers.items():
        send(peer, [[b"topic", b""], *numbered(int(flow))])
    for n in range(len(kinds)):
        assert daemon.settled(n + 1, n + 1, flow=str(n))["delivered"] == n + 1
    assert len(daemon.events("pull_tap")) == len(kinds)


def test_fan_out_shared_work_and_hops(world):
    taps = {name: world.bound() for name in ("sent", "broker", "w1", "w2", "archive")}
    at = {name: endpoint for name, (_, endpoint) in taps.items()}
    daemon = world.daemon(f"""interval = "100ms"
        [flows.f]\ndeadline = 1\nid = "frame:1"
        [flows.f.points]
        sent.connect = "{at["sent"]}"
        broker.connect = "{at["broker"]}"
        billing = {{after = "broker", connect = ["{at["w1"]}", "{at["w2"]}"], topics = ["order."]}}
        archive = {{after = "broker", connect = "{at["archive"]}"}}""").ready()
    sent = [[b"order.new" if n < 6 else b"click", b"%d" % n] for n in range(10)]
    seen = {"sent": sent, "broker": sent[1:], "w1": sent[1:3], "w2": sent[4:6], "archive": sent[1:]}
    for name, messages in seen.items():
        send(taps[name][0], messages)
    assert daemon.settled(10, 9, point="broker")["lost"] == 1
    assert daemon.settled(5, 4, point="billing") == dict(sent=5, received=4, delivered=4, lost=1)
    assert daemon.settled(9, 9, point="archive") == dict(sent=9, received=9, delivered=9)
    assert (daemon.named("lost", point="broker"), daemon.named("lost", point="billing")) == (
        ["0"],
        ["3"],
    )


def test_topics_at_sent_narrow_the_whole_flow(world):
    daemon, sent_tap, received_tap = world.tapped(sent='topics = "order."')
    send(sent_tap, [b"click 1", b"order.1"])
    send(received_tap, [b"click 2", b"order.1"])
    assert daemon.settled(1, 1) == {"sent": 1, "received": 1, "delivered": 1}


def test_rewritten_json_is_the_same_message_and_changed_json_is_not(world):
    daemon, sent_tap, received_tap = world.tapped('canonical = "json"\nid = "json:id"')
    send(sent_tap, ['{"id":1,"to":"é"}'.encode(), b'{"id":2,"n":[1,2]}', b"\xff"])
    send(received_tap, [b'{"to": "\\u00e9", "id": 1}', b'{"id":2,"n":[2,1]}', b"\xff"])
    assert daemon.settled(3, 3) == {"sent": 3, "received": 3, "delivered": 2, "corrupted": 1}


def test_an_ordered_flow_names_what_was_overtaken(world):
    daemon, sent_tap, received_tap = world.tapped('ordered = true\nid = "frame:0"')
    send(sent_tap, [b"a", b"b", b"c", b"d"])
    send(received_tap, [b"a", b"c", b"d", b"b"])
    daemon.wait("report", status="mismatch", reordered=1)
    assert daemon.named("reordered") == ["b"]


@pytest.mark.parametrize(
    "big", [[bytes(2000)], [bytes(600), bytes(600)], [bytes(17 << 20)]], ids=["over", "sum", "far"]
)
def test_a_message_past_the_limit_is_reported_and_the_tap_carries_on(world, big):
    daemon, sent_tap, received_tap = world.tapped("max_message = 1000")
    send(sent_tap, [big])
    daemon.next(where=lambda report: "max_message" in report.get("reason", ""))
    size = sum(map(len, big))
    assert daemon.wait("oversized")["size"] == (size if size < 1 << 20 else None)
    daemon.next(status="idle")
    send(sent_tap, [bytes(1000)])
    send(received_tap, [bytes(1000)])
    assert daemon.settled(1, 1) == {"sent": 1, "received": 1, "delivered": 1}


def test_a_tap_that_loses_its_peer_is_blind_until_it_is_back(world):
    daemon, sent_tap, received_tap = world.tapped()
    endpoint = received_tap.last_endpoint.decode()
    received_tap.close()
    daemon.next(where=lambda report: endpoint in report.get("reason", ""))
    sent_tap.send(b"unseen")
    assert daemon.settled(1, 0) == {"sent": 1, "unverified": 1}
    world.bound(endpoint=endpoint)
    daemon.next(status="idle")
    sent_tap.send(b"lost")
    assert daemon.settled(2, 0) == {"sent": 2, "unverified": 1, "lost": 1}


def test_a_point_with_too_few_sources_cannot_be_seen(world):
    (_, a), endpoint = world.bound(), world.endpoint()
    daemon = world.daemon(f"""interval = "100ms"\n[flows.f.points]
        sent.connect = "{a}"\nreceived = {{bind = "{endpoint}", sources = 2}}""")
    world.socket(zmq.PUB).connect(endpoint)
    daemon.wait("report", lambda report: "1 of 2 sources" in report.get("reason", ""))
    assert not daemon.events("ready")
    world.socket(zmq.PUB).connect(endpoint)
    daemon.ready()
    with socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2]))) as stranger:
        stranger.recv(1)
    assert {daemon.next()["status"] for _ in range(3)} == {"idle"}


def test_the_wrong_kind_of_peer_is_named(world):
    (_, a), (_, b) = world.bound(), world.bound(zmq.PUSH)
    daemon = world.run("--sent", a, "--received", b, "--interval", "100ms")
    daemon.wait("report", lambda r: f"{b} is not a plain ZeroMQ PUB" in r.get("reason", ""))


def test_a_queue_that_may_have_overflowed_accuses_nobody(world):
    daemon, sent_tap, received_tap = world.tapped(received="queue = 5")
    daemon.signal(signal.SIGSTOP)
    send(sent_tap, numbered(501))
    send(received_tap, numbered(500))
    daemon.signal(signal.SIGCONT)
    assert daemon.settled(501, 500)["unverified"] == 1


def test_reports_go_on_during_a_flood_and_a_fold_proves_it_delivered(world):
    daemon, sent_tap, received_tap = world.tapped("max_tracked = 1000", deadline=30)
    flood = numbered(150_000)
    send(sent_tap, flood)
    send(received_tap, flood)
    totals = daemon.settled(len(flood), len(flood))
    assert totals["delivered"] == len(flood) and not totals.keys() & FAULTS
    assert any(0 < report["totals"]["sent"] < len(flood) for report in daemon.events("report"))


def test_copies_that_a_new_peer_drops_before_it_is_subscribed_to_are_no_loss(world):
    (sent_tap, a), endpoint = world.bound(), world.endpoint()
    world.socket(zmq.PUB).connect(endpoint)
    daemon = world.daemon(f"""interval = "100ms"\n[flows.f]\ndeadline = 2
        points.sent.connect = "{a}"\npoints.received.bind = "{endpoint}" """).ready()
    newcomer = world.socket(zmq.PUB)
    for tap in (sent_tap, newcomer):
        tap.send(b"too early")
    newcomer.connect(endpoint)
    assert daemon.settled(1, 0) == {"sent": 1, "unverified": 1}
