"""A command's entries go in, and findings and a summary come out. It has no clock or file."""

import math
from collections import defaultdict
from collections.abc import Callable

from auditd.audit.actions import PointReport
from auditd.config import Flow, Point
from auditd.config.model import ORIGIN
from auditd.fingerprint import Key
from auditd.forwarder.cursor import COARSE, SECOND
from auditd.kernel.ring.entries import UNCONFIRMED
from auditd.kernel.table.records import When
from auditd.ledger import RECEIVED, SENT, Evidence, Report, Side
from auditd.log.lines import Line, Lines, shown
from auditd.protocol.rules import frames_of
from auditd.watch.link import Link
from auditd.watch.rings import Entry
from auditd.watch.sockets import PROBE_ROUTER, Socket
from auditd.watch.topology import Topology

# Bytes of a message that a finding shows, as most have no id. Findings that a link keeps.
PREVIEW = 40
MAX_FINDINGS = 100
# One batch holds a socket's messages of this many nanoseconds, at the most.
_BATCH_SPAN = 100_000_000
_POINT = "received"


class Watch:
    def __init__(
        self,
        key: Key,
        deadline: float,
        id: str | None,
        to_unix: float,
        tell: Callable[[Link, Line], None],
    ) -> None:
        """`to_unix` is added to a time to make it a date. `tell` gets each finding."""
        points = {ORIGIN: Point(), _POINT: Point(ORIGIN)}
        self._flow = Flow(points, deadline=deadline, id=id, preview=PREVIEW)
        self._key, self._runs, self._tell = key, [(-math.inf, to_unix)], tell
        self.topology = Topology(key, self._flow, self._retire)
        self._active: set[Link] = set()
        self._now = self._sent_until = -math.inf

    def take(self, entries: list[Entry], now: float) -> None:
        """They are in the order of their times, and all that there are up to `now`."""
        self._now = max(self._now, now)
        batches: defaultdict[str, list[Entry]] = defaultdict(list)
        end = 0
        for entry in entries:
            message, id, time, _ = entry
            if time > end:
                self._flush(batches)
                end = time + _BATCH_SPAN
            if id[0] != "e":
                batches[id].append(entry)
                continue
            self._flush(batches)
            words, data = frames_of(message)
            self.topology.take(id[1:], words.decode().split(), data, time / SECOND)
        self._flush(batches)

    def _flush(self, batches: dict[str, list[Entry]]) -> None:
        for id in sorted(batches, reverse=True):  # sends first
            if socket := self.topology.sockets.get(id[1:]):
                self._add(socket, SENT if id[0] == "s" else RECEIVED, batches[id])
        batches.clear()

    def _add(self, socket: Socket, side: Side, entries: list[Entry]) -> None:
        messages, _, times, kinds = map(list, zip(*entries, strict=True))
        publisher = self.topology.publishers.get(socket) if side is SENT else None
        latest = times[-1] / SECOND + (0 if publisher else COARSE)
        when = When(self._now, times[0] / SECOND, min(latest, self._now))
        link = None if publisher else self.topology.link(socket, side, when.earliest)
        soft = bytes([kind == UNCONFIRMED for kind in kinds]) if UNCONFIRMED in kinds else None
        if link and side is RECEIVED and b"" in messages and _is_probed(link):
            soft = bytes([message == b"" for message in messages])
        residues, sizes = self._key.digest(messages)
        whole = Evidence(residues, sizes, messages, True, source=socket.process.name)
        parts = [whole] if soft is None else _split(whole, soft)
        for evidence in filter(len, parts):
            if publisher:
                self._active.update(publisher.publish(evidence, when))
            elif link:
                link.add(side, socket, evidence, when)
                self._active.add(link)

    def judge(self, sent_until: float) -> None:
        self._sent_until = sent_until
        for link in list(self._active):
            self._report(link, link.judge(self._now, sent_until))
            if not link.in_flight:
                self._active.discard(link)

    @property
    def awaits_messages(self) -> bool:
        """Whether a receiver that still runs has messages on their way to it."""
        return any(link.in_flight and _runs(link) and not any(link.unseen) for link in self._active)

    def finish(self) -> None:
        for link in self.topology.links:
            if _runs(link) and not any(link.unseen):
                self._report(link, link.judge(self._now, self._sent_until))
                link.leave_in_flight()
            self._report(link, link.judge(self._now, math.inf, ending=True))

    def _retire(self, link: Link, heir: Link) -> None:
        if link in self._active:
            self._active.remove(link)
            self._active.add(heir)
        self._report(link, link.report(self._now))

    def _report(self, link: Link, report: Report | None) -> None:
        if report is None or not (report.findings or report.resolutions):
            return
        reported = PointReport("", _POINT, self._flow, report, defaultdict(list))
        lines = Lines(reported, self._runs, self._now + self._runs[0][1])
        for whole in [*map(shown, lines.findings()), *lines.resolutions(self._flow.max_named)]:
            dropped = ("flow", "point", "after", "evidence", "events")
            line = {name: value for name, value in whole.items() if name not in dropped}
            if len(link.findings) < MAX_FINDINGS:
                link.findings.append(line)
            self._tell(link, line)


def _is_probed(link: Link) -> bool:
    """libzmq sends an empty message of its own for such a socket."""
    return any(sender.number(PROBE_ROUTER) for sender in link.ends[SENT])


def _runs(link: Link) -> bool:
    return any(receiver.ended == math.inf for receiver in link.ends[RECEIVED])


def _split(evidence: Evidence, soft: bytes) -> list[Evidence]:
    """What is certain, and what counts only if it matches."""
    unsure = evidence.select(soft)
    unsure = Evidence(
        unsure.residues,
        unsure.sizes,
        unsure.details,
        True,
        b"\1" * len(unsure),
        None,
        unsure.source,
    )
    return [evidence.select(bytes([not it for it in soft])), unsure]
