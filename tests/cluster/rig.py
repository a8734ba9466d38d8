"""Real NATS servers, and real daemons on them."""

import contextlib
import itertools
import json
import signal
from collections import Counter

from auditd import Probe, keyfile
from producers.nats_nodes import NatsNodes
from tests.harness import cli, eventually, nonzero
from tests.tools import fetch_json
from tests.verdicts import rig


def flows(*names, **settings):
    return "\n".join(rig.flow(name, **settings) for name in names)


class Cluster:
    def __init__(self, world, flows, nodes=1, nats="", interval="200ms", more="", program=None):
        """`nats` are settings of the servers, and `more` of `[cluster]`."""
        self.world, self.flows, self.interval, self.more = world, flows, interval, more
        self.timeout = 60  # of probes
        self.nats = NatsNodes(world.folder, nodes, nats, program)
        world.closers.append(self.nats.close)
        if not (world.folder / "keys").exists():
            keyfile.generate(world.folder / "keys")
        self.daemons, self.all = {}, []  # by place, and with the dead
        self.endpoints = {}
        world.file = self.file(0)

    def endpoint(self, place):
        return self.endpoints.get(place) or self.endpoints.setdefault(place, self.world.endpoint())

    def file(self, place, flows=None, keys="keys", more=None):
        path = self.world.folder / f"daemon-{place}.toml"
        path.write_text(f"""interval = "{self.interval}"\nhttp.listen = "127.0.0.1:0"
            [probes]\nbind = "{self.endpoint(place)}"\nkey = "{keys}/daemon.key"
            timeout = {self.timeout}
            [cluster]\nnats = {json.dumps(self.nats.urls)}\nreplicas = {len(self.nats.urls)}
            {self.more if more is None else more}\n{flows or self.flows}""")
        return path

    def launch(self, place, **settings):
        daemon = self.world.run("--config", self.file(place, **settings))
        daemon.place, self.daemons[place] = place, daemon
        self.all.append(daemon)
        return daemon

    def start(self, *places):
        """Returns once the flows are shared evenly."""
        for daemon in [self.launch(place) for place in places]:
            daemon.wait("ready", patience=60)
        self.await_balance()
        return self

    @property
    def living(self):
        return [daemon for daemon in self.daemons.values() if daemon.process.poll() is None]

    def url(self, daemon):
        return daemon.wait("started")["http"]

    def status(self, daemon):
        return fetch_json(self.url(daemon), "/status")

    def owners(self, daemon=None):
        """The daemon of each flow, as one of them sees it."""
        names = {it.wait("started")["daemon"]: it for it in self.living}
        owners = self.status(daemon or self.living[0])["cluster"]["owners"]
        return {flow: names.get(name) for flow, name in owners.items()}

    def await_balance(self, daemons=None):
        daemons = daemons or self.living

        def even():
            owners, *others = map(self.owners, daemons)
            held = Counter(owners.values())
            counts = [held[daemon] for daemon in daemons]
            whole = sum(counts) == len(owners) and all(other == owners for other in others)
            return whole and max(counts) - min(counts) <= 1 and owners

        return eventually(even, "an even share", 60)

    def probe(self, point, flow="f", places=None, **options):
        places = self.daemons if places is None else places
        endpoints = [self.endpoint(place) for place in places]
        probe = Probe(endpoints, flow, point, self.world.folder / "keys/probe.key", **options)
        self.world.closers.append(lambda: probe.close(0))
        return probe

    def pair(self, flow="f", places=None):
        return rig.flushed(*(self.probe(point, flow, places) for point in ("sent", "received")))

    def report(self, flow="f", daemon=None, where=lambda report: True):
        """The flow's last report on `/status`, once it is as wanted."""
        seen = []

        def found():
            seen[:] = self.status(daemon or self.living[0])["reports"]
            return next((it for it in seen if it["flow"] == flow and where(it)), None)

        try:
            return eventually(found, f"a report of {flow}")
        except AssertionError as error:
            raise AssertionError(f"{error}: {seen}") from None

    def settled(self, sent, received, flow="f", daemon=None):
        def done(report):
            totals = report["totals"]
            whole = totals["sent"] >= sent and totals["received"] >= received
            return whole and not report["in_flight"] and report["status"] != "inconclusive"

        return nonzero(self.report(flow, daemon, done)["totals"])

    def reports(self, flow):
        """All that any daemon has logged."""
        return [report for daemon in self.all for report in daemon.events("report", flow=flow)]

    def named(self, kind, flow="f"):
        return {name for daemon in self.all for name in daemon.named(kind, flow=flow)}

    def check_totals_never_fall(self, flow):
        """A daemon that is cut off may repeat its last totals after another has gone on."""
        stored = [it for it in self.reports(flow) if "NATS" not in it.get("reason", "")]
        for reports in (stored, *(daemon.events("report", flow=flow) for daemon in self.all)):
            for a, b in itertools.pairwise(sorted(reports, key=lambda it: it["timestamp"])):
                assert all(count <= b["totals"][name] for name, count in a["totals"].items()), (
                    a,
                    b,
                )

    def command(self, verb, *words, place=0):
        return cli(verb, "--config", self.world.folder / f"daemon-{place}.toml", *words)


@contextlib.contextmanager
def paused(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)
