"""The running fingerprints of a ledger's two sides.

Each holds all that its side has seen. For a report, what is still open is divided out and the two
are compared. Whatever became a finding is then divided out for good. They know nothing of how
messages were matched, so they catch whatever the findings fail to explain.
"""

from auditd.fingerprint import Fingerprint, Key
from auditd.ledger.events import RECEIVED, SENT, Side


class Balance:
    def __init__(self, key: Key) -> None:
        self.key = key
        self.seen = [Fingerprint(key), Fingerprint(key)]
        self.found = [Fingerprint(key), Fingerprint(key)]

    def of(self, residue: bytes, copies: int) -> Fingerprint:
        part = Fingerprint(self.key)
        part.add_residues(residue)
        return part if copies == 1 else part**copies

    def write_off(self, side: Side, residue: bytes, copies: int) -> None:
        """Copies are in a finding, so the next report shows them."""
        if copies == 1:
            self.found[side].add_residues(residue)
        else:
            self.found[side] *= self.of(residue, copies)

    def set_aside(self, side: Side, residue: bytes, copies: int) -> None:
        """Copies have no half here, and are no fault."""
        self.seen[side] /= self.of(residue, copies)

    def unexplained(self, in_flight: list[Fingerprint]) -> Fingerprint:
        """Sent, divided by received, without what is in flight or was found."""
        sent, received = (self.seen[side] / in_flight[side] / self.found[side] for side in Side)
        return sent / received

    def close(self, in_flight: list[Fingerprint], *, show: bool) -> tuple[str, str]:
        """The tags of the two sides, with what was found or without."""
        shown = [self.seen[side] / in_flight[side] for side in Side]
        for side in Side:
            self.seen[side] /= self.found[side]
            if not show:
                shown[side] /= self.found[side]
            self.found[side] = Fingerprint(self.key)
        return shown[SENT].tag(), shown[RECEIVED].tag()
