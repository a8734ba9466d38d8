"""What a writer with the key does with messages that its ring has no room for: it folds them."""

from typing import Annotated, NamedTuple

import msgspec

from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.ring.entries import Entry
from auditd.probe.draft import Draft
from auditd.probe.recent import Recent
from auditd.protocol import spool, wire
from auditd.protocol.rules import Rules


class Fold(NamedTuple):
    """All of a ring's skipped messages after number `after`, up to number `last`."""

    after: int
    last: int
    key: str  # its tag
    # These two go into a batch as they are, so they have its limits.
    stamp: wire.Name
    lanes: Annotated[list[tuple[wire.Packed, wire.Packed]], msgspec.Meta(max_length=wire.MAX_LANES)]

    def since(self, earlier: "Fold", key: Key) -> "Fold":
        """What it has beyond an earlier state of itself."""

        def less(whole: bytes, part: bytes) -> bytes:
            return (
                Fingerprint.from_bytes(key, whole) / Fingerprint.from_bytes(key, part)
            ).to_bytes()

        pairs = zip(self.lanes, earlier.lanes, strict=True)
        lanes = [(less(new[0], old[0]), less(new[1], old[1])) for new, old in pairs]
        return self._replace(after=earlier.last, lanes=lanes)


def box_rules(rules: Rules, stamp: str) -> bytes:
    box = spool.boxed(msgspec.msgpack.encode((rules, stamp)))
    return box if len(box) <= spool.RULES.size else spool.boxed(b"")


def unbox_fold(box: bytes) -> Fold | None:
    try:
        return msgspec.msgpack.decode(spool.unboxed(box) or b"", type=Fold)
    except msgspec.DecodeError:
        return None


class Overflow:
    """Multiplies skipped messages in, until the forwarder has caught up with them."""

    def __init__(self, key: Key, skipped: int, rules_box: bytes) -> None:
        try:
            rules, stamp = msgspec.msgpack.decode(
                spool.unboxed(rules_box) or b"", type=tuple[Rules, str]
            )
        except msgspec.DecodeError:  # no forwarder has met the daemon yet
            rules, stamp = Rules(), ""
        self._draft = Draft(key, rules, stamp, 0)
        self._fold = Fold(skipped, skipped, Fingerprint(key).tag(), stamp, [])

    def add(self, entry: Entry) -> bytes:
        """Returns the box for the header."""
        self._draft.add([entry], Recent(0), fold=True)
        self._fold = self._fold._replace(last=self._fold.last + 1, lanes=self._draft.folds())
        return spool.boxed(msgspec.msgpack.encode(self._fold))
