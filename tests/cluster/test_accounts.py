"""NATS accounts with limits, on the server that the tests bring and on the system's own."""

import re
import shutil
import signal
import subprocess

import pytest

from tests.cluster.rig import Cluster, flows
from tests.harness import eventually, numbered, record
from tests.tools import ROOT
from tests.verdicts import rig

ANN = 'user = "ann"\npassword = "secret"'
# Debian 12 has NATS 2.9. Without a server of the system's own, the usual one is used again.
SYSTEM = shutil.which("nats-server", path="/usr/sbin:/usr/bin")
both_servers = pytest.mark.parametrize("program", [None, SYSTEM], ids=["bundled", "system"])


def in_account(world, account, user="", more="", **options):
    server = f"accounts {{A {{users: [{{user: ann, password: secret{user}}}]\n{account}}}}}"
    return Cluster(world, flows("f"), nats=server, more=f"{ANN}\n{more}", **options)


def change_server(cluster, old, new):
    file = cluster.world.folder / "nats-0.conf"
    file.write_text(file.read_text().replace(old, new))
    cluster.nats.processes[0].send_signal(signal.SIGHUP)


@both_servers
@pytest.mark.parametrize(
    "account",
    [
        "jetstream: enabled, limits {max_payload: 64KB}",
        "jetstream {max_bytes_required: true}",
        "jetstream {max_bytes_required: true, max_file: 50MB, disk_max_stream_bytes: 10MB}",
        "jetstream {max_file: 50MB}",
    ],
)
def test_a_flow_is_audited_within_an_accounts_limits(world, account, program):
    cluster = in_account(world, account, program=program).start(0)
    sender, receiver = cluster.pair()
    record(sender, numbered(20_000)), record(receiver, numbered(19_999))
    totals = dict(sent=20_000, received=19_999, delivered=19_999, lost=1)
    assert cluster.settled(20_000, 19_999) == totals
    assert rig.names(rig.findings(world)) == ["19999"]
    assert not cluster.daemons[0].events("flow_lost")


def test_a_max_payload_that_falls_while_a_record_waits(world):
    cluster = in_account(world, "jetstream: enabled, limits {max_payload: 1MB}").start(0)
    sender, receiver = cluster.pair()
    cluster.nats.kill(0)
    for probe in (sender, receiver):
        record(probe, numbered(20_000))
    cluster.daemons[0].wait("cluster_unavailable")
    change_server(cluster, "1MB", "8KB")
    cluster.nats.start(0)
    assert cluster.settled(20_000, 20_000) == dict(sent=20_000, received=20_000, delivered=20_000)


@both_servers
def test_a_log_that_is_full_says_so_and_grows_once_it_may(world, program):
    account = "jetstream {max_bytes_required: true, disk_max_stream_bytes: 300KB}"
    cluster = in_account(world, account, program=program).start(0)
    sender, receiver = cluster.pair()
    record(sender, numbered(20_000)), record(receiver, numbered(19_999))
    cluster.report(where=lambda it: "audit_log is full" in it.get("reason", ""))
    change_server(cluster, "300KB", "30MB")
    totals = cluster.settled(20_000, 19_999)
    assert totals == dict(sent=20_000, received=19_999, delivered=19_999, lost=1)


OWN_INBOX = ', permissions: {subscribe: ["bus-auditd.>", "_INBOX_ann.>"]}'
NO_HEARTBEATS = ', permissions: {publish: ["$JS.API.>", "$KV.>"]}'
DEAF = ', permissions: {subscribe: ["_INBOX.>"]}'


@pytest.mark.parametrize(
    ("account", "user", "cause"),
    [
        ("", "", "not enabled for account"),
        ("jetstream {max_streams: 2}", "", "raise the account's max_streams"),
        ("jetstream: enabled, limits {max_subscriptions: 1}", "", "maximum subscriptions"),
        ("jetstream: enabled", OWN_INBOX, "set cluster.inbox_prefix"),
        ("jetstream: enabled, limits {max_subscriptions: 2}", "", "maximum subscriptions"),
        ("jetstream: enabled", ', permissions: {publish: ["bus-auditd.>"]}', "$JS.API"),
        ("jetstream: enabled", NO_HEARTBEATS, 'Publish to "bus-auditd.audit.to.all"'),
        ("jetstream: enabled", DEAF, 'Subscription to "bus-auditd.audit.to.'),
    ],
)
def test_an_account_that_cannot_work_is_given_as_the_cause(world, account, user, cause):
    cluster = in_account(world, account, user)
    daemon = cluster.launch(0)
    assert cause in daemon.wait("cluster_unavailable")["reason"]
    eventually(lambda: cause in (cluster.status(daemon)["cluster"]["problem"] or ""))


def test_a_user_with_an_inbox_of_its_own(world):
    in_account(world, "jetstream: enabled", OWN_INBOX, 'inbox_prefix = "_INBOX_ann"').start(
        0
    ).pair()


@both_servers
def test_the_manual_names_the_version_that_takes_its_setting(world, program):
    manual = " ".join((ROOT / "docs/cluster.md").read_text().split())
    since, setting = re.search(r"From NATS 2\.(\d+) on, give each `(.*?)`", manual).groups()
    program = Cluster(world, flows("f"), program=program).nats.processes[0].args[0]
    version = re.search(rb"v2\.(\d+)", subprocess.check_output([program, "-v"]))[1]
    checked = subprocess.run([program, "-t", "-c", world.write(setting)], capture_output=True)
    assert (checked.returncode == 0) == (int(version) >= int(since))
