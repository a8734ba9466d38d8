import json
import re
import signal
import subprocess

import pytest
import zmq

from auditd.fingerprint import kernel_name
from auditd.log import console
from tests.harness import COMMAND, PATIENCE, cli, eventually, numbered, send


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_gives_a_last_report_and_exit_0(world, number):
    (_, a), (_, b) = world.bound(), world.bound()
    daemon = world.run("--sent", a, "--received", b, "--interval", "1h").ready()
    assert daemon.end(number) == 0 and not daemon.errors
    assert [line["event"] for line in daemon.lines] == ["started", "ready", "report", "stopped"]
    for line in daemon.lines:
        assert re.fullmatch(r"[\d-]{10}T[\d:.]{12}Z", line["timestamp"]) and line["level"] == "info"
    started = daemon.lines[0]
    assert started["kernel"] == kernel_name() and 0 < started["false_match_bound"] < 1e-15
    assert kernel_name() in cli("--version").stdout


@pytest.mark.parametrize(("sent", "received", "code"), [(3, 3, 0), (3, 2, 1), (0, 0, 3)])
def test_duration_exits_with_the_verdict(world, sent, received, code):
    daemon, sent_tap, received_tap = world.tapped(arguments=["--duration", "1s"])
    send(sent_tap, numbered(sent))
    send(received_tap, numbered(received))
    assert daemon.end() == code


def test_duration_judges_the_earlier_messages_alone(world):
    daemon, sent_tap, received_tap = world.tapped(deadline=20, arguments=["--duration", "1s"])
    sent_tap.send(b"early")
    daemon.outlast_start_up(1.2)
    sent_tap.send(b"late, and never received")
    daemon.wait("report", in_flight=2)
    received_tap.send(b"early")
    assert daemon.end() == 0


def test_the_hint_comes_once(world):
    daemon, sent_tap, _ = world.tapped(deadline=0.3)
    for count in (1, 2):
        sent_tap.send(b"%d" % count)
        daemon.settled(count, 0)
    assert ["hint" in finding for finding in daemon.events("finding")] == [True, False]


def test_a_storm_of_faults_gives_a_bounded_number_of_lines(world):
    daemon, sent_tap, _ = world.tapped("max_named = 3")
    send(sent_tap, numbered(30_000))
    assert daemon.settled(30_000, 0)["lost"] == 30_000
    findings = daemon.events("finding")
    assert len(findings) <= len(daemon.events("report", status="mismatch"))
    assert all(len(f["messages"]) <= 3 for f in findings)
    assert sum(len(f["messages"]) + f["omitted"] for f in findings) == 30_000


def test_a_report_is_one_short_line_on_a_terminal(world):
    daemon, sent_tap, received_tap = world.tapped()
    send(sent_tap, numbered(1))
    send(received_tap, numbered(1))
    line = console.render(daemon.wait("report", status="match"), colour=False)
    assert re.fullmatch(r"[\d:]+Z match +f/received  1 delivered(  p99 \d+ ms)?", line)


def piped(world, settings):
    (sent_tap, a), (_, b) = world.bound(), world.bound()
    file = world.write(f"""interval = "10ms"\n{settings}\n[flows.f]\ndeadline = 0.2\npreview = 1000
        max_named = 1000\npoints.sent.connect = "{a}"\npoints.received.connect = "{b}" """)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = world.process(*COMMAND, "run", "--config", file, **pipes)
    while json.loads(process.stdout.readline())["event"] != "ready":
        pass
    return process, sent_tap, file


def test_a_blocked_output_does_not_stall_the_audit_or_lose_a_stored_finding(world):
    process, sent_tap, file = piped(world, 'state_dir = "state"')

    def stored():
        lines = cli("findings", "--config", file, "--json").stdout.splitlines()
        return sum(json.loads(line)["count"] for line in lines)

    send(
        sent_tap, [message + bytes(1000) for message in numbered(500)]
    )  # far more than a pipe holds
    eventually(lambda: stored() == 500)
    sent_tap.send(b"after the pipe was full")
    eventually(lambda: stored() == 501)
    process.terminate()
    assert process.wait(PATIENCE) == 0
    again = world.run("--config", file)
    again.wait("finding", lambda f: f["messages"][0]["preview"].startswith("after"), replayed=True)


def test_a_closed_output_ends_the_daemon_cleanly(world):
    process, _, _ = piped(world, "")
    process.stdout.close()
    assert process.wait(PATIENCE) == 0 and process.stderr.read() == b""
    process.stdout = None


@pytest.mark.parametrize("transport", ["tcp://127.0.0.1:*", "ipc://{}/busy"])
def test_a_busy_endpoint_exits_2(world, transport):
    _, endpoint = world.bound(zmq.PULL, transport.format(world.folder))
    file = world.write(f'[flows.f.points]\nsent.bind = "{endpoint}"\nreceived.bind = "ipc://free"')
    result = cli("run", "--config", file)
    assert (result.returncode, result.stdout) == (2, "")
    assert f"{file}: flows.f.points.sent.bind: cannot bind {endpoint}" in result.stderr
    assert "choose another" in result.stderr and "Traceback" not in result.stderr


def test_reload(world):
    taps = [world.bound() for _ in range(6)]

    def flow(name, at, deadline=60):
        return f"""[flows.{name}]\ndeadline = {deadline}
            points.sent.connect = "{taps[at][1]}"
            points.received.connect = "{taps[at + 1][1]}"\n"""

    def reload(settings, event):
        since = len(daemon.lines)
        world.write('interval = "100ms"\n' + settings)
        daemon.signal(signal.SIGHUP)
        return daemon.wait(event, since=since)

    daemon = world.daemon('interval = "100ms"\n' + flow("kept", 0) + flow("tuned", 2)).ready()
    for at in (0, 2):
        taps[at][0].send(b"on its way")
    daemon.wait("report", flow="tuned", in_flight=1)

    assert '"deadline"' in reload(flow("kept", 0) + "deadlin = 1", "reload_failed")["reason"]
    busy = flow("new", 4).replace("sent.connect", "sent.bind")
    assert "cannot bind" in reload(busy, "reload_failed")["reason"]
    assert "restart" in reload('state_dir = "s"\n' + flow("kept", 0), "reload_failed")["reason"]
    assert daemon.next(flow="tuned")["in_flight"] == 1

    reload(flow("kept", 0) + flow("tuned", 2, deadline=50) + flow("new", 4), "reloaded")
    assert daemon.next(flow="kept")["status"] == "pending"
    daemon.next(flow="new", status="idle")
    for at in (1, 3, 4, 5):
        taps[at][0].send(b"on its way")
    for name in ("kept", "tuned", "new"):
        assert daemon.settled(1, 1, flow=name) == {"sent": 1, "received": 1, "delivered": 1}

    assert sorted(reload(flow("kept", 0), "reloaded")["removed"]) == ["new", "tuned"]
    assert {daemon.next()["flow"] for _ in range(3)} == {"kept"}


def test_a_reload_hides_no_loss_even_of_a_flow_that_is_then_removed(world):
    daemon, sent_tap, _ = world.tapped("max_named = 1", arguments=["--duration", "4s"])
    file = world.folder / "audit.toml"
    send(sent_tap, numbered(2))
    daemon.wait("report", in_flight=2)
    world.write(file.read_text().replace("max_named = 1", "max_named = 2"))
    daemon.signal(signal.SIGHUP)
    assert daemon.settled(2, 0) == {"sent": 2, "lost": 2}
    world.write(file.read_text().replace("flows.f", "flows.g"))
    daemon.signal(signal.SIGHUP)
    assert daemon.end() == 1


def test_a_stored_match_is_no_verdict_on_a_run_that_sees_nothing(world):
    arguments = "--duration", "1s"
    daemon, *taps = world.tapped(top='state_dir = "state"', arguments=arguments)
    for tap in taps:
        tap.send(b"a")
    assert daemon.end() == 0
    assert world.run("--config", world.folder / "audit.toml", *arguments).end() == 3
