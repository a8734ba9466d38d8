"""The running fingerprints of a ledger's two sides.

Each holds all that its side has seen. For a report, what is still open is divided out and the two
are compared. Whatever became a finding is then divided out for good. They know nothing of how
messages were matched, so they catch whatever the findings fail to explain.
"""

from auditd.fingerprint import Fingerprint, Key
from auditd.ledger.events import RECEIVED, SENT, SIDES, Side


def fingerprint_of(key: Key, residue: bytes, copies: int) -> Fingerprint:
    """Of so many copies of one message. A negative number gives the inverse."""
    one = Fingerprint(key)
    one.add_residues(residue)
    return one if copies == 1 else one**copies


class Balance:
    def __init__(self, key: Key) -> None:
        self._key = key
        # For each side: all that it has seen, and what of that was found since the last report.
        self.seen = [Fingerprint(key), Fingerprint(key)]
        self.found = [Fingerprint(key), Fingerprint(key)]

    def write_off(self, side: Side, residue: bytes, copies: int) -> None:
        """These copies are in a finding. Only the next report's tags show them."""
        if copies == 1:
            self.found[side].add_residues(residue)
        else:
            self.found[side] *= fingerprint_of(self._key, residue, copies)

    def write_off_net(self, net: Fingerprint) -> None:
        """The same for a difference without names: some sends, divided by some receipts."""
        self.found[SENT] *= net

    def set_aside(self, side: Side, residue: bytes, copies: int) -> None:
        """These copies have no equal on the other side, and are no fault."""
        self.seen[side] /= fingerprint_of(self._key, residue, copies)

    def unexplained(self, in_flight: list[Fingerprint]) -> Fingerprint:
        """Sent, divided by received, without what is in flight or was found."""
        sent, received = (self.seen[side] / in_flight[side] / self.found[side] for side in SIDES)
        return sent / received

    def close(self, in_flight: list[Fingerprint], *, show_found: bool) -> tuple[str, str]:
        """End an interval, and give the tags of the two sides."""
        shown = [self.seen[side] / in_flight[side] for side in SIDES]
        for side in SIDES:
            self.seen[side] /= self.found[side]
            if not show_found:
                shown[side] /= self.found[side]
            self.found[side] = Fingerprint(self._key)
        return shown[SENT].tag(), shown[RECEIVED].tag()
