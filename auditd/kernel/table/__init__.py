"""The table of open and settled items."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("table"):
    from auditd.kernel.table.table_py import *
else:
    from auditd.kernel.table.table_c import *
