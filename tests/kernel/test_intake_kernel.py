"""The C intake equals its Python twin."""

import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd.kernel.intake import intake_py as twin

kernel = pytest.importorskip("auditd.kernel.intake.intake_c", reason="the C kernel is not built")

usual = st.binary(max_size=300)
values = usual | st.sampled_from(
    [None, True, 1.5, [b"a"], "", "x" * 256, "x" * 257, 0, -(2**63), -(2**63) - 1, 2**63 - 1, 2**63]
)
keywords = st.dictionaries(
    st.sampled_from(["message", "id", "window", "other"]), values, max_size=2
)
positional = st.lists(values, max_size=4) | st.tuples(usual)


def play(module, calls, spooled):
    class Spy(module.Intake):
        def _enter(self, *arguments):
            self._inbox.append(("slow", arguments))

        def _make_room(self):
            self._inbox.append(("full", self._room))
            self._room = 500

        def _note_caller(self):
            self._inbox.append("another caller")

    def append(*arguments):
        spy._inbox.append(("ring", arguments))
        return len(arguments[0]) < 100

    spy = Spy()
    spy._append = append if spooled else None
    spy._inbox, spy._room = [], 500
    for arguments, named in calls:
        try:
            assert spy.record(*arguments, **named) is None
        except TypeError:
            spy._inbox.append("refused")
    thread = threading.Thread(target=lambda: [spy.record(b"a"), spy.record(b"b")])
    thread.start()
    thread.join()
    return spy._inbox, spy._room


@given(st.lists(st.tuples(positional, keywords), min_size=5), st.booleans())
def test_any_calls(calls, spooled):
    assert play(kernel, calls, spooled) == play(twin, calls, spooled)
