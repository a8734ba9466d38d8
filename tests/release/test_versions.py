"""Probes and daemons of each release and of the checkout work together."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness import PATIENCE, numbered
from tests.release.releases import RELEASES, ROOT

NEW, OLD = "new", "old"

# An editable install answers for any module that is not found elsewhere, so each process ends by
# telling where all of its own came from.
PROLOGUE = """
import atexit, json, pathlib, sys
sys.path.insert(0, sys.argv.pop(1))
def tell(file=pathlib.Path(sys.argv.pop(1))):
    modules = [m for name, m in sys.modules.items() if name.partition(".")[0] == "auditd"]
    file.write_text(json.dumps([m.__file__ for m in modules]))
atexit.register(tell)
"""
DAEMON = "import runpy; runpy.run_module('auditd', run_name='__main__')"
# It stays until its input ends, since a bad window is named only while its probes run.
APPLICATION = """
from auditd import Probe
probe = Probe(*sys.argv[1:])
print(probe.flush(30), flush=True)
for line in sys.stdin:
    for call, message, id, window in json.loads(line):
        getattr(probe, call)(["topic", message], id=id, window=window)
sys.exit(not probe.close(30))
"""


def calls(call, messages, windowed):
    numbers = [int(message.split()[1]) for message in messages]
    return [
        (call, message.decode(), str(number), number // 100 if windowed else None)
        for message, number in zip(messages, numbers, strict=True)
    ]


@pytest.mark.parametrize("windowed", [False, True], ids=["by message", "by window"])
@pytest.mark.parametrize(
    "ages",
    [
        pytest.param(dict(daemon=NEW, sent=OLD, received=OLD), id="old probes, new daemon"),
        pytest.param(dict(daemon=OLD, sent=NEW, received=NEW), id="new probes, old daemon"),
        pytest.param(dict(daemon=NEW, sent=OLD, received=NEW), id="old sender, new receiver"),
    ],
)
@pytest.mark.parametrize("release", [pytest.param(r, id=r.name, marks=r.needed) for r in RELEASES])
def test_faults_are_counted_and_named(world, release, keys, ages, windowed):
    homes = {role: release.home if age == OLD else ROOT for role, age in ages.items()}

    def python(role, code):
        return [sys.executable, "-c", PROLOGUE + code, homes[role], world.folder / f"{role}.json"]

    endpoint = world.endpoint()
    # With `frames`, both versions must also agree on how the daemon's rules are passed on.
    settings = f"""interval = "100ms"
        [probes]\nbind = "{endpoint}"\nkey = "keys/daemon.key"
        [flows.f]\ndeadline = "2s"\nwindowed = {json.dumps(windowed)}
        points = {{ sent = {{ frames = "1:" }}, received = {{ frames = "1:" }} }}"""
    daemon = world.daemon(settings, command=python("daemon", DAEMON)).ready()
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    sender, receiver = applications = [
        world.process(
            *python(point, APPLICATION), endpoint, "f", point, keys / "probe.key", **pipes
        )
        for point in ("sent", "received")
    ]
    assert [application.stdout.readline() for application in applications] == 2 * ["True\n"]

    sent, failed = numbered(300), [b"message 50 failed"]
    received = [*sent[3:], b"message 2 changed", b"message 250", b"message 777"]
    sends = calls("record", sent + failed, windowed) + calls("retract", failed, windowed)
    print(json.dumps(sends), file=sender.stdin, flush=True)
    print(json.dumps(calls("record", received, windowed)), file=receiver.stdin, flush=True)

    named = dict(lost=["0", "1"], corrupted=["2"], duplicated=["250"], unexpected=["777"])
    expected = dict(sent=301, received=300, delivered=297, retracted=1)
    expected |= {kind: len(ids) for kind, ids in named.items()}
    assert daemon.settled(301, 300).items() >= expected.items()
    evidence = "window" if windowed else "probe"
    assert {kind: daemon.named(kind, evidence=evidence) for kind in named} == named
    assert {finding["kind"] for finding in daemon.events("finding")} == named.keys()

    for point, application in zip(("sent", "received"), applications, strict=True):
        application.communicate(timeout=PATIENCE)
        assert application.returncode == 0
        daemon.wait("probe_left", point=point)
    daemon.process.terminate()
    assert daemon.end() == 0
    for role, home in homes.items():
        files = json.loads((world.folder / f"{role}.json").read_text())
        assert files and all(Path(file).is_relative_to(home / "auditd") for file in files), role
