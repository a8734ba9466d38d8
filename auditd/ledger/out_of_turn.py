"""The order of the messages that a tap missed, in a flow with both `ordered` and `sequence`.

Say that the tap misses number 50, and the receiver gets 49, 51, 50. The check of order cannot see
this, since it has no send for 50. But the receiver's own numbers have gone back. They also do that
when a publisher starts again, so it proves no fault. It is a doubt, if 50 or 51 turns out to be an
unseen send.
"""

from typing import TypeVar

from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import Evidence
from auditd.ledger.halves import Half
from auditd.ledger.naming import Describer
from auditd.protocol import marks

# Topics, and marks, that are remembered. The oldest make room.
_MAX_KEPT = 100_000

_T = TypeVar("_T")


class OutOfTurn:
    def __init__(self, describer: Describer, deadline: float) -> None:
        self._describer, self._reach = describer, deadline + ALLOWANCE
        self._last: dict[str, int] = {}  # the number that came last, by the tag of its topic
        self._went_back: dict[str, float] = {}  # when, by the marks on both sides of the step

    def note(self, receipts: Evidence, time: float) -> None:
        for detail in receipts.details or ():
            _, _, mark = self._describer.read(detail)
            if mark is None or mark == marks.UNKNOWN:
                continue
            digits, _, tag = mark.partition("/")
            if not digits.removeprefix("-").isdecimal():
                continue
            last, self._last[tag] = self._last.get(tag), int(digits)
            if last is not None and int(digits) < last:
                self._went_back[mark] = self._went_back[f"{last}/{tag}"] = time
        self._last, self._went_back = _newest(self._last), _newest(self._went_back)

    def includes(self, receipt: Half) -> bool:
        time = self._went_back.get(receipt.mark or "")
        return time is not None and abs(time - receipt.latest) <= self._reach


def _newest(table: dict[str, _T]) -> dict[str, _T]:
    """Cut a table that is too large to its newer half, so that it seldom has to be copied."""
    return dict(list(table.items())[-_MAX_KEPT // 2 :]) if len(table) > _MAX_KEPT else table
