from collections import deque

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd import Key
from auditd.fingerprint.queue import QueueFingerprint
from tests.fingerprint.keys import KEY, small_keys


def queue_of(messages, key=KEY):
    queue = QueueFingerprint(key)
    for message in messages:
        queue.append(message)
    return queue


@given(st.lists(st.tuples(st.integers(0, 1), st.sampled_from([b"a", b"b", None]))))
def test_fingerprints_are_equal_exactly_when_the_queues_are(steps):
    queues, fingerprints = [deque(), deque()], [queue_of([]), queue_of([])]
    for side, message in steps:
        if message:
            queues[side].append(message)
            fingerprints[side].append(message)
        elif queues[side]:
            fingerprints[side].popleft(queues[side].popleft())
        assert (fingerprints[0] == fingerprints[1]) == (queues[0] == queues[1])
        assert len(fingerprints[side]) == len(queues[side])


def test_naming_the_wrong_front_shows():
    queue = queue_of([b"a", b"b"])
    queue.popleft(b"b")
    queue.popleft(b"a")
    assert queue != queue_of([])


def test_a_residue_of_zero_counts():
    queue = queue_of([])
    queue.append_residue(0)
    assert queue != queue_of([])


def test_misuse():
    with pytest.raises(IndexError):
        queue_of([]).popleft(b"a")
    with pytest.raises(ValueError, match="different keys"):
        assert queue_of([]) == queue_of([], Key(7, 1))


def test_collisions_with_tiny_primes_stay_under_the_bound():
    keys = small_keys(7, 2000)
    collisions = sum(queue_of("abbc", key) == queue_of("cbba", key) for key in keys)
    # The residues of "a" and "c" differ under every odd prime, which leaves a cubic's three roots.
    assert 0 < collisions / len(keys) < 3 / 2**6
