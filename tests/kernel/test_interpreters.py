"""As a part of Python, the C kernel behaves as its twin does."""

import pytest

from tests.capped import run_capped

KERNELS = pytest.mark.parametrize("kernel", ["", "python"], ids=["c", "python"])

USE = """
from auditd import Fingerprint, Key, Probe, Sketch, json_digest, kernel
from auditd.kernel.table.records import Counts
key = Key.generate()
assert Fingerprint(key, [b"a", b"b"]) == Fingerprint(key, [b"b", b"a"])
assert json_digest(key, [b"[1]"])[0] == json_digest(key, [b"[ 1]"])[0]
assert all(getattr(kernel, part) for part in kernel.__all__)
assert type(kernel.table.Table(1, 1.0, []).counts()) is Counts
"""


@KERNELS
def test_a_subclass_may_be_generic_and_take_keywords(kernel):
    code = """
        from typing import Generic, TypeVar
        from auditd import Fingerprint, Key
        T = TypeVar("T")
        class Named:
            def __init_subclass__(cls, name, **others):
                super().__init_subclass__(**others)
                cls.name = name
        class Typed(Fingerprint, Named, Generic[T], name="typed"):
            pass
        class Bytes(Typed[bytes], name="bytes"):
            def add(self, message):
                super().add(message.lower())
        key = Key.generate()
        print(Bytes(key, iter([b"A"])) == Typed[bytes](key, [b"a"]), Typed.name, Bytes.name)
    """
    assert run_capped(code, kernel) == "True typed bytes\n"


@KERNELS
def test_each_interpreter_has_a_kernel_of_its_own(kernel):
    """From Python 3.12, these are isolated, with a GIL each. Before, they only share no types."""
    code = f"""
        import importlib, os, sys
        name = "_interpreters" if sys.version_info >= (3, 13) else "_xxsubinterpreters"
        interpreters = importlib.import_module(name)
        def elsewhere(code):
            other = interpreters.create()
            failure = interpreters.run_string(other, f"import sys; sys.path = {{sys.path}}" + code)
            interpreters.destroy(other)
            assert failure is None, failure
        elsewhere({USE!r})
        exec({USE!r})
        elsewhere({USE!r} + f"assert id(kernel.field.Product) != {{id(kernel.field.Product)}}")
        exec({USE!r})
        print("done", flush=True)
        os._exit(0)  # early 3.12 aborts at its exit once a subinterpreter has used hashlib
    """
    assert run_capped(code, kernel) == "done\n"
