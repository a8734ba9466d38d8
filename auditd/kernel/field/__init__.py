"""Residues and running products."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("field"):
    from auditd.kernel.field.field_py import *
else:
    from auditd.kernel.field.field_c import *
