"""The one switch between the C kernel and its Python twin.

``BUS_AUDITD_KERNEL=python`` selects the twin even where the C is built. ``portable`` keeps the C
off the vector unit, and ``avx2`` keeps it off AVX-512.
"""

import os
from importlib.machinery import EXTENSION_SUFFIXES

_CHOICE = os.environ.get("BUS_AUDITD_KERNEL", "")

# The most that the kernel may use: no vector unit, AVX2, or AVX-512 IFMA.
SIMD = {"portable": 0, "avx2": 1}.get(_CHOICE, 2)


def runs_in_c(part: str) -> bool:
    """Whether this part's C is built, and the environment has not asked for the twin."""
    stem = os.path.join(os.path.dirname(__file__), part, f"{part}_c")
    built = any(os.path.exists(stem + suffix) for suffix in EXTENSION_SUFFIXES)
    return built and _CHOICE != "python"
