"""The residue of a JSON text."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("json"):
    from auditd.kernel.json.json_py import *
else:
    from auditd.kernel.json.json_c import *
