"""A spec, and the frames of a message. Only a spec may be refused, and the path twins are equal."""

import msgspec

from auditd import kernel
from auditd.kernel.choice import runs_in_c
from auditd.kernel.paths import paths_py as twin
from auditd.protocol import decoders
from auditd.protocol.ids import id_reader, number_reader
from auditd.text import MAX_ID
from tests.fuzz.parts import DIVIDER, outcome

WORDS = [
    DIVIDER,
    *rb"json: msgpack: protobuf: frame:-1| hex u8 i64be u32le .0 .-1 \u0061 \ud83d\ude00".split(),
    b"\xd6\xff",  # MessagePack's three sizes of date
    b"\xd7\xff",
    b"\xc7\x0c\xff",
]

_JSON = msgspec.json.Decoder(msgspec.Raw)


def _twins_agree(path, frame):
    children = ["msgpack_child"]
    is_json = outcome((ValueError, RecursionError, msgspec.DecodeError), _JSON.decode, frame)
    if isinstance(is_json, msgspec.Raw):
        children.append("json_child")
    steps = decoders._steps(path)
    for child in children:
        at = 0
        for step in steps:
            span = getattr(kernel.paths, child)(frame, at, *step)
            assert span == getattr(twin, child)(frame, at, *step), child
            if span is None:
                break
            at = span[0]
    # What is not JSON has no right answer, but the C must stay within it.
    if runs_in_c("paths") and (span := kernel.paths.json_child(frame, 0, *steps[0])):
        assert 0 < span[0] < span[1] <= len(frame)
    numbers = tuple(index for _, index in steps if index and index > 0)
    fields = (outcome(ValueError, k.protobuf_field, frame, numbers) for k in (kernel.paths, twin))
    assert next(fields) == next(fields)


def _as_if_long(read, frames, limit):
    """Long JSON is read in another way, which no input is long enough to reach."""
    usual, decoders.MAX_BUILT = decoders.MAX_BUILT, limit
    try:
        return read(frames)
    finally:
        decoders.MAX_BUILT = usual


def check(data):
    text, *frames = data.split(DIVIDER)
    spec = text.decode(errors="ignore")
    for frame in frames[-1:]:
        _twins_agree(spec.rpartition(":")[2].split("."), frame)
    read, numbers = (outcome(ValueError, make, spec) for make in (id_reader, number_reader))
    if read is ValueError:
        assert numbers is ValueError
        return
    found = read(frames)
    assert found is None or len(found.encode().decode()) <= MAX_ID
    if len(frames) == 1:
        assert read(frames[0]) == found
    if numbers is not ValueError and (number := numbers.read(frames)) is not None:
        assert number == int(found)
    if spec.startswith("json:") and frames:
        walked, begun = (_as_if_long(read, frames, size) for size in (len(frames[-1]) - 1, 0))
        # They pass over what a whole decoder may refuse, and the last keeps repeated names.
        assert found is None or (walked == found and ("{" in found or begun == found))
