"""Finds the names of a bad window's messages, by asking its probes for sketch cells."""

from collections import Counter
from collections.abc import Callable, Generator
from functools import cache, partial
from typing import NamedTuple, TypeAlias, TypeVar

from auditd.audit.flow import FlowAudit
from auditd.audit.probed import ProbedPoint
from auditd.audit.questions import Questions, Request
from auditd.fingerprint import Fingerprint, sketch
from auditd.kernel.residues import pack
from auditd.ledger import RECEIVED, SENT, Side, WindowLedger
from auditd.ledger.differences import Difference
from auditd.ledger.window import Window
from auditd.ledger.windows import MAX_DIFFERENCE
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
                    self._points[feed.side] = point
                    self._lanes[feed.side] = feed.lane(point.rules) or 0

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
        wanted = {pack([x]): copies for x, copies in difference.items()}
        extra = [residue for residue, copies in wanted.items() if copies < 0]
        # The first copy of a duplicate may be in a part of the window that balanced long ago.
        probes = [
            {probe for window in group for probe in window.batches[side]}
            | (self._points[side].state.live.keys() if extra else set())
            for side in Side
        ]
        doubted = [r for w in group if w.recheck for r in self._ledger.unexpected(w.label)]
        found = {residue: _Sightings([], []) for residue in (*wanted, *doubted)}
        gaps = [False, False]
        gaps[SENT] = yield from self._look_up(SENT, probes[SENT], labels, list(found), found)
        # Where a payload's copies have ids of their own, the receivers can say which are missing.
        extra += [r for r, copies in wanted.items() if copies > 0 and len(found[r].sent) > 1]
        gaps[RECEIVED] = yield from self._look_up(RECEIVED, probes[RECEIVED], labels, extra, found)

        @cache
        def unaskable(label: int) -> bool:
            return all(gaps[side] or self._points[side].may_have_had(label) for side in Side)

        differences = [
            part
            for residue, copies in wanted.items()
            for part in _differences(residue, copies, group[0].label, found[residue])
        ]
        for part in differences:
            part.may_be_known = part.copies < 0 and not part.known and unaskable(part.label)
        for residue in (residue for residue in found if residue not in wanted):
            if sent := [held.sighting for held in found[residue].sent if held.sighting.copies]:
                differences.append(Difference(residue, 0, sent[0].label))
        return differences

    def _look_up(
        self,
        side: Side,
        probes: set[bytes],
        labels: dict[int, None],
        residues: list[bytes],
        found: dict[bytes, "_Sightings"],
    ) -> Steps[bool]:
        """Add what a side's probes hold. True if one could not say all."""
        live, partial_answer = self._points[side].state.live, False
        names = {probe: live[probe].name if probe in live else None for probe in sorted(probes)}
        for at in range(0, len(residues), wire.MAX_NAMES):
            packed = b"".join(residues[at : at + wire.MAX_NAMES])
            make = partial(wire.WantNames, labels=list(labels), residues=packed)
            requests = [self._ask(side, probe, make) for probe in names]
            try:
                while any(request.outcome is None for request in requests):
                    yield False
            finally:
                self._questions.cancel(requests)
            for request in requests:
                if not isinstance(answer := request.outcome, wire.Names):
                    # The difference is proved, so it stands without this probe's ids.
                    partial_answer = True
                    del names[request.probe]
                    continue
                partial_answer |= answer.partial
                for sighting in answer.found:
                    if sighting.residue in found and sighting.label in labels:
                        found[sighting.residue][side].append(_Held(sighting, names[request.probe]))
        return partial_answer


class _Held(NamedTuple):
    sighting: wire.Sighting
    source: str | None


class _Sightings(NamedTuple):
    """Of one residue, by side."""

    sent: list[_Held]
    received: list[_Held]


def _differences(residue: bytes, copies: int, label: int, found: _Sightings) -> list[Difference]:
    """A residue's difference: by id if the ids account for it, or else as one."""
    own, other = found if copies > 0 else reversed(found)
    sent, received = (sum(held.sighting.copies for held in side) for side in found)
    known = copies < 0 and (sent > 0 or received > -copies)
    own = [held for held in own if held.sighting.copies] or own
    if not own and copies < 0 and other and not sent:  # a sender has it, and has taken it back
        it, source = other[0]
        return [Difference(residue, copies, it.label, it.id, it.size, source, retraction=True)]
    if not own:
        return [Difference(residue, copies, label, known=known)]
    surplus: Counter[str | None] = Counter()
    for sign, side in ((1, own), (-1, other)):
        for held in side:
            surplus[held.sighting.id] += sign * held.sighting.copies
    by_id = {held.sighting.id: held for held in own}
    if len(by_id) == 1 or (+surplus).total() != abs(copies):
        first = own[0].sighting
        source = own[0].source if len({held.source for held in own}) == 1 else None
        name = first.id if len(by_id) == 1 else None
        return [Difference(residue, copies, first.label, name, first.size, source, known)]
    return [
        Difference(residue, count if copies > 0 else -count, it.label, name, it.size, source, known)
        for name, count in (+surplus).items()
        for it, source in [by_id[name]]
    ]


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
