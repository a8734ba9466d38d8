"""The units, and what the daemon and the agent tell systemd."""

import os
import shlex
import signal
import socket
import stat
import subprocess
import sysconfig
import uuid

import pytest

from auditd import Probe
from tests.harness import PATIENCE
from tests.tools import CONFIG, need

DAEMON, AGENT = "bus-auditd.service", "bus-auditd-agent.service"
SPOOL = "/run/bus-auditd/spool"


@pytest.fixture(params=[DAEMON, AGENT])
def unit(request, tmp_path):
    """A unit, for the command as it is installed here."""
    text = (CONFIG / request.param).read_text()
    file = tmp_path / request.param
    file.write_text(text.replace("/opt/bus-auditd/bin", sysconfig.get_path("scripts")))
    return file


def analyze(*arguments):
    words = [need("systemd-analyze", "systemd"), *arguments]
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)


@pytest.mark.full
def test_the_unit_is_valid(unit):
    result = analyze("verify", unit)
    # An unknown key is only a warning, which names the file.
    assert result.returncode == 0 and unit.name not in result.stderr, result.stderr


@pytest.mark.full
def test_the_unit_is_hardened(unit):
    result = analyze("security", "--offline=true", "--threshold=20", unit)
    assert result.returncode == 0, result.stdout + result.stderr


def directives(name):
    lines = (CONFIG / name).read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if "=" in line and not line.startswith("#"))


@pytest.mark.parametrize("name", [DAEMON, AGENT])
def test_the_spool_outlives_the_unit(name):
    unit = directives(name)
    assert f"/run/{unit['RuntimeDirectory']}/spool" == SPOOL
    assert unit["RuntimeDirectoryPreserve"] == "yes"


def listen(world, abstract=False):
    """A socket in systemd's place, and the environment that names it."""
    address = f"@bus-auditd-{uuid.uuid4()}" if abstract else str(world.folder / "notify")
    systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    world.closers.append(systemd.close)
    systemd.bind("\0" + address[1:] if abstract else address)
    systemd.settimeout(PATIENCE)
    env = {name: value for name, value in os.environ.items() if name != "WATCHDOG_PID"}
    return systemd, env | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "600000"}


@pytest.mark.parametrize("abstract", [False, True])
def test_notifications(world, abstract):
    systemd, env = listen(world, abstract)

    def news():
        return next(note for note in iter(lambda: systemd.recv(256), b"") if note != b"WATCHDOG=1")

    points = [f'flows.f.points.{name}.connect = "{world.bound()[1]}"' for name in ("sent", "p")]
    daemon = world.daemon("\n".join(points), env=env)
    assert [systemd.recv(256) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    # A refused reload must end in READY too, or systemd would wait for it.
    for settings, event in (("\n".join(points), "reloaded"), ("nonsense", "reload_failed")):
        world.write(settings)
        daemon.signal(signal.SIGHUP)
        assert news().startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert news() == b"READY=1"
        daemon.wait(event)
    daemon.signal(signal.SIGTERM)
    assert news() == b"STOPPING=1"
    assert daemon.end() == 0


def moved(world, text):
    """With the system's folders inside the test's."""
    for folder in ("/run", "/etc", "/var/lib"):
        text = text.replace(f"{folder}/bus-auditd", f"{world.folder}{folder}/bus-auditd")
    return text


def start_as_unit(world, name, endpoint=""):
    """Run a unit's command under its umask, and see it ready and feeding the watchdog."""
    unit, (systemd, env) = directives(name), listen(world)
    _, verb, *words = shlex.split(moved(world, unit["ExecStart"]).replace("${DAEMON}", endpoint))
    service = world.run(*words, verb=verb, env=env, umask=int(unit["UMask"], 8))
    assert systemd.recv(256) == b"READY=1"
    # Applications that are ordered after the unit find the folder, and its group may write there.
    assert stat.S_IMODE(os.stat(moved(world, SPOOL)).st_mode) == 0o770
    assert [systemd.recv(256) for _ in range(2)] == [b"WATCHDOG=1"] * 2
    return service


def pass_a_message(world, flow, daemon):
    for point in ("sent", "received"):
        with Probe(flow=flow, point=point, spool=moved(world, SPOOL)) as probe:
            probe.record(b'{"id": 1}')
    assert daemon.settled(1, 1) == dict(sent=1, received=1, delivered=1)


def test_the_daemons_unit_reads_the_example_spool(world):
    settings = moved(world, (CONFIG / "spool.toml").read_text()).replace(":9478", ":0")
    (world.folder / "etc/bus-auditd").mkdir(parents=True)
    (world.folder / "etc/bus-auditd/audit.toml").write_text(f'interval = "100ms"\n{settings}')
    pass_a_message(world, "orders", start_as_unit(world, DAEMON))


def test_the_agents_unit_starts_without_its_daemon_and_forwards_later(world):
    world.probed(start=False)
    (world.folder / "etc/bus-auditd").mkdir(parents=True)
    (world.folder / "keys/probe.key").rename(world.folder / "etc/bus-auditd/probe.key")
    agent = start_as_unit(world, AGENT, world.probes)
    pass_a_message(world, "f", world.start())
    assert agent.end(signal.SIGTERM) == 0
