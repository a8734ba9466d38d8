"""Carrying the bytes of a tap's connection to libzmq."""

from typing import TYPE_CHECKING

from auditd.kernel.choice import runs_in_c

if TYPE_CHECKING or not runs_in_c("relay"):
    from auditd.kernel.relay.relay_py import *
else:
    from auditd.kernel.relay.relay_c import *
