"""What a cluster refuses, daemons that differ, and reloads."""

import signal
import tomllib

import pytest

from auditd import config, keyfile
from auditd.errors import InputError
from tests.cluster.rig import Cluster, flows
from tests.harness import cli, eventually
from tests.tools import fetch, scrape

PROBES = 'probes = {bind = "tcp://*:7400", key = "daemon.key"}'
TAPS = 'sent.connect = "a:1", received.connect = "a:2"'


@pytest.mark.parametrize(
    ("top", "cluster", "points", "error"),
    [
        (f'{PROBES}\nspool = "s"', "", TAPS, "spool: .*run `bus-auditd agent`"),
        (f'{PROBES}\nstate_dir = "s"', "", TAPS, "state_dir: .*in NATS"),
        (PROBES, "", 'sent.bind = "*:1", received = {}', "sent.bind: .*cannot move"),
        (PROBES, "", f'{TAPS}, sent.socket = "pull"', "sent.socket: .*tap a PUB"),
        ("", "", TAPS, "cluster.key: is missing"),
        (PROBES, 'name = "a.b"', TAPS, "cluster.name: .*letters"),
        (PROBES, "replicas = 7", TAPS, "cluster.replicas: .*1 to 5"),
        (PROBES, 'user = "ann"', TAPS, "cluster.user: goes with password"),
        (PROBES, 'token = "t"\nnkey = "n"', TAPS, "cluster.nkey: does not go with token"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, top, cluster, points, error):
    text = f'{top}\n[cluster]\nnats = "a"\n{cluster}\n{flows("f", points=points)}'
    with pytest.raises(InputError, match=error):
        config.parse(tomllib.loads(text), tmp_path / "audit.toml")


def test_a_password_in_an_address_is_never_shown(world):
    keyfile.generate(world.folder)
    for scheme, code in (("nats", 0), ("http", 2)):
        text = f'{PROBES}\ncluster.nats = "{scheme}://ann:secret@a"\n{flows("f")}'
        result = cli("check-config", world.write(text))
        shown = result.stdout + result.stderr
        assert result.returncode == code and "://a" in shown and "secret" not in shown


def test_daemons_that_differ_take_no_flow_and_a_reload_waits_for_all(world):
    cluster = Cluster(world, flows("f", "g")).start(0, 1)
    first, second = cluster.living
    keyfile.generate(world.folder / "other")
    changed = flows("f") + "\n" + flows("g", deadline=2) + "\n" + flows("h")
    odd, stranger = cluster.launch(2, flows=changed), cluster.launch(3, keys="other")
    assert odd.wait("cluster_mismatch")["reason"].endswith("cluster's: flows.g, flows.h")
    assert "its key" in stranger.wait("cluster_mismatch")["reason"]
    status = cli("status", cluster.url(odd))
    assert status.returncode == 3 and "takes no flow" in status.stdout
    assert scrape(cluster.url(odd))["bus_audit_cluster_agrees",] == 0
    assert cluster.command("findings", place=3).returncode == 2
    assert [fetch(cluster.url(it), "/healthz").status for it in (first, stranger)] == [200, 503]
    name = odd.wait("started")["daemon"]
    assert f"other settings on {name}" in cli("status", cluster.url(first)).stdout

    for daemon in (first, second):
        assert not first.events("reloaded") and not odd.events("flow_taken")
        cluster.file(daemon.place, changed)
        daemon.signal(signal.SIGHUP)
        since = daemon.lines.index(daemon.wait("reload_waits"))
        daemon.wait("report", since=since)
    for daemon in (first, second):
        daemon.wait("reloaded")
    odd.wait("ready")
    cluster.await_balance([first, second, odd])
    assert not stranger.events("flow_taken")
    assert not first.events("flow_lost") + second.events("flow_lost")

    # A flow that is removed gives a last report, and its lease goes.
    for daemon in (first, second, odd):
        cluster.file(daemon.place, flows("f"))
        daemon.signal(signal.SIGHUP)
    odd.wait("reloaded", removed=["g", "h"])
    eventually(lambda: list(cluster.await_balance([first, second, odd])) == ["f"], "one flow")


def test_a_restart_changes_the_settings_and_a_stale_daemon_does_not(world):
    cluster, changed = Cluster(world, flows("f", "g")).start(0), flows("f", "g", "h")
    stale = cluster.launch(1, flows=flows("f"))
    stale.wait("cluster_mismatch")
    for settings in (cluster.flows, changed):
        assert cluster.daemons[0].end(signal.SIGTERM) == 0
        cluster.launch(0, flows=settings).ready()
    assert cluster.daemons[0].wait("settings_adopted")["changed"] == "flows.h"
    assert not stale.events("flow_taken")
