"""What one reading of some records leaves. The summaries of parts join into that of the whole."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Literal, TypeAlias

from auditd.files.batches import Batch, batches
from auditd.files.runner import Runner
from auditd.files.source import Advance, Source
from auditd.fingerprint import Fingerprint, Key
from auditd.fingerprint.queue import queue_base
from auditd.kernel import lines

# What is asked of the records' order: nothing, to be as another's, or to ascend.
Order: TypeAlias = Literal["any", "same", "sorted"]


class Summary:
    def __init__(self, key: Key) -> None:
        self.fingerprint = Fingerprint(key)
        # For "same": the polynomial with the residues as its coefficients, at a random point.
        self.sequence = 0
        # For "sorted": the first and last records, and the first one that descends, by its number.
        self.ends: tuple[bytes, bytes] | None = None
        self.descent: tuple[int, bytes] | None = None
        self.warning: str | None = None

    def add(self, batch: Batch, order: Order) -> None:
        key = self.fingerprint.key
        if order == "same":
            self.sequence = lines.horner(key.p, queue_base(key), self.sequence, batch.residues)
        if order == "sorted" and not self.descent:
            records = batch.records()
            if batch.source.exact:  # as in sort, the ending takes no part in the order
                records = [record.removesuffix(b"\n") for record in records]
            self._follow(records[0], records[-1])
            descends = list(map(operator.gt, records, records[1:]))
            if not self.descent and True in descends:
                index = descends.index(True) + 1
                self.descent = self.fingerprint.count + index + 1, records[index]
        self.warning = self.warning or _ambiguity(batch)
        self.fingerprint.add_residues(batch.residues)

    def join(self, later: "Summary") -> None:
        key, count = self.fingerprint.key, self.fingerprint.count
        shift = pow(queue_base(key), later.fingerprint.count, key.p)
        self.sequence = (self.sequence * shift + later.sequence) % key.p
        if later.ends and not self.descent:
            self._follow(*later.ends)
        if later.descent and not self.descent:
            self.descent = count + later.descent[0], later.descent[1]
        self.warning = self.warning or later.warning
        self.fingerprint *= later.fingerprint

    def _follow(self, first: bytes, last: bytes) -> None:
        if self.ends and self.ends[1] > first:
            self.descent = self.fingerprint.count + 1, first
        self.ends = self.ends[0] if self.ends else first, last


def _ambiguity(batch: Batch) -> str | None:
    # Logs hold stray bytes, and a corrupted record may too, so this is no reason to stop.
    if batch.source.format != "lines" or batch.text.isascii():
        return None
    try:
        batch.text.decode()
    except UnicodeDecodeError as error:
        line = batch.before + batch.text.count(b"\n", 0, error.start) + 1
        part = batch.source.part
        place = f"line {line} after byte {part.start}" if part and part.start else f"line {line}"
        return (
            f"{batch.source.name}: {place} is not valid UTF-8, so the encoding is ambiguous and "
            "such lines are compared as bytes; name it with --encoding, such as cp1252"
        )
    return None


def _read(key: Key, order: Order, source: Source, advance: Advance) -> Summary:
    summary = Summary(key)
    for batch in batches(key, source, advance):
        summary.add(batch, order)
    return summary


def summarize(
    key: Key, sources: Sequence[Source], order: Order, runner: Runner, stage: str = "Reading"
) -> Summary:
    """The summary of these sources, one after another."""
    whole = Summary(key)
    for part in runner.map(stage, partial(_read, key, order), sources):
        whole.join(part)
    return whole
