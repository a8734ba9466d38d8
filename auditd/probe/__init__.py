"""The client library: an application records its messages, and the daemon hears of them."""

from auditd.probe.probe import Probe

__all__ = ["Probe"]
