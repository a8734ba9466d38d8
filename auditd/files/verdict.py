"""Whether two sides hold the same records, and how they differ."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from auditd.files.naming import Named, Unnamed, difference, first_difference, look_up, shown
from auditd.files.runner import Runner
from auditd.files.source import Source
from auditd.files.summary import Order, Summary, summarize
from auditd.fingerprint import Key

# A record that is quoted inside a sentence.
_QUOTED_BYTES = 200
_LOOKALIKES = (
    "some records look the same as shown: they differ in trailing white space, in Unicode "
    "normalisation, or past the part that is shown"
)


class Verdict(NamedTuple):
    match: bool
    left: int
    right: int
    missing: Sequence[Named] = ()  # in the left side and not in the right
    extra: Sequence[Named] = ()
    omitted: int = 0  # copies that are known to differ, and are not listed
    reason: str | None = None  # a fault of order, or why there are no names
    warnings: Sequence[str] = ()


def judge(left: Summary, right: Summary, order: Order) -> Verdict:
    """The verdict that summaries give, with no names."""
    counts = left.fingerprint.count, right.fingerprint.count
    same, reason = left.fingerprint == right.fingerprint, None
    if order == "same" and same and left.sequence != right.sequence:
        reason = "the records are the same, but in another order"
    if order == "sorted" and right.descent:
        number, record = right.descent
        reason = (
            f"not sorted: in byte order (LC_ALL=C), record {number} belongs before the one "
            f"above it: {shown(record, _QUOTED_BYTES)}"
        )
    warnings = list(dict.fromkeys(filter(None, [left.warning, right.warning])))
    if not any(counts):
        warnings.append("neither side has any records")
    omitted = abs(counts[0] - counts[1])
    return Verdict(same and not reason, *counts, omitted=omitted, reason=reason, warnings=warnings)


def without_names(verdict: Verdict, why: str) -> Verdict:
    reasons = filter(None, [f"no records are named, because {why}", verdict.reason])
    return verdict._replace(reason="; ".join(reasons))


def compare(
    left: Sequence[Source], right: Sequence[Source], order: Order, max_named: int, runner: Runner
) -> Verdict:
    """Compare under a fresh key, and name up to `max_named` records of each side."""
    key = Key.generate()
    pipes = [source for source in (*left, *right) if runner.local and source.size() is None]
    a = summarize(key, left, "any" if order == "sorted" else order, runner, "Reading A")
    b = summarize(key, right, order, runner, "Reading B")
    verdict, quotient = judge(a, b, order), a.fingerprint / b.fingerprint
    if verdict.match or (quotient.empty and order == "sorted"):
        return verdict
    if pipes:
        return without_names(verdict, f"{pipes[0].name} is a pipe, which cannot be read twice")
    if quotient.empty:
        number = first_difference(key, left, right, runner) if runner.local else None
        where = f", from record {number} on" if number else ""
        return verdict._replace(reason=f"{verdict.reason}{where}")
    try:
        copies = difference(quotient, left, right, runner)
        missing = look_up(key, {x: c for x, c in copies.items() if c > 0}, max_named, left, runner)
        extra = look_up(key, {x: -c for x, c in copies.items() if c < 0}, max_named, right, runner)
    except Unnamed as why:
        return without_names(verdict, str(why))
    omitted = sum(map(abs, copies.values())) - sum(named.copies for named in missing + extra)
    warnings = [*verdict.warnings, *([_LOOKALIKES] if _looks(missing) & _looks(extra) else [])]
    return verdict._replace(missing=missing, extra=extra, omitted=omitted, warnings=warnings)


def _looks(names: Sequence[Named]) -> set[str]:
    return {unicodedata.normalize("NFC", named.record).rstrip() for named in names}
