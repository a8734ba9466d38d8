"""Cutting text into records."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("lines"):
    from auditd.kernel.lines.lines_py import *
else:
    from auditd.kernel.lines.lines_c import *
