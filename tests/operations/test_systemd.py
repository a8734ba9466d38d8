"""The unit, and what the daemon tells systemd."""

import os
import signal
import socket
import subprocess
import sysconfig
import uuid

import pytest

from tests.harness import PATIENCE
from tests.tools import CONFIG, need


@pytest.fixture
def unit(tmp_path):
    """The unit, for the command as it is installed here."""
    text = (CONFIG / "bus-auditd.service").read_text()
    file = tmp_path / "bus-auditd.service"
    file.write_text(text.replace("/opt/bus-auditd/bin", sysconfig.get_path("scripts")))
    return file


def analyze(*arguments):
    words = [need("systemd-analyze", "systemd"), *arguments]
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)


def test_the_unit_is_valid(unit):
    result = analyze("verify", unit)
    # An unknown key is only a warning, which names the file.
    assert result.returncode == 0 and unit.name not in result.stderr, result.stderr


def test_the_unit_is_hardened(unit):
    result = analyze("security", "--offline=true", "--threshold=20", unit)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("abstract", [False, True])
def test_notifications(world, abstract):
    address = f"@bus-auditd-{uuid.uuid4()}" if abstract else str(world.folder / "notify")
    systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    world.closers.append(systemd.close)
    systemd.bind("\0" + address[1:] if abstract else address)
    systemd.settimeout(PATIENCE)

    def news():
        return next(note for note in iter(lambda: systemd.recv(256), b"") if note != b"WATCHDOG=1")

    env = {name: value for name, value in os.environ.items() if name != "WATCHDOG_PID"}
    env |= {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "600000"}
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
