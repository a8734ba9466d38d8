"""Finding one value in an encoded message."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("paths"):
    from auditd.kernel.paths.paths_py import *
else:
    from auditd.kernel.paths.paths_c import *
