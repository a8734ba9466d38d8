"""What the tests of the operator's side share."""

import http.client
import json
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from auditd import config
from auditd.ledger import COUNTS
from auditd.web.cache import StatusCache
from auditd.web.server import HttpServer
from tests.harness import PATIENCE

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "config"
LISTEN = 'http.listen = "127.0.0.1:0"'
HOSTILE_NAME = '<img src=x onerror=alert(1)>"\\[/b][red]é'
# Whether this is a run of `pytest --quick`. conftest.py sets it.
quick = False


def need(tool, package):
    assert not quick, f"`make test` must run without {tool}, so give this test the mark `full`"
    return shutil.which(tool) or pytest.skip(f"needs {tool}, from Debian's {package} package")


def fetch(url, path, method="GET"):
    """The response, with its body as `text`. No proxy is used."""
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        response.text = response.read().decode()
        return response
    finally:
        connection.close()


def fetch_json(url, path):
    return json.loads(fetch(url, path).text)


def scrape(url):
    """Values by a tuple of the sample's name, flow, point and other label."""
    return {
        (
            s.name,
            *(s.labels[k] for k in ("flow", "point", "status", "kind", "le") if k in s.labels),
        ): s.value
        for family in text_string_to_metric_families(fetch(url, "/metrics").text)
        for s in family.samples
    }


class Stage:
    """A real cache and server, with made-up reports and a made-up clock."""

    def __init__(self, flows=None, host="127.0.0.1", **options):
        self.now = 0.0
        self.cache = StatusCache(lambda: self.now)
        self.configure(flows or {"f": {"p": "sent"}}, **options)
        self.server = HttpServer(host, 0, self.cache, "http.listen")
        self.url = self.server.url

    def configure(self, flows, interval=5.0, stored=None, **options):
        """`flows` says which point each point comes after."""
        self.totals = getattr(self, "totals", {})
        made = {}
        for flow, afters in flows.items():
            points = {point: config.Point(after) for point, after in afters.items()}
            made[flow] = config.Flow({"sent": config.Point()} | points, **options)
        self.totals = {
            (flow, point): self.totals.get((flow, point), dict.fromkeys(COUNTS, 0) | (stored or {}))
            for flow in flows
            for point in flows[flow]
        }
        self.cache.configure(config.Settings(made, interval), self.totals)

    def report(self, status="match", flow="f", point="p", findings=(), latency=None, **fields):
        head = {"timestamp": "2026-01-02T03:04:05.000Z", "flow": flow, "point": point}
        line = head | dict.fromkeys(COUNTS, 0) | {"status": status, "overall": status}
        line |= {"in_flight": 0, "missing": 0, "unresolved": 0, "evidence": "tap"}
        line |= {"verified_until": head["timestamp"], "lag": 0.0} | fields
        totals = {name: total + line[name] for name, total in self.totals[flow, point].items()}
        line["totals"] = self.totals[flow, point] = totals
        self.cache.publish(line, [head | finding for finding in findings], latency)
        return line


def finding(kind, level, *ids):
    messages = [{"id": name, "copies": 1, "size": 9, "preview": "secret"} for name in ids]
    return {"kind": kind, "level": level, "count": len(ids), "messages": messages}


def resolved(kind, outcome, *ids):
    return finding(kind, "info", *ids) | {"outcome": outcome}
