import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd.ledger import RECEIVED, SENT
from tests.ledger.bench import DEADLINE, Bench


def audit(sent, received, **settings):
    bench = Bench(ordered=True, id="frame:0", **settings)
    bench.send(*(letter.encode() for letter in sent))
    bench.receive(*(letter.encode() for letter in received))
    return bench


@pytest.mark.parametrize(
    ("sent", "received", "expected"),
    [
        ("abcd", "abcd", {}),
        ("abcd", "bcda", {"reordered": 1}),
        ("abcd", "dabc", {"reordered": 3}),
        ("abab", "baba", {"reordered": 2}),
        ("aba", "ba", {"lost": 1}),
        ("abca", "abaca", {"duplicated": 1}),
        ("abc", "bbac", {"duplicated": 1, "reordered": 1}),
        ("abcde", "bdce", {"lost": 1, "reordered": 1}),
    ],
)
def test_examples(sent, received, expected):
    assert audit(sent, received).faults() == expected


@given(st.permutations("abcdefgh"), st.booleans())
def test_it_names_each_message_that_arrives_after_a_later_one(received, restart):
    bench = audit("abcdefgh", received)
    if restart:
        bench.restart()
    bench.settle()
    overtaken = {m for at, m in enumerate(received) if m < max(received[: at + 1])}
    assert {name for name, _ in bench.named("reordered")} == overtaken


@given(
    st.lists(st.tuples(st.sampled_from("abcdefgh"), st.booleans(), st.floats(0, 4)), max_size=40),
    st.sampled_from([0, 2]),
    st.integers(0, 2),
)
def test_loss_alone_or_duplication_alone_is_no_reordering(traffic, faulty_copies, lag):
    bench, on_the_way = Bench(ordered=True), []
    for letter, faulty, pause in traffic:
        bench.send(letter.encode())
        on_the_way.append([letter.encode()] * (faulty_copies if faulty else 1))
        if len(on_the_way) > lag:
            bench.receive(*on_the_way.pop(0))
        bench.wait(pause)
    for copies in on_the_way:
        bench.receive(*copies)
    assert "reordered" not in bench.faults()


def test_past_its_limit_order_is_inconclusive():
    bench = audit("abcdefgh", "hgfedcba", max_tracked=4)
    assert bench.faults() == {}
    assert "order" in bench.reports[0].reason


@given(st.permutations("abcdef"), st.booleans(), st.booleans())
def test_given_ids_tell_the_order_of_equal_payloads(received, receipts_first, restart):
    bench = Bench(ordered=True)
    steps = [(bench.send, "abcdef"), (bench.receive, received)]
    for report, ids in steps[::-1] if receipts_first else steps:
        report(*[b"tick"] * 6, ids=ids)
        if restart:
            bench.restart()
    overtaken = {m for at, m in enumerate(received) if m < max(received[: at + 1])}
    assert bench.faults() == ({"reordered": len(overtaken)} if overtaken else {})
    assert {name for name, _ in bench.named("reordered")} == overtaken


def test_a_lost_or_doubled_copy_with_an_id_is_no_reordering():
    bench = Bench(ordered=True)
    bench.send(*[b"tick"] * 5, ids="abcde")
    bench.receive(*[b"tick"] * 5, ids="acdce")
    assert bench.faults() == {"lost": 1, "duplicated": 1}


def test_order_is_still_checked_where_one_side_lacks_some_ids():
    bench = Bench(ordered=True)
    bench.send(b"a", b"b", b"c", ids="abc")
    bench.receive(b"a", b"c", b"b", ids=["a", None, None])
    assert bench.faults() == {"reordered": 1}
    assert bench.named("reordered") == [("b", 1)]


@pytest.mark.parametrize(("after", "expected"), [(5.0, {"reordered": 1}), (0.1, {})])
def test_a_blind_span_hides_no_reordering_that_was_over_by_then(after, expected):
    bench = audit("abc", "bac")
    bench.wait(after + 1)
    for side in (SENT, RECEIVED):
        bench.blind(side, after, after + 1)
    assert bench.faults() == expected


def test_order_is_checked_though_one_sides_evidence_is_slow():
    bench = Bench(ordered=True)
    bench.send(b"a", b"b")
    bench.now += 3 * DEADLINE
    bench.receive(b"b", b"a", passed=1.0)
    assert bench.faults() == {"reordered": 1}


def test_a_late_copy_of_a_slow_heartbeat_overtakes_nothing():
    bench = Bench(ordered=True)
    bench.send(b"beat")
    bench.wait(3 * DEADLINE)
    bench.send(b"a", b"beat")
    bench.receive(b"beat", b"a", b"beat")
    assert bench.faults() == {"lost": 1, "late": 1}


def test_evidence_that_comes_after_its_order_was_checked_is_no_match():
    bench = Bench(ordered=True)
    bench.receive(b"b", b"a")
    bench.wait(3 * DEADLINE)
    bench.ledger.doubt_order_since(0.0)
    bench.send(b"a", b"b", passed=0.0)
    assert bench.settle()["delivered"] == 2
    assert bench.reports[-1].overall == "inconclusive"
