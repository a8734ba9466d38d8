"""Converts between the structs that a ledger works with and those in `stored.py`."""

from collections.abc import Mapping
from typing import TypeVar

import msgspec

from auditd.fingerprint import Fingerprint, Key
from auditd.ledger import stored
from auditd.ledger.compacted import Compacted
from auditd.ledger.discards import Discards
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.facts import Facts
from auditd.ledger.findings import NamedFinding, OpenFinding, UnnamedFinding
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Half, Unnamed
from auditd.ledger.leads import Lead
from auditd.ledger.naming import Sources
from auditd.ledger.progress import Progress
from auditd.ledger.table_facts import TableFacts
from auditd.ledger.tally import Tally
from auditd.ledger.unconfirmed import Unconfirmed

_T = TypeVar("_T")

_encode = msgspec.msgpack.encode
_CHANGES = msgspec.msgpack.Decoder(dict[int, stored.Half | stored.Unnamed | None])
# Release 0.1.0 stored a doubt as its sentence alone. These are the ones that the rules tell apart.
_CAUSES_OF_OLD_SENTENCES = {
    "these may have been queued before the audit began": Cause.QUEUED_BEFORE,
    "its number is from before the first that the sending tap saw": Cause.BEFORE_TAP,
    "its number is beyond those that the sending tap has seen, so that may have missed it": (
        Cause.AHEAD_OF_TAP
    ),
}


def convert(thing: object, kind: type[_T]) -> _T:
    """A copy of a working struct as a stored one, or the reverse. Fields are paired by name."""
    return msgspec.convert(thing, kind, from_attributes=True)


# What every ledger has


def base_state(
    facts: Facts, tally: Tally, prints: list[Fingerprint], in_flight: int, began: float
) -> stored.BaseState:
    """`prints` are the four running fingerprints."""
    fold, findings = facts.fold, facts.findings
    compacted = convert(findings.compacted.kinds, dict[str, stored.Compacted])
    return stored.BaseState(
        began,
        convert(tally, stored.Tally),
        convert(facts.coverage, list[stored.Coverage]),
        [
            each.to_bytes()
            for each in (*prints, fold.net if fold else Fingerprint(facts.fingerprint_key))
        ],
        _stored_fold(fold) if fold else None,
        in_flight,
        stored.Findings(findings.numbered, list(findings.last), compacted),
        unconfirmed=convert(facts.unconfirmed, stored.Unconfirmed),
        discards=convert(facts.discards, stored.Discards),
    )


def restore_facts(
    facts: Facts, state: stored.BaseState, histories: Mapping[str, list[bytes]]
) -> list[Fingerprint]:
    """Fill in all but the coverage. Returns the four running fingerprints."""
    *prints, folded = (
        Fingerprint.from_bytes(facts.fingerprint_key, each) for each in state.fingerprints
    )
    facts.fold = _working_fold(state.fold, folded) if state.fold else None
    facts.unconfirmed = convert(state.unconfirmed, Unconfirmed)
    facts.discards = convert(state.discards, Discards)
    findings = _decode_findings(histories.get("findings", []), facts.fingerprint_key)
    facts.findings.load(findings, state.findings.numbered, list(state.findings.last))
    compacted = convert(state.findings.compacted, dict[str, Compacted])
    facts.findings.compacted.load(compacted, histories.get("compacted", []))
    return prints


def _stored_fold(fold: Fold) -> stored.Fold:
    kept = convert(fold, stored.Fold)
    if fold.doubt is not None:
        _store_doubt(kept, fold.doubt)
    return kept


def _working_fold(kept: stored.Fold, net: Fingerprint) -> Fold:
    return convert(msgspec.structs.asdict(kept) | {"net": net, "doubt": _doubt(kept)}, Fold)


def _store_doubt(kept: stored.Half | stored.Fold, doubt: Doubt) -> None:
    kept.sentence, kept.cause, kept.detail = doubt.sentence, doubt.cause.value, doubt.detail


def _doubt(kept: stored.Half | stored.Fold) -> Doubt | None:
    if kept.sentence is None:
        return None
    try:
        return Doubt(Cause(kept.cause or _CAUSES_OF_OLD_SENTENCES[kept.sentence]), kept.detail)
    except (KeyError, ValueError):  # an earlier release gave no cause, or a later one a new cause
        return Doubt(Cause.OTHER, kept.sentence)


# What a ledger of messages has


def table_facts(facts: TableFacts) -> stored.TableFacts:
    return stored.TableFacts(
        list(facts.gives_ids),
        convert(facts.sources, stored.Sources),
        convert(facts.leads.recent, list[stored.Lead]),
        convert(facts.deadlines.progress, stored.Progress),
        facts.forgetful,
        facts.uneven_ids,
        facts.has_keyed,
        facts.last_without_id,
        facts.ignored_ids_until,
        list(facts.silent),
    )


def restore_table_facts(facts: TableFacts, kept: stored.TableFacts) -> None:
    facts.gives_ids = list(kept.gives_ids)
    facts.sources = convert(kept.sources, Sources)
    facts.leads.recent = convert(kept.leads, list[Lead])
    facts.deadlines.progress = convert(kept.progress, Progress)
    facts.forgetful, facts.uneven_ids = kept.forgetful, kept.uneven_ids
    facts.has_keyed, facts.last_without_id = kept.has_keyed, kept.last_without_id
    facts.ignored_ids_until, facts.silent = kept.ignored_ids_until, list(kept.silent)


# Findings. There can be many, so their fields are copied one by one, which is faster.


def encode_findings(changes: Mapping[int, OpenFinding | None]) -> bytes:
    """One piece of the history of findings. It is empty if nothing has changed."""
    if not changes:
        return b""
    return _encode(
        {n: it and msgspec.Raw(_encode(_stored_finding(it))) for n, it in changes.items()}
    )


def _decode_findings(pieces: list[bytes], key: Key) -> list[OpenFinding]:
    """The findings that a series of pieces leaves open, the oldest first."""
    kept: dict[int, stored.Half | stored.Unnamed | None] = {}
    for piece in pieces:
        kept |= _CHANGES.decode(piece)
    return [_working_finding(it, key) for number in sorted(kept) if (it := kept.pop(number))]


def _stored_finding(finding: OpenFinding) -> stored.Half | stored.Unnamed:
    kept: stored.Half | stored.Unnamed
    if isinstance(finding, NamedFinding):
        kept = stored_half(finding.half)
        kept.link = finding.link
    else:
        whole = finding.whole
        kept = convert(
            msgspec.structs.asdict(whole) | {"net": whole.net.to_bytes()}, stored.Unnamed
        )
        kept.reported_net = finding.reported_net
    kept.kind, kept.number, kept.serial = finding.kind, finding.number, finding.serial
    kept.affects_overall, kept.supersedes = finding.affects_overall, finding.supersedes
    kept.rests_on_span = finding.rests_on_span
    return kept


def _working_finding(kept: stored.Half | stored.Unnamed, key: Key) -> OpenFinding:
    finding: OpenFinding
    if isinstance(kept, stored.Half):
        finding = NamedFinding(working_half(kept), kept.link, kind=kept.kind)
    else:
        net = Fingerprint.from_bytes(key, kept.net)
        whole = convert(msgspec.structs.asdict(kept) | {"net": net}, Unnamed)
        finding = UnnamedFinding(whole, kept.reported_net, kind=kept.kind)
    finding.number, finding.serial = kept.number, kept.serial
    finding.affects_overall, finding.supersedes = kept.affects_overall, kept.supersedes
    finding.rests_on_span = kept.rests_on_span
    return finding


def stored_half(half: Half) -> stored.Half:
    kept = stored.Half(
        half.key,
        half.side,
        half.copies,
        half.id,
        half.size,
        half.source,
        half.preview,
        half.recurs_until,
        half.inherits_excuse,
        half.delivered_before,
        half.sent_once,
        half.retraction,
        half.mark,
        half.id_is_number,
        half.waited_until,
        half.sent_after,
        earliest=half.earliest,
        latest=half.latest,
        label=half.label,
        mixed_up=half.mixed_up,
    )
    if half.doubt is not None:
        _store_doubt(kept, half.doubt)
        kept.forgiven = half.doubt.forgiven
    return kept


def working_half(kept: stored.Half) -> Half:
    half = convert(kept, Half)
    half.doubt = _doubt(kept)
    return half
