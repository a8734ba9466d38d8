"""The hot loops, in a folder for each part.

Each part exists twice, as ``name/name_c.c`` and as its twin ``name/name_py.py``, which is the
specification. The part's package takes over the names of one of the two when it is first imported,
so ``table.Table`` is a plain attribute. `choice.py` says which. What several parts share lies here,
beside their folders.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from auditd.kernel.choice import SIMD as SIMD

__all__ = ["batch", "field", "intake", "json", "lines", "paths", "relay", "ring", "sketch", "table"]

if TYPE_CHECKING:
    from auditd.kernel import batch, field, intake, json, lines, paths, relay, ring, sketch, table
else:

    def __getattr__(part: str) -> object:
        # A part loads at its first use, so that a probe does not wait for the daemon's.
        if part not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {part!r}")
        return import_module(f"{__name__}.{part}")
