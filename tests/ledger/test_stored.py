"""The stored structs are the format, and must keep up with the working ones."""

import msgspec
import pytest
from msgspec import structs

from auditd.ledger import Cause, Doubt, Named, Outcome, stored, storing
from auditd.ledger.compacted import Compacted
from auditd.ledger.coverage import Coverage, Span
from auditd.ledger.discards import Discard, Discards
from auditd.ledger.events import RECEIVED
from auditd.ledger.findings import NamedFinding, UnnamedFinding
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Half, Unnamed
from auditd.ledger.leads import Lead
from auditd.ledger.naming import Sources
from auditd.ledger.progress import Progress, Step
from auditd.ledger.revisions import Revision
from auditd.ledger.tally import Listing, Standing, Tally
from auditd.ledger.unconfirmed import Unconfirmed
from auditd.ledger.window import Window

WORKING = [
    *(Named, Outcome, Listing, Standing, Tally, Compacted, Span, Coverage, Revision, Unconfirmed),
    *(Discard, Discards, Sources, Lead, Step, Progress, Window),
]


def fields(*kinds):
    return {name for kind in kinds for name in kind.__struct_fields__}


@pytest.mark.parametrize("working", WORKING, ids=lambda kind: kind.__name__)
def test_each_working_field_is_stored(working):
    """Fields are paired by name, so one that was renamed on one side would be dropped silently."""
    assert fields(working) == fields(getattr(stored, working.__name__))


def test_so_is_each_field_of_a_finding_and_a_fold():
    doubt, only_while_open = {"sentence", "cause", "detail"}, {"copy", "soft"}
    named = fields(Half, NamedFinding) - only_while_open - {"half", "doubt"}
    assert named == fields(stored.Half) - doubt - {"forgiven"}
    assert fields(Unnamed, UnnamedFinding) - {"whole"} == fields(stored.Unnamed)
    assert fields(Fold) - {"net", "doubt"} == fields(stored.Fold) - doubt


def through_storage(half, change=lambda kept: kept):
    packed = msgspec.msgpack.encode(change(storing.stored_half(half)))
    return storing.working_half(msgspec.msgpack.decode(packed, type=stored.Half))


@pytest.mark.parametrize("field", sorted(fields(Half) - {"key", "side", "copy", "soft", "doubt"}))
def test_each_field_of_a_half_comes_back_in_its_own_place(field):
    (kind,) = (it.type for it in structs.fields(Half) if it.name == field)
    value = {bool: True, str | None: "text"}.get(kind, 7)
    half = structs.replace(Half(bytes(20), RECEIVED, 1.0, 2.0), **{field: value})
    assert through_storage(half) == half


@pytest.mark.parametrize("cause", Cause)
def test_a_doubt_keeps_its_sentence_with_its_cause_or_without(cause):
    half = Half(bytes(20), RECEIVED, 1.0, 2.0, doubt=Doubt(cause, "some {} words"))
    assert through_storage(half).doubt.cause is cause
    for other in (cause.value, None, "of a later release"):
        doubt = through_storage(half, lambda kept, c=other: structs.replace(kept, cause=c)).doubt
        assert doubt.sentence == half.doubt.sentence
        assert doubt.forgiven == half.doubt.forgiven or other == "of a later release"
