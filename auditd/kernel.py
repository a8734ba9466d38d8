"""Chooses between the C kernel and its Python twin.

Each hot loop exists twice, as ``_name_c.c`` and ``_name_py.py``, and ``_name.py`` exports one of
them. The twin is the specification. ``BUS_AUDITD_KERNEL=python`` selects it even where the kernel
is built, and ``BUS_AUDITD_KERNEL=portable`` keeps the kernel off the processor's vector unit.
"""

import os
from importlib.machinery import EXTENSION_SUFFIXES

_CHOICE = os.environ.get("BUS_AUDITD_KERNEL", "")

SIMD = _CHOICE != "portable"


def native(module: str) -> bool:
    """Whether to import the C module of this dotted name in place of its twin."""
    stem = os.path.join(os.path.dirname(__file__), *module.split(".")[1:])
    return _CHOICE != "python" and any(os.path.exists(stem + end) for end in EXTENSION_SUFFIXES)
