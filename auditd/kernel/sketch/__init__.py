"""Encoding and peeling the sketch that tells two multisets apart."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("sketch"):
    from auditd.kernel.sketch.sketch_py import *
else:
    from auditd.kernel.sketch.sketch_c import *
