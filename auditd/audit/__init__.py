"""Flows, points, probes' sessions, and what each point could see.

Nothing here has a socket, a clock, a thread or a disk. Events go into `Audit`, each with its time,
and actions come out. The daemon drives it with real parts, and the tests with made-up ones.
"""

from auditd.audit.core import Audit

__all__ = ["Audit"]
