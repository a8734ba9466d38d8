"""The intake kernel in use."""

from typing import TYPE_CHECKING

from auditd.kernel import native
from auditd.probe._intake_py import BARE, TAGGED

if TYPE_CHECKING or not native("auditd.probe._intake_c"):
    from auditd.probe._intake_py import Intake
else:
    from auditd.probe._intake_c import Intake

__all__ = ["BARE", "TAGGED", "Intake"]
