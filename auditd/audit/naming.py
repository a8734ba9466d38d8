"""Finds the names of a bad window's messages, by asking its probes for sketch cells."""

from collections.abc import Callable, Generator
from functools import partial
from typing import TypeAlias, TypeVar

from auditd.audit.flow import FlowAudit
from auditd.audit.probed import ProbedPoint
from auditd.audit.questions import Questions, Request
from auditd.fingerprint import Fingerprint, sketch
from auditd.kernel.residues import pack
from auditd.ledger import RECEIVED, SENT, Side, WindowLedger
from auditd.ledger.windows import MAX_DIFFERENCE, Difference, Window
from auditd.protocol import wire

_FIRST_CELLS = 48
# The largest difference needs about 1.36 cells each. This leaves no room for bad luck to matter.
_MAX_CELLS = MAX_DIFFERENCE * 3 // 2
# No ring holds more, and a larger claim could overflow a total.
_MAX_COPIES = 2**32
_TOO_LARGE = f"the difference is over {MAX_DIFFERENCE:,} messages"

_T = TypeVar("_T")
# Work that pauses. It yields True if it can go on at once, and False if it waits for a probe.
Steps: TypeAlias = Generator[bool, None, _T]


class _Failed(Exception):
    """Names cannot be had. `spoilt` picks the windows to blame, where that is known."""

    def __init__(self, why: str, spoilt: Callable[[Window], bool] | None = None) -> None:
        super().__init__(why)
        self.spoilt = spoilt


class Namer:
    def __init__(self, flow: FlowAudit, ledger: WindowLedger, questions: Questions) -> None:
        self._ledger, self._key, self._questions = ledger, ledger.key, questions
        # For each side: its point, and the lane of that point which this ledger follows.
        self._points: dict[Side, ProbedPoint] = {}
        self._lanes: dict[Side, int] = {}
        for point in flow.probed.values():
            for feed in point.feeds:
                if feed.ledger is ledger:
                    self._points[feed.side], self._lanes[feed.side] = point, feed.lane

    def run(self) -> Steps[None]:
        """Work until no window is sealed."""
        while group := self._ledger.next_to_name():
            yield from self._settle(group)

    def _settle(self, group: list[Window]) -> Steps[None]:
        while group:
            try:
                difference = yield from self._decode(group)
                self._ledger.resolve(group, (yield from self._identify(group, difference)))
                return
            except _Failed as failure:
                spoilt = list(filter(failure.spoilt, group)) if failure.spoilt else []
                if not spoilt and len(group) > 1:
                    yield from self._settle(group[: len(group) // 2])
                    group = group[len(group) // 2 :]
                    continue
                self._ledger.give_up(spoilt or group, str(failure))
                done = set(spoilt or group)
                group = [window for window in group if window not in done]
                yield True

    def _ask(self, side: Side, probe: bytes, make: Callable[..., wire.Question]) -> Request:
        return self._questions.ask(self._points[side], probe, partial(make, lane=self._lanes[side]))

    def _fetch_cells(
        self, ranges: dict[tuple[Side, bytes], list[wire.Range]], start: int, stop: int
    ) -> Steps[list[bytes]]:
        """Each probe's cells. The first that has none ends the wait."""
        requests = [
            (
                side,
                self._ask(side, probe, partial(wire.WantCells, ranges=own, start=start, stop=stop)),
            )
            for (side, probe), own in ranges.items()
        ]
        try:
            while True:
                parts = [_cells(side, r) for side, r in requests if r.outcome is not None]
                if len(parts) == len(requests):
                    return parts
                yield False
        finally:
            self._questions.cancel(request for _, request in requests)

    def _decode(self, group: list[Window]) -> Steps[dict[int, int]]:
        ranges: dict[tuple[Side, bytes], list[wire.Range]] = {}
        net = Fingerprint(self._key)
        for window in group:
            net *= window.net
            for side in (SENT, RECEIVED):
                for probe, (first, last) in window.batches[side].items():
                    ranges.setdefault((side, probe), []).append(
                        wire.Range(window.label, first, last)
                    )

        decoder = sketch.Decoder(self._key)
        least = sum(abs(window.net.count) for window in group)
        while not decoder.done:
            start = decoder.cells
            if start >= _MAX_CELLS:
                raise _Failed(_TOO_LARGE)
            stop = max(_FIRST_CELLS, least * 3 // 2, start * 3 // 2)
            stop = min(stop, start + wire.MAX_CELLS, _MAX_CELLS)
            parts = yield from self._fetch_cells(ranges, start, stop)
            total = bytes(sketch.CELL_BYTES * (stop - start))
            try:
                for (side, _), part in zip(ranges, parts, strict=True):
                    combine = sketch.add_cells if side is SENT else sketch.subtract_cells
                    total = combine(self._key, total, part)
                decoder.extend(total)
            except ValueError:
                raise _Failed("the probes' sketches are not valid") from None
        difference = decoder.difference()
        if len(difference) > MAX_DIFFERENCE:
            raise _Failed(_TOO_LARGE)
        copies = sum(map(abs, difference.values()))
        if copies > _MAX_COPIES or not sketch.explains(difference, net):
            raise _Failed("the probes' sketches do not agree with their fingerprints")
        return difference

    def _identify(self, group: list[Window], difference: dict[int, int]) -> Steps[list[Difference]]:
        labels = {window.label: None for window in group}
        found = {
            (residue := pack([x])): Difference(residue, copies, group[0].label, None, 0)
            for x, copies in difference.items()
        }
        held = dict.fromkeys(found, 0)

        def take(side: Side, names: wire.Names) -> None:
            for sighting in names.found:
                if (entry := found.get(sighting.residue)) is None or sighting.label not in labels:
                    continue
                if side is SENT and entry.copies < 0:
                    entry.known |= sighting.copies > 0
                else:
                    entry.label, entry.id, entry.size = sighting.label, sighting.id, sighting.size
                    held[sighting.residue] += sighting.copies

        extra = [residue for residue, entry in found.items() if entry.copies < 0]
        receivers = {probe for window in group for probe in window.batches[RECEIVED]}
        # The first copy of a duplicate may be in a part of the window that balanced long ago.
        senders = {probe for window in group for probe in window.batches[SENT]}
        asked = [(SENT, senders, list(found)), (RECEIVED, receivers, extra)]
        for side, probes, _ in asked:
            probes.update(self._points[side].state.live if extra else ())
        for at in range(0, len(found), wire.MAX_NAMES):
            requests: list[tuple[Side, set[bytes], Request]] = []
            for side, probes, residues in asked:
                if wanted := b"".join(residues[at : at + wire.MAX_NAMES]):
                    make = partial(wire.WantNames, labels=list(labels), residues=wanted)
                    requests += [(side, probes, self._ask(side, p, make)) for p in sorted(probes)]
            try:
                while any(request.outcome is None for _, _, request in requests):
                    yield False
            finally:
                self._questions.cancel(request for _, _, request in requests)
            for side, probes, request in requests:
                if isinstance(request.outcome, wire.Names):
                    take(side, request.outcome)
                else:  # the difference is proved, so it stands without this probe's ids
                    probes.remove(request.probe)
        for residue in extra:
            found[residue].known |= held[residue] > -found[residue].copies
            found[residue].asked_all = not self._points[SENT].state.past
        return list(found.values())


def _cells(side: Side, request: Request) -> bytes:
    probe, outcome = request.probe, request.outcome
    if isinstance(outcome, wire.Cells):
        return outcome.cells
    if isinstance(outcome, str):
        raise _Failed(outcome, lambda window: probe in window.batches[side])
    if not isinstance(outcome, wire.Forgotten):
        raise _Failed("a probe gave a wrong answer", lambda window: True)

    def forgotten(window: Window) -> bool:
        batches = window.batches[side].get(probe)
        return batches is not None and batches.first <= outcome.seq

    raise _Failed("a probe's ring has moved on", forgotten)
