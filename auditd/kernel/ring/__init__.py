"""Writing and parsing the entries of a ring."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("ring"):
    from auditd.kernel.ring.ring_py import *
else:
    from auditd.kernel.ring.ring_c import *
