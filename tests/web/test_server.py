"""The server's routes and limits."""

import contextlib
import signal
import socket
import subprocess
from urllib.parse import urlsplit

import pytest

from auditd import keyfile
from auditd.errors import InputError
from auditd.web import server as http
from auditd.web.cache import StatusCache
from tests.harness import PATIENCE, cli, eventually, send
from tests.tools import LISTEN, fetch, fetch_json, need, scrape

ROUTES = ("/", "/page.css", "/page.js", "/overview", "/status", "/metrics", "/healthz")


def connect(world, url, data=b""):
    parts = urlsplit(url)
    client = socket.create_connection((parts.hostname, parts.port), PATIENCE)
    world.closers.append(client.close)
    client.sendall(data)
    return client


def rest(client):
    """All that arrives until the server hangs up."""
    data = b""
    with contextlib.suppress(ConnectionResetError):
        while piece := client.recv(1 << 20):
            data += piece
    return data


def test_a_loss_shows_on_every_route_and_no_payload_or_key_does(world):
    key = keyfile.read_credentials(keyfile.generate(world.folder)[0])
    top = f'{LISTEN}\nprobes = {{bind = "tcp://127.0.0.1:*", key = "daemon.key"}}'
    daemon, sender, receiver = world.tapped('id = "frame:0"\npreview = 80', top=top)
    url = daemon.wait("started")["http"]
    messages = [[b"order-%d" % n, b"card number"] for n in range(10)]
    send(sender, messages)
    send(receiver, messages[1:])
    assert "card number" in daemon.wait("finding", kind="lost")["messages"][0]["preview"]
    daemon.settled(10, 9)

    (report,) = eventually(
        lambda: [r for r in fetch_json(url, "/status")["reports"] if r["totals"]["lost"]]
    )
    assert daemon.wait("report", timestamp=report["timestamp"]) == report
    values = scrape(url)
    assert values["bus_audit_lost_total", "f", "received"] == 1
    assert values["bus_audit_delivery_seconds_count", "f", "received"] == 9
    served = "".join(fetch(url, route).text for route in ROUTES)
    assert "order-0" in served
    secrets = [form % number for number in (key.key.p, key.key.r) for form in ("%d", "%x")]
    assert not [text for text in ("card number", key.secret.decode(), *secrets) if text in served]


@pytest.mark.full
def test_promtool_accepts_the_live_endpoint(world):
    check = [need("promtool", "prometheus"), "check", "metrics"]
    daemon, *_ = world.tapped(top=LISTEN)
    daemon.next("report")
    text = fetch(daemon.wait("started")["http"], "/metrics").text
    assert "bus_audit_last_report_timestamp_seconds" in text
    subprocess.run(check, input=text.encode(), check=True, timeout=PATIENCE)


def test_it_is_read_only(stage):
    assert {fetch(stage.url, route).status for route in ROUTES} == {200}
    assert {fetch(stage.url, "/status", m).status for m in ("POST", "PUT", "DELETE")} == {405}
    assert {fetch(stage.url, p).status for p in ("/x", "/overview.py", "/../board.py")} == {404}


def test_head_has_no_body(world, stage):
    answer = rest(connect(world, stage.url, b"HEAD /healthz HTTP/1.1\r\nHost: a\r\n\r\n"))
    assert b"Content-Length: 3\r\n" in answer and answer.endswith(b"\r\n\r\n")


def test_a_busy_port_names_the_setting_and_the_mend(world, stage):
    taps = "--sent", world.endpoint(), "--received", world.endpoint()
    result = cli("run", *taps, "--http", stage.url)
    assert result.returncode == 2
    assert result.stderr.startswith("Error: --http: cannot listen on 127.0.0.1:")
    assert result.stderr.endswith("choose another\n")


def test_a_host_that_is_no_name_is_bad_input():
    with pytest.raises(InputError, match=r"^http\.listen: .*an address of this machine"):
        http.HttpServer("a..b", 0, StatusCache(), "http.listen")


def test_ipv6(staged):
    url = staged(host="::1").url
    assert url.startswith("http://[::1]:") and fetch(url, "/healthz").status == 200


def test_closing_hangs_up_and_frees_the_port(world, stage, monkeypatch):
    monkeypatch.setattr(http, "REQUEST_SECONDS", 10 * PATIENCE)
    client = connect(world, stage.url)
    fetch(stage.url, "/healthz")
    stage.server.close()
    assert rest(client) == b""
    http.HttpServer("127.0.0.1", urlsplit(stage.url).port, stage.cache, "").close()


def test_a_body_is_rendered_once_between_reports(stage, monkeypatch):
    snapshots, take = [], stage.cache.snapshot
    monkeypatch.setattr(stage.cache, "snapshot", lambda: snapshots.append(1) or take())
    for expected in (1, 2):
        stage.report(lost=1)
        for _ in range(5):
            assert scrape(stage.url)["bus_audit_lost_total", "f", "p"] == expected
        assert len(snapshots) == expected


def test_the_pacer_holds_a_busy_thread_to_its_share():
    now = cpu = 0.0

    def sleep(seconds):
        nonlocal now
        now += seconds

    pace = http.Pacer(sleep, lambda: now, lambda: cpu)
    now = began = 1000.0  # a long rest earns no long burst
    for _ in range(10_000):
        now, cpu = now + 0.001, cpu + 0.001
        pace()
    assert cpu / (now - began) == pytest.approx(http.CPU_SHARE, rel=0.01)


def test_an_unfinished_request_is_dropped(world, stage, monkeypatch):
    monkeypatch.setattr(http, "REQUEST_SECONDS", 0.05)
    assert rest(connect(world, stage.url, b"GET /status HTTP/1.1\r\n")) == b""


def test_a_reader_that_stops_is_dropped(world, stage, monkeypatch):
    monkeypatch.setattr(http, "ANSWER_SECONDS", 0.2)
    dropped, drop = [], http._Connection.drop
    monkeypatch.setattr(http._Connection, "drop", lambda self: dropped.append(drop(self)))
    size = 16 << 20  # more than the kernel buffers
    stage.report(reason="x" * size)
    client = connect(world, stage.url, b"GET /status HTTP/1.0\r\n\r\n")
    eventually(lambda: dropped)
    assert len(rest(client)) < size


def test_an_oversized_request_is_dropped(world, stage):
    def ask(size):
        cookie = b"Cookie: %s\r\n" % (b"x" * (size // 4))
        return rest(connect(world, stage.url, b"GET /healthz HTTP/1.0\r\n%s\r\n" % (4 * cookie)))

    assert ask(http.MAX_REQUEST - 100).endswith(b"ok\n")
    assert ask(http.MAX_REQUEST) == b""


def test_idle_connections_make_room_for_a_scraper(world, stage, monkeypatch):
    monkeypatch.setattr(http, "MAX_CONNECTIONS", 4)
    monkeypatch.setattr(http, "REQUEST_SECONDS", 10 * PATIENCE)
    idle = [connect(world, stage.url) for _ in range(10)]
    assert fetch(stage.url, "/metrics").status == 200
    assert [rest(client) for client in idle[:7]] == [b""] * 7


def test_bad_clients_stop_no_report_and_write_no_log(world):
    daemon, sender, receiver = world.tapped(top=LISTEN)
    url = daemon.wait("started")["http"]
    for _ in range(20):
        connect(world, url, b"GET /met")
        connect(world, url, b"GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n" * 200)
        connect(world, url, b"GET /metrics HTTP/1.0\r\n\r\n").close()
    assert b" 400 " in rest(connect(world, url, b"\x16\x03\x01\xff\r\n\r\n"))
    for tap in (sender, receiver):
        send(tap, [b"a"])
    assert daemon.settled(1, 1) == {"sent": 1, "received": 1, "delivered": 1}
    assert (daemon.end(signal.SIGTERM), daemon.errors) == (0, "")
