"""The rules, the scrape example and the dashboard, against Prometheus's own programs."""

import contextlib
import json
import math
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlencode

import pytest

from auditd.web.cache import ClusterStatus
from tests.harness import PATIENCE, eventually
from tests.tools import CONFIG, ROOT, fetch, fetch_json, need

VARIABLES = {"$instance": ".*", "$flow": "orders", "$__rate_interval": "1m", "$__range": "1h"}


def promtool(*arguments):
    words = [need("promtool", "prometheus"), *arguments]
    result = subprocess.run(words, capture_output=True, text=True, timeout=3 * PATIENCE)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.full
@pytest.mark.parametrize("name", ["alerts", "alerts_days", "alerts_cluster"])
def test_the_rules_fire_when_they_should_and_only_then(name):
    promtool("test", "rules", Path(__file__).with_name(f"{name}_test.yml"))


def test_each_alert_is_in_the_manual_and_has_a_section_of_the_runbook():
    rules = (CONFIG / "alerts.yml").read_text()
    alerts = re.findall(r"alert: (\w+).*?runbook\.md#(\S+)", rules, re.DOTALL)
    manual = (ROOT / "docs/operations.md").read_text()
    assert set(alerts) == set(re.findall(r"\[`(BusAudit\w+)`\]\(runbook\.md#(.+?)\)", manual))
    headings = re.findall(r"## (.+)", (ROOT / "docs/runbook.md").read_text())
    assert {link for _, link in alerts} <= {text.lower().replace(" ", "-") for text in headings}


@pytest.mark.full
def test_the_scrape_example_is_valid():
    promtool("check", "config", CONFIG / "prometheus.yml")


def test_rules_and_docs_name_only_metrics_that_are_served(stage):
    stage.cache.set_cluster(ClusterStatus("c", "a", ["a"], {"f": "a"}))
    stage.report()
    served = set(re.findall(r"# TYPE (bus_audit_\w+)", fetch(stage.url, "/metrics").text))
    for file in (CONFIG / "alerts.yml", ROOT / "docs/operations.md"):
        named = set(re.findall(r"bus_audit_\w+", file.read_text()))
        assert named and named <= served


def expand(query):
    for name, value in VARIABLES.items():
        query = query.replace(name, value)
    return query


def dashboard():
    return json.loads((CONFIG / "grafana-dashboard.json").read_text())


@pytest.mark.full
@pytest.mark.parametrize("instance", [".*", "b"])
def test_the_dashboard_counts_a_flow_once_as_it_moves(tmp_path, instance):
    """From a to b with a scrape of neither, and back with a scrape of both, b's being older."""
    owns = {"a": [*range(12), *range(20, 32)], "b": range(13, 21)}
    inputs = []

    def add(name, labels, value):
        for daemon, scrapes in owns.items():
            values = [
                str(value(n - ((daemon, n) == ("b", 20)))) if n in scrapes else "stale"
                for n in range(32)
            ]
            place = f'job="j", instance="{daemon}", flow="orders", point="p"{labels}'
            inputs.append({"series": f"bus_audit_{name}{{{place}}}", "values": " ".join(values)})

    for daemon in owns:
        series = f'bus_audit_cluster_info{{job="j", instance="{daemon}", audit_cluster="c"}}'
        inputs.append({"series": series, "values": "1x31"})
    panels = {
        panel["title"]: [t["expr"] for t in panel["targets"]] for panel in dashboard()["panels"]
    }
    for name in set(re.findall(r"bus_audit_(\w+_total)", str(panels))):
        add(name, "", lambda n: 1000 + 15 * n)
    for name in ("missing", "unresolved", "in_flight", "lag_seconds", "max_lag_seconds"):
        add(name, "", lambda _: 3)
    for name in ("status", "overall_status"):
        add(name, ', status="match"', lambda _: 1)
    for edge, share in (("1", 0), ("3", 1), ("+Inf", 1)):
        add("delivery_seconds_bucket", f', le="{edge}"', lambda n, share=share: share * n)

    tests = []

    def expect(query, low, high):
        """One line, with no hole and no value out of bounds."""
        query = expand(query.replace("$instance", instance))
        expr = f"sum(count_over_time((({query}) >= {low} <= {high})[6m:15s]) >= bool 24)"
        tests.append({"eval_time": "465s", "expr": expr, "exp_samples": [{"value": 1}]})

    for title in ("Traffic", "Faults", "Withdrawn", "Late and unverified"):
        for query in panels[title]:
            expect(query, 0.8, 1.01)
    for title in (
        "Status",
        "Overall",
        "Status by point",
        "Lag",
        "Missing and unresolved",
        "In flight",
    ):
        for query in panels[title]:
            expect(query, 3, 3)
    expect(panels["Delivery latency"][0], 2, 2)
    for title in ("Lost", "Corrupted", "Unverified"):
        # 465 were found, and increase() adds half a scrape.
        expr = expand(panels[title][0].replace("$instance", instance)) + " >= 465 <= bool 475"
        tests.append({"eval_time": "465s", "expr": expr, "exp_samples": [{"value": 1}]})
    test = {"interval": "15s", "input_series": inputs, "promql_expr_test": tests}
    head = {"rule_files": [str(CONFIG / "alerts.yml")], "evaluation_interval": "15s"}
    (tmp_path / "test.yml").write_text(json.dumps(head | {"tests": [test]}))
    promtool("test", "rules", tmp_path / "test.yml")


@pytest.mark.full
def test_the_demo_fills_the_dashboard_and_raises_alerts(world):
    program = need("prometheus", "prometheus")
    target, listen = f"127.0.0.1:{world.port()}", f"127.0.0.1:{world.port()}"
    example = (CONFIG / "prometheus.yml").read_text()
    assert "127.0.0.1:9478" in example
    (world.folder / "alerts.yml").write_text((CONFIG / "alerts.yml").read_text())
    (world.folder / "prometheus.yml").write_text(
        example.replace("127.0.0.1:9478", target).replace("15s", "250ms")
    )
    world.process(
        program,
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={listen}",
        cwd=world.folder,
    )

    def ask(path, **parameters):
        with contextlib.suppress(ConnectionError, json.JSONDecodeError):  # while it starts
            answer = fetch_json(f"http://{listen}", f"/api/v1/{path}?{urlencode(parameters)}")
            assert answer["status"] == "success", (parameters, answer)
            return answer["data"]

    # Prometheus takes seconds to find its targets, and must see the demo before its faults.
    eventually(lambda: (ask("query", query="up") or {}).get("result"), "the first scrape")
    words = sys.executable, "-m", "producers", "demo", "--http", target, "--phase", 4
    demo = world.process(*words, cwd=ROOT, stdout=subprocess.DEVNULL, start_new_session=True)

    def stop():
        with contextlib.suppress(ProcessLookupError):
            os.killpg(demo.pid, signal.SIGINT)
        demo.wait(PATIENCE)

    world.closers.append(stop)

    def firing():
        alerts = ask("query", query='ALERTS{alertstate="firing"}')["result"]
        return {alert["metric"]["alertname"] for alert in alerts}

    eventually(lambda: "BusAuditLost" in firing(), "the alert for the demo's losses")
    assert firing() <= {f"BusAudit{k}" for k in ("Lost", "Corrupted", "Duplicated", "Reordered")}

    panels = [panel for panel in dashboard()["panels"] if panel["title"] != "Flows by daemon"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    assert queries
    for query in queries:
        result = ask("query", query=expand(query))["result"]
        assert result and all(math.isfinite(float(row["value"][1])) for row in result), query
    for variable in dashboard()["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
            values = ask(f"label/{label}/values", **{"match[]": expand(series)})
            assert values == {"instance": [target], "flow": ["jobs", "orders"]}[label]
