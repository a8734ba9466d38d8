"""The sketch kernel in use."""

from typing import TYPE_CHECKING

from auditd.kernel import native

if TYPE_CHECKING or not native("auditd.fingerprint._sketch_c"):
    from auditd.fingerprint._sketch_py import CELL_BYTES, MAX_CELLS, Peeler, encode, merge
else:
    from auditd.fingerprint._sketch_c import CELL_BYTES, MAX_CELLS, Peeler, encode, merge

__all__ = ["CELL_BYTES", "MAX_CELLS", "Peeler", "encode", "merge"]
