"""Reading and sorting a batch of messages."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("batch"):
    from auditd.kernel.batch.batch_py import *
else:
    from auditd.kernel.batch.batch_c import *
