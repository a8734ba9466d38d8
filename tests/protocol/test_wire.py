import contextlib

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd.protocol import wire

RECORDS = wire.Records(bytes(32), bytes(8), ["a", None], [b"\0\1"])
BATCH = wire.Batch(bytes(16), 1, 0.5, 1.5, "s", RECORDS, RECORDS, [[(-1, bytes(32), 0)]])
SAMPLES = [wire.Hello(bytes(16), "f", "p", "k"), BATCH, wire.Names(1, [(bytes(16), 1, "a", 2, 3)])]

leaves = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.text()
    | st.binary()
    | st.integers(-(2**63), 2**64 - 1)
)
values = st.recursive(
    leaves, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8
)


def decodes_or_refuses(frame):
    with contextlib.suppress(wire.ProtocolError):
        message = wire.from_probe(frame)
        assert wire.from_probe(wire.encode(message)) == message


@pytest.mark.parametrize("message", SAMPLES)
def test_round_trip_with_fields_of_a_later_version_ignored(message):
    fields = msgspec.msgpack.decode(wire.encode(message)[1:]) | {"later": [1]}
    assert wire.from_probe(b"\1" + msgspec.msgpack.encode(fields)) == message


@given(st.binary())
def test_any_bytes(data):
    decodes_or_refuses(b"\1" + data)


@given(st.sampled_from(SAMPLES), st.integers(1, 300), st.binary(max_size=4), st.integers(0, 4))
def test_damaged_frames(message, at, patch, cut):
    frame = wire.encode(message)
    decodes_or_refuses(frame[: at % len(frame)] + patch + frame[at % len(frame) + cut :])


@given(st.sampled_from(SAMPLES), st.data())
def test_any_value_in_any_field(message, data):
    fields = msgspec.msgpack.decode(wire.encode(message)[1:])
    fields[data.draw(st.sampled_from(message.__struct_fields__))] = data.draw(values)
    decodes_or_refuses(b"\1" + msgspec.msgpack.encode(fields))


@pytest.mark.parametrize(
    "body",
    [
        b"\x81\xa1x" + b"\x91" * 100_000,
        b"\x82\xa4type\xa5batch\xa7windows\xdd\xff\xff\xff\xff",
        wire.encode(wire.Heartbeat(bytes(16), 1, float("nan")))[1:],
    ],
    ids=["deep", "vast", "nan"],
)
def test_bombs_are_refused(body):
    with pytest.raises(wire.ProtocolError):
        wire.from_probe(b"\1" + body)
