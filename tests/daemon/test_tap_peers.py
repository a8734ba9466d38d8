"""Taps on real buses: old, short-lived, encrypted and ill-behaved peers."""

import contextlib
import resource
import signal
import socket
import sys

import pytest
import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from tests.harness import PATIENCE, cli, numbered, send

SIGNATURE = b"\xff" + bytes(8) + b"\x7f"


def tapping(world, sent, flow="", **options):
    """A daemon, whose `received` tap is on the PUB that is returned too."""
    copies, endpoint = world.bound()
    settings = f"""interval = "100ms"\n[flows.f]\ndeadline = 1\n{flow}
        [flows.f.points.received]\nconnect = "{endpoint}"\n[flows.f.points.sent]\n{sent}"""
    return world.daemon(settings, **options), copies


def reason(daemon, words):
    return daemon.wait("report", lambda report: words in report.get("reason", ""))["reason"]


@pytest.fixture
def listener(world):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        yield server, f'connect = "127.0.0.1:{server.getsockname()[1]}"'


def greet_as_zmtp_2(server):
    peer = server.accept()[0]
    peer.settimeout(PATIENCE)
    peer.sendall(SIGNATURE + b"\1" + bytes([zmq.PUB]) + b"\0\0")
    return peer


def test_a_zmtp_2_publisher_is_audited(world, listener):
    daemon, copies = tapping(world, listener[1], 'id = "frame:0"')
    with greet_as_zmtp_2(listener[0]) as peer:
        daemon.ready()
        peer.sendall(b"\0\4kept\0\4lost")
        copies.send(b"kept")
        assert daemon.settled(2, 1) == dict(sent=2, received=1, delivered=1, lost=1)
    assert daemon.named("lost") == ["lost"]


def test_a_server_of_another_protocol_is_named_and_nothing_of_it_counts(world, listener):
    daemon, _ = tapping(world, listener[1])
    with listener[0].accept()[0] as peer:
        peer.sendall(b"\2\0a" * 1000)
        reason(daemon, "does not speak ZMTP")
    assert not daemon.next()["totals"]["sent"]


def test_a_message_that_never_ends_costs_its_connection_and_no_more(world, listener):
    daemon, _ = tapping(world, listener[1] + '\nqueue_bytes = "1MiB"', "max_message = 1000")
    with greet_as_zmtp_2(listener[0]) as peer, pytest.raises(ConnectionError):
        for _ in range(1000):
            peer.sendall((b"\1\xfa" + bytes(250)) * 1000)
    assert daemon.wait("oversized")["size"] is None
    with greet_as_zmtp_2(listener[0]):
        daemon.next(status="idle")


def test_short_lived_publishers_get_the_true_reason_and_a_blind_span(world):
    daemon, _ = tapping(world, f'bind = "{(endpoint := world.endpoint())}"')
    daemon.wait("started")
    with socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2]))) as peer:
        peer.sendall(SIGNATURE)
    assert "before it was subscribed to" in reason(daemon, "short-lived")
    for _ in range(30):
        with zmq.Context() as context, context.socket(zmq.PUB) as publisher:
            publisher.connect(endpoint)
            publisher.send(b"gone")
    daemon.next(), daemon.next()
    assert b"not a plain" not in daemon.output


@pytest.mark.parametrize("kind", [zmq.PUB, zmq.PUSH])
def test_heartbeats_behind_a_full_queue_and_then_a_hang_up(world, kind):
    publisher, endpoint = world.bound(kind, heartbeat_ivl=20, heartbeat_timeout=300)
    tap = "sub" if kind == zmq.PUB else "pull"
    daemon, copies = tapping(world, f'connect = "{endpoint}"\nqueue = 10\nsocket = "{tap}"')
    monitor = publisher.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    world.closers += [monitor.close, publisher.disable_monitor]
    daemon.ready()
    for _ in range(3):
        daemon.signal(signal.SIGSTOP)
        while not monitor.poll(5):  # until its heartbeat has timed out
            with contextlib.suppress(zmq.Again):  # a PUSH is full, or has just hung up
                for message in numbered(30):
                    publisher.send(message, zmq.DONTWAIT)
        recv_monitor_message(monitor)
        daemon.signal(signal.SIGCONT)
        daemon.next(where=lambda report: "reason" in report)
        daemon.next(where=lambda report: "reason" not in report)
    delivered = daemon.next(status="idle")["totals"]["delivered"]
    for each in (publisher, copies):
        each.send(b"after")
    daemon.next(where=lambda report: report["totals"]["delivered"] == delivered + 1)
    assert not daemon.events("oversized")


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)


@pytest.mark.full  # It is slow.
@pytest.mark.parametrize("tap", ["sub", "pull"])
def test_large_messages_wait_at_their_sender_and_not_in_the_daemon(world, tap):
    kind, body = zmq.PUB if tap == "sub" else zmq.PUSH, b"[%s0]" % (b'"abcdefgh",' * 180_000)
    (sender, a), (receiver, b) = world.bound(kind), world.bound(kind)
    daemon = world.daemon(
        f"""interval = "100ms"\n[flows.f]\ndeadline = 60\ncanonical = "json"
        points.sent = {{connect = "{a}", socket = "{tap}", queue_bytes = "16MiB"}}
        points.received = {{connect = "{b}", socket = "{tap}", queue_bytes = "16MiB"}}""",
        preexec_fn=capped,
    ).ready()
    daemon.signal(signal.SIGSTOP)
    for n in range(150):
        for each in (sender, receiver):
            each.send_multipart([b"%d" % n, body], copy=False)
    daemon.signal(signal.SIGCONT)
    assert daemon.settled(150, 150) == dict(sent=150, received=150, delivered=150)
    with open(f"/proc/{daemon.process.pid}/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    assert peak < 250_000  # kB, of the 600 MB that were sent
    assert (b"may have overflowed" in daemon.output) == (tap == "sub")


@pytest.mark.parametrize("where", ["tap", "probes"])
@pytest.mark.parametrize("what", ["file", "link", "datagram", "listener"])
def test_an_ipc_bind_leaves_what_is_at_its_path(world, where, what):
    path = world.folder / "taken"
    kind = socket.SOCK_DGRAM if what == "datagram" else socket.SOCK_STREAM
    with socket.socket(socket.AF_UNIX, kind) as holder:
        if what == "file":
            path.write_text("precious")
        elif what == "link":
            path.symlink_to("nowhere")
        else:
            holder.bind(str(path))
        if what == "listener":
            holder.listen()
        world.probed(sent='bind = "ipc://taken"' * (where == "tap"), start=False)
        if where == "probes":
            world.write(world.file.read_text().replace(world.probes, "ipc://taken"))
        before, result = path.lstat(), cli("run", "--config", world.file)
        assert result.returncode == 2 and "cannot bind" in result.stderr
        assert path.lstat().st_ino == before.st_ino


def test_an_ipc_bind_takes_over_a_socket_that_nobody_has_open(world):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(world.folder / "tap"))
    daemon, _ = tapping(world, 'bind = "ipc://tap"')
    world.socket(zmq.PUB).connect(daemon.wait("started")["taps"][1]["endpoint"])
    daemon.ready()


def test_a_tap_binds_to_an_interface_by_its_name(world):
    daemon, _ = tapping(world, 'bind = "tcp://lo:*"')
    assert daemon.wait("started")["taps"][1]["endpoint"].startswith("tcp://127.0.0.1:")


RESOLVER = """
import socket, sys, threading
from auditd.cli import main
real = socket.getaddrinfo
def look_up(host, *rest, **options):
    if host == "hangs.invalid":
        threading.Event().wait()
    if host == "fails.invalid":
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return real("127.0.0.1" if host == "works.invalid" else host, *rest, **options)
socket.getaddrinfo = look_up
main()
"""


def test_a_name_that_hangs_or_fails_harms_only_its_own_flow(world):
    publisher, endpoint = world.bound()
    others = "".join(
        f'\n[flows.{name}.points]\nsent.connect = "{name}.invalid:1"'
        f'\nreceived.connect = "{name}.invalid:2"'
        for name in ("hangs", "fails")
    )
    sent = f'connect = "{endpoint.replace("127.0.0.1", "works.invalid")}"' + others
    daemon, copies = tapping(world, sent, command=[sys.executable, "-c", RESOLVER])
    assert "Name or service not known" in reason(daemon, "fails.invalid:1 cannot be looked up")
    daemon.wait("report", flow="f", status="idle")
    # `ready` waits for all flows. What follows a delivery is past this one's start.
    for each in (publisher, copies):
        each.send(b"first")
    daemon.settled(1, 1, flow="f")
    send(publisher, numbered(100))
    send(copies, numbered(99))
    assert daemon.settled(101, 100, flow="f") == dict(sent=101, received=100, delivered=100, lost=1)
    assert daemon.end(signal.SIGTERM) == 0


@pytest.fixture
def curve(world):
    """Makes a publisher that is a CURVE server, and that may allow only the key `tap`."""
    for name in ("bus", "tap", "other"):
        zmq.auth.create_certificates(world.folder, name)
    secret = zmq.auth.load_certificate(world.folder / "bus.key_secret")[1]

    def publisher(strict=False):
        if strict:
            (allowed := world.folder / "allowed").mkdir()
            (allowed / "tap.key").write_bytes((world.folder / "tap.key").read_bytes())
            (guard := ThreadAuthenticator(world.context)).start()
            world.closers.append(guard.stop)
            guard.configure_curve(location=str(allowed))
        return world.bound(curve_secretkey=secret, curve_server=True)

    return publisher


@pytest.mark.parametrize("own", ["", 'curve_key = "tap.key_secret"'])
def test_a_curve_publisher_is_audited(world, curve, own):
    publisher, endpoint = curve(strict=bool(own))
    daemon, copies = tapping(world, f'connect = "{endpoint}"\ncurve_server = "bus.key"\n{own}')
    daemon.ready()
    send(publisher, numbered(10))
    send(copies, numbered(9))
    assert daemon.settled(10, 9) == dict(sent=10, received=9, delivered=9, lost=1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("", "it wants CURVE, so set curve_server"),
        ('curve_server = "other.key"', "the key in curve_server is not its public key"),
        ('curve_server = "bus.key"\ncurve_key = "other.key_secret"', "curve_key"),
    ],
)
def test_a_wrong_key_is_the_reason_until_a_reload_mends_it(world, curve, settings, words):
    connect = f'connect = "{curve(strict=True)[1]}"\n'
    daemon, _ = tapping(world, connect + settings)
    reason(daemon, words)
    right = connect + 'curve_server = "bus.key"\ncurve_key = "tap.key_secret"'
    world.write((world.folder / "audit.toml").read_text().replace(connect + settings, right))
    daemon.signal(signal.SIGHUP)
    daemon.ready()


def test_a_curve_publisher_that_connects_is_never_taken_for_a_short_lived_one(world, curve):
    daemon, _ = tapping(world, f'bind = "{(endpoint := world.endpoint())}"')
    daemon.wait("started")
    publishers = [curve()[0] for _ in range(20)]
    for publisher in publishers:
        publisher.connect(endpoint)
    reason(daemon, "wants CURVE"), daemon.next(), daemon.next()
    assert b"short-lived" not in daemon.output


def test_a_reload_hands_a_bound_endpoint_to_the_tap_that_takes_it_over(world):
    daemon, _ = tapping(world, f'bind = "{(endpoint := world.endpoint())}"')
    world.socket(zmq.PUB).connect(endpoint)
    daemon.ready()
    world.write((world.folder / "audit.toml").read_text().replace("flows.f", "flows.g"))
    daemon.signal(signal.SIGHUP)
    daemon.wait("report", flow="g", status="idle")


def test_a_curve_tap_never_falls_back_to_plain_text(world, curve):
    daemon, _ = tapping(world, f'connect = "{world.bound()[1]}"\ncurve_server = "bus.key"')
    reason(daemon, "does not use CURVE")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('curve_server = "absent.key"', "curve_server: "),
        ('curve_server = "audit.toml"', "has no public-key"),
        ('curve_server = "bus.key"\ncurve_key = "tap.key"', "give the .key_secret file"),
        ('curve_server = "cut.key"', "is damaged"),
        ('curve_server = "large.key"', "is damaged"),
        ('curve_key = "tap.key_secret"', "needs curve_server"),
    ],
)
def test_a_bad_certificate_is_named(world, curve, settings, words):
    (world.folder / "cut.key").write_text('curve\n    public-key = "abc"\n')
    (world.folder / "large.key").write_text(f'curve\n    public-key = "{"#" * 40}"\n')
    points = '[flows.f.points.received]\nconnect = "b:1"\n[flows.f.points.sent]\nconnect = "a:1"\n'
    file = world.write(points + settings)
    result = cli("check-config", file)
    assert result.returncode == 2 and words in result.stderr
