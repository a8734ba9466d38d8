"""What the cache keeps, as the routes show it."""

import subprocess
import sys
from bisect import bisect_left

import pytest

from auditd.ledger import COUNTS, STATUSES
from auditd.ledger.latency import BOUNDS, Latency
from auditd.web import cache, findings
from auditd.web.page.overview import MAX_DRAWN
from tests.harness import PATIENCE
from tests.tools import HOSTILE_NAME, fetch, fetch_json, finding, need, scrape


def test_a_daemon_without_http_loads_no_http_library():
    code = "import sys, auditd.daemon.service\n"
    code += "print({'aiohttp', 'prometheus_client'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], timeout=PATIENCE) == b"set()\n"


def test_counters_start_at_the_stored_totals_and_no_status_is_claimed(staged):
    values = scrape(staged(stored={"lost": 7}).url)
    counters = {name: values[f"bus_audit_{name}_total", "f", "p"] for name in COUNTS}
    assert counters == dict.fromkeys(COUNTS, 0) | {"lost": 7}
    assert [values["bus_audit_status", "f", "p", status] for status in STATUSES] == [0] * 5
    assert ("bus_audit_last_report_timestamp_seconds",) not in values


def test_gauges_follow_the_last_report(staged):
    stage = staged(duplicates="allow")
    stage.report("mismatch", in_flight=9)
    stage.report("pending", overall="mismatch", in_flight=4)
    values = scrape(stage.url)
    assert [s for s in STATUSES if values["bus_audit_status", "f", "p", s]] == ["pending"]
    assert [s for s in STATUSES if values["bus_audit_overall_status", "f", "p", s]] == ["mismatch"]
    assert values["bus_audit_in_flight", "f", "p"] == 4
    assert values["bus_audit_duplicates_allowed", "f", "p"] == 1


def test_lag_and_what_is_open_are_served_once_a_report_has_said(staged):
    stage = staged(deadline=4.0)
    names = "lag_seconds", "missing", "unresolved", "withdrawn_total", "max_lag_seconds"

    def served():
        values = scrape(stage.url)
        return [values.get((f"bus_audit_{name}", "f", "p")) for name in names]

    assert served() == [None, None, None, 0, 11]
    stage.report(lag=12.5, missing=3, unresolved=2)
    assert served() == [12.5, 3, 2, 0, 11]
    stage.report(lag=0.25, missing=1, withdrawn=4)
    assert served() == [0.25, 1, 0, 4, 11]


def test_buckets_are_exact_and_add_up_over_reports(stage):
    times = [bound * factor for bound in BOUNDS for factor in (0.99, 1, 1.01)]
    counts = [0] * (len(BOUNDS) + 1)
    for time in times:
        counts[bisect_left(BOUNDS, time)] += 1
    for _ in range(2):
        stage.report(latency=Latency(counts, sum(times), max(times)))
    values = scrape(stage.url)
    buckets = {float(key[3]): n for key, n in values.items() if key[0].endswith("_bucket")}
    edges = (*cache.BUCKETS, float("inf"))
    assert buckets == {edge: 2 * sum(time <= edge for time in times) for edge in edges}
    assert values["bus_audit_delivery_seconds_count", "f", "p"] == 2 * len(times)
    assert values["bus_audit_delivery_seconds_sum", "f", "p"] == pytest.approx(2 * sum(times))


def test_a_windowed_flow_has_no_histogram(staged):
    assert not [key for key in scrape(staged(windowed=True).url) if "delivery" in key[0]]


@pytest.mark.full
def test_metrics_of_many_flows_with_hostile_names_are_well_formed(staged):
    names = [f"{HOSTILE_NAME}{n}" for n in range(100)]
    stage = staged({name: {HOSTILE_NAME: "sent"} for name in names})
    assert [key[1] for key in scrape(stage.url) if key[0].endswith("seconds_count")] == names
    text = fetch(stage.url, "/metrics").text.encode()
    check = [need("promtool", "prometheus"), "check", "metrics"]
    subprocess.run(check, input=text, check=True, timeout=PATIENCE)


def test_a_reload_keeps_adds_and_drops_points(staged):
    stage = staged({"f": {"p": "sent", "gone": "sent"}})
    kept = stage.report(delivered=5)
    stage.report("mismatch", point="gone", findings=[finding("lost", "error", "1")])
    stage.configure({"f": {"p": "sent", "new": "p"}})
    status = fetch_json(stage.url, "/status")
    assert (status["reports"], status["unreported"]) == ([kept], 1)
    delivered = {k[2]: n for k, n in scrape(stage.url).items() if "delivered_total" in k[0]}
    assert delivered == {"p": 5, "new": 0}
    assert fetch_json(stage.url, "/overview")["findings"] == []


def test_health_fails_when_reports_stop_and_returns_with_them(stage):
    def health():
        stale = fetch_json(stage.url, "/status")["stale"]
        return fetch(stage.url, "/healthz").status, scrape(stage.url)["bus_audit_healthy",], stale

    stage.now = 20
    assert health() == (200, 1, False)
    stage.now = 21
    assert health() == (503, 0, True)
    stage.configure({"f": {"p": "sent"}})
    assert health() == (503, 0, True)
    stage.report()
    assert health() == (200, 1, False)


def test_a_reload_to_a_shorter_interval_is_no_stall(staged):
    stage = staged(interval=3600)
    stage.now = 3000
    stage.configure({"f": {"p": "sent"}}, interval=1)
    assert not stage.cache.stale


def test_history_and_findings_are_bounded_and_noise_hides_no_fault(stage):
    stage.report("mismatch", findings=[finding("lost", "error", *map(str, range(100)))])
    for n in range(200):
        stage.report(sent=n, findings=[finding("duplicated", "info", "1")])
    view = fetch_json(stage.url, "/overview")
    samples = view["flows"][0]["points"][1]["samples"]
    assert samples == [[n, 0, 0, "match"] for n in range(200 - cache.HISTORY, 200)]
    *noise, lost = view["findings"]
    assert len(noise) == findings.MAX_FINDINGS["info"]
    assert (len(lost["messages"]), lost["omitted"]) == (findings.MAX_MESSAGES, 92)


def test_of_too_many_flows_the_worst_are_drawn(staged):
    stage = staged({f"f{n}": {"p": "sent"} for n in range(1000)})
    for n in range(1000):
        stage.report({999: "mismatch", 500: "inconclusive", 0: "idle"}.get(n, "match"), f"f{n}")
    view = fetch_json(stage.url, "/overview")
    assert [flow["name"] for flow in view["flows"][:4]] == ["f999", "f500", "f0", "f1"]
    assert (len(view["flows"]), view["hidden"]) == (MAX_DRAWN // 2, 1000 - MAX_DRAWN // 2)
    assert len(fetch_json(stage.url, "/status")["reports"]) == 1000
