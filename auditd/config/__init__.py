"""Settings. No sockets and no clock."""

from auditd.config.model import ORIGIN, Cluster, Flow, Point, Probes, Settings
from auditd.config.reader import load, parse

__all__ = ["ORIGIN", "Cluster", "Flow", "Point", "Probes", "Settings", "load", "parse"]
