"""A probe's `record`, which every message passes through."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("intake"):
    from auditd.kernel.intake.intake_py import *
else:
    from auditd.kernel.intake.intake_c import *
