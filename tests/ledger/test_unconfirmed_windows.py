"""Windows that are named together share their differences, but not their unconfirmed sends."""

import pytest

from auditd import Fingerprint
from auditd.config import Flow
from auditd.kernel.table.records import When
from auditd.ledger import RECEIVED, SENT, WindowLedger
from auditd.ledger.differences import Difference
from tests.harness import nonzero
from tests.ledger.bench import KEY

BEAT, ORDER = (KEY.digest([message])[0] for message in (b"beat", b"order"))


@pytest.mark.parametrize("label", [1, 2], ids="seen in window {}".format)
@pytest.mark.parametrize(
    ("beats", "expected"),
    [((0, 1), {"lost": 1, "retracted": 1}), ((1, 0), {"lost": 2})],
    ids=["the unconfirmed one is missing", "another one is missing"],
)
def test_an_unconfirmed_send_that_arrived_excuses_no_other(beats, expected, label):
    ledger, when = WindowLedger(KEY, Flow({}, deadline=1, windowed=True)), When(0.0, 0.0, 0.0)

    def add(side, label, messages, unconfirmed=b""):
        change = label, Fingerprint(KEY, messages), 0
        ledger.add(side, [change], (b"probe %d" % side, label), when, unconfirmed)

    # Window 1 loses an order, and its beat is unconfirmed. Window 2 has a duplicate.
    add(SENT, 1, [b"order", b"beat"], BEAT)
    add(SENT, 2, [b"beat", b"other"])
    add(RECEIVED, 1, [b"beat"] * beats[0])
    add(RECEIVED, 2, [b"beat"] * beats[1] + [b"other"] * 2)
    for coverage in ledger.coverage:
        coverage.horizon = 100.0
    ledger.judge(100.0)
    group, other = ledger.next_to_name(), KEY.digest([b"other"])[0]
    assert len(group) == 2
    differences = Difference(ORDER, 1, 1), Difference(other, -1, 2, known=True)
    ledger.resolve(group, [*differences, Difference(BEAT, 1, label)])
    always = {"sent": 4, "received": 3, "delivered": 2, "duplicated": 1}
    assert nonzero(ledger.report(100.0).counts) == always | expected
