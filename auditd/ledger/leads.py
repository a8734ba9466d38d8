"""How far the evidence of sends has lately trailed the sends themselves.

A tap that is busy reads a message some time after it passed. If the receipt is seen first, the time
by which it *leads* the send shows how far behind the tap was. Sends that the tap read before that
one may have passed as much earlier than their evidence says.
"""

from msgspec import Struct

# Each lead that is kept is later and shorter than the one before it, so few are ever needed.
_MAX_LEADS = 64


class Lead(Struct):
    time: float  # when the evidence of the send arrived
    seconds: float


class Leads(Struct):
    recent: list[Lead] = []

    @property
    def longest(self) -> float:
        return self.recent[0].seconds if self.recent else 0.0

    def note(self, time: float, seconds: float) -> None:
        longer = [lead for lead in self.recent[-_MAX_LEADS:] if lead.seconds > seconds]
        self.recent = [*longer, Lead(time, seconds)]

    def at(self, arrived: float) -> float:
        """By how much a send may have passed earlier, if its evidence arrived at this time."""
        return next((lead.seconds for lead in self.recent if lead.time >= arrived), 0.0)
