"""Settings. No sockets and no clock."""

from auditd.config.model import ORIGIN, Flow, Point, Probes, Settings
from auditd.config.reader import load, parse

__all__ = ["ORIGIN", "Flow", "Point", "Probes", "Settings", "load", "parse"]
