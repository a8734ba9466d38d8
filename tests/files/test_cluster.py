"""compare --dask, on a cluster of worker processes."""

import gzip
import socket
import sys

import pytest

from auditd.files.cluster import partitions
from auditd.files.source import Source

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")

LINES = [f"{n:04}\n" for n in range(300)]


def local_cluster(workers):
    return distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def dask():
    with local_cluster(2) as cluster:
        yield "--dask", cluster.scheduler_address


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    monkeypatch.setattr("auditd.files.cluster.PARTITION_BYTES", 202)


def test_partitions_hold_each_line_once(tmp_path):
    (tmp_path / "a[1]").write_text("".join(LINES))
    parts = partitions(Source(str(tmp_path / "a[1]")), 202)
    assert len(parts) == 8
    assert "".join(text.decode() for part in parts for _, text in part.read()) == "".join(LINES)


def test_shards_in_any_form_are_compared_and_named(run, dask):
    shards = {
        "b1": gzip.compress("".join(LINES[:100]).encode()),
        "b2": "".join(LINES[100:200]).encode("utf-16"),
        "b3": "".join(LINES[200:]),
    }
    assert run("compare", "a", "b*", "--ordered", *dask, a="".join(LINES), **shards).exit_code == 0
    assert run("compare", "b*", "a", "--sorted", *dask).exit_code == 0
    assert run(
        "compare", "a", "b*", "--json", *dask, b3="".join(LINES[201:] + LINES[:1])
    ).verdict == {
        "match": False,
        "left": 300,
        "right": 300,
        "missing": [{"record": "0200", "copies": 1}],
        "extra": [{"record": "0000", "copies": 1}],
        "omitted": 0,
    }


def test_order_is_followed_across_partitions(run, dask):
    files = {"a": "".join(LINES), "b": "".join(LINES[259:] + LINES[:259])}
    assert "another order" in run("compare", "a", "b", "--ordered", *dask, **files).stdout
    assert "record 42 belongs" in run("compare", "a", "b", "--sorted", *dask).stdout


def test_errors_come_back_from_the_workers(refused, dask):
    bad = "[1]\n" * 200 + "oops\n"
    assert "a: line 201 is not" in refused("compare", "a", "a", "--format", "jsonl", *dask, a=bad)
    assert "matches no file" in refused("compare", "a", "none*", *dask)
    assert "not standard input" in refused("compare", "a", "-", *dask)


def test_a_cluster_that_cannot_work(refused, monkeypatch):
    monkeypatch.setattr("auditd.files.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "cannot reach" in refused("compare", "a", "a", "--dask", address)
    with local_cluster(0) as idle:
        assert "no workers" in refused("compare", "a", "a", "--dask", idle.scheduler_address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert ".[dask]" in refused("compare", "a", "a", "--dask", address)
