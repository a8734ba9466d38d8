"""Finds the names of a bad window's messages, by asking its probes for sketch cells."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from functools import partial
from typing import TypeVar

from auditd import wire
from auditd.daemon.flow import FlowAudit
from auditd.daemon.roster import Roster
from auditd.daemon.server import Gone, ProbeServer
from auditd.fingerprint import Fingerprint, sketch
from auditd.kernel.residues import pack
from auditd.ledger import RECEIVED, SENT, Side, WindowLedger
from auditd.ledger.windows import MAX_DIFFERENCE, Difference, Window

_FIRST_CELLS = 48
# The largest difference needs about 1.36 cells each. This leaves no room for bad luck to matter.
_MAX_CELLS = MAX_DIFFERENCE * 3 // 2
# No ring holds more, and a larger claim could overflow a total.
_MAX_COPIES = 2**32
_TOO_LARGE = f"the difference is over {MAX_DIFFERENCE:,} messages"

_A = TypeVar("_A", wire.Cells, wire.Names)
_T = TypeVar("_T")


class _Failed(Exception):
    """Names cannot be had. `spoilt` picks the windows to blame, where that is known."""

    def __init__(self, why: str, spoilt: Callable[[Window], bool] | None = None) -> None:
        super().__init__(why)
        self.spoilt = spoilt


class Namer:
    def __init__(self, flow: FlowAudit, point: str, server: ProbeServer) -> None:
        ledger = flow.ledgers[point]
        assert isinstance(ledger, WindowLedger)
        self._ledger, self._key, self._server = ledger, ledger.key, server
        # For each side: its probes, and the lane of theirs that this ledger follows.
        self._sides: dict[int, tuple[Roster, int]] = {
            feed.side: (roster, feed.lane)
            for roster in flow.rosters.values()
            for feed in roster.view.feeds
            if feed.ledger is ledger
        }

    async def run(self) -> None:
        """Work until no window is sealed."""
        while case := self._ledger.next_to_name():
            await self._settle(case)

    async def _settle(self, case: list[Window]) -> None:
        while case:
            try:
                self._ledger.resolve(case, await self._identify(case, await self._decode(case)))
                return
            except _Failed as failure:
                spoilt = list(filter(failure.spoilt, case)) if failure.spoilt else []
                if not spoilt and len(case) > 1:
                    await self._settle(case[: len(case) // 2])
                    case = case[len(case) // 2 :]
                    continue
                self._ledger.give_up(spoilt or case, str(failure))
                case = list(set(case) - set(spoilt or case))
                await asyncio.sleep(0)

    async def _ask(
        self, side: int, probe: bytes, kind: type[_A], make: Callable[[int], wire.Question]
    ) -> _A:
        try:
            answer = await self._server.ask(self._sides[side][0], probe, make)
        except Gone as gone:
            raise _Failed(str(gone), lambda window: probe in window.batches[side]) from None
        if isinstance(answer, kind):
            return answer
        if not isinstance(answer, wire.Forgotten):
            raise _Failed("a probe gave a wrong answer", lambda window: True)
        last = answer.seq
        raise _Failed(
            "a probe's ring has moved on",
            lambda window: window.batches[side].get(probe, (last + 1,))[0] <= last,
        )

    async def _decode(self, case: list[Window]) -> dict[int, int]:
        ranges: dict[tuple[Side, bytes], list[wire.Range]] = {}
        net = Fingerprint(self._key)
        for window in case:
            net *= window.net
            for side in (SENT, RECEIVED):
                for probe, (first, last) in window.batches[side].items():
                    ranges.setdefault((side, probe), []).append((window.label, first, last))

        async def cells(side: int, probe: bytes, start: int, stop: int) -> bytes:
            lane, own = self._sides[side][1], ranges[side, probe]
            make = partial(wire.WantCells, lane=lane, ranges=own, start=start, stop=stop)
            return (await self._ask(side, probe, wire.Cells, make)).cells

        decoder = sketch.Decoder(self._key)
        least = sum(abs(window.net.count) for window in case)
        while not decoder.done:
            start = decoder.cells
            if start >= _MAX_CELLS:
                raise _Failed(_TOO_LARGE)
            stop = max(_FIRST_CELLS, least * 3 // 2, start * 3 // 2)
            stop = min(stop, start + wire.MAX_CELLS, _MAX_CELLS)
            parts = await _together(cells(side, probe, start, stop) for side, probe in ranges)
            total = bytes(sketch.CELL_BYTES * (stop - start))
            try:
                for (side, _), part in zip(ranges, parts, strict=True):
                    combine = sketch.add_cells if side == SENT else sketch.subtract_cells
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

    async def _identify(self, case: list[Window], difference: dict[int, int]) -> list[Difference]:
        labels = {window.label: None for window in case}
        found = {
            (residue := pack([x])): Difference(residue, copies, case[0].label, None, 0)
            for x, copies in difference.items()
        }
        held = dict.fromkeys(found, 0)

        async def look_up(side: int, probe: bytes, residues: list[bytes]) -> None:
            lane = self._sides[side][1]
            for at in range(0, len(residues), wire.MAX_NAMES):
                wanted = b"".join(residues[at : at + wire.MAX_NAMES])
                make = partial(wire.WantNames, lane=lane, labels=list(labels), residues=wanted)
                try:
                    names = await self._ask(side, probe, wire.Names, make)
                except _Failed:
                    return  # the difference is proved, so it stands without this probe's ids
                for residue, label, given, size, copies in names.found:
                    if (entry := found.get(residue)) is None or label not in labels:
                        continue
                    if side == SENT and entry.copies < 0:
                        entry.known |= copies > 0
                    else:
                        entry.label, entry.id, entry.size = label, given, size
                        held[residue] += copies

        extra = [residue for residue, entry in found.items() if entry.copies < 0]
        receivers = {probe for window in case for probe in window.batches[RECEIVED]}
        # The first copy of a duplicate may be in a part of the window that balanced long ago.
        senders = {probe for window in case for probe in window.batches[SENT]}
        for side, probes in ((SENT, senders), (RECEIVED, receivers)):
            probes.update(self._sides[side][0].state.live if extra else ())
        lookups = [look_up(SENT, probe, list(found)) for probe in senders]
        await _together([*lookups, *(look_up(RECEIVED, probe, extra) for probe in receivers)])
        for residue in extra:
            found[residue].known |= held[residue] > -found[residue].copies
            found[residue].asked_all = not self._sides[SENT][0].state.past
        return list(found.values())


async def _together(work: Iterable[Coroutine[None, None, _T]]) -> list[_T]:
    tasks = [asyncio.create_task(item) for item in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
