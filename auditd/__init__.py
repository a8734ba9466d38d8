"""Checks that everything sent on a message bus arrives, once and unchanged."""

from typing import TYPE_CHECKING

from auditd.fingerprint import Fingerprint, Key

if TYPE_CHECKING:
    from auditd.probe import Probe

__version__ = "0.1.0"
__all__ = ["Fingerprint", "Key", "Probe", "__version__"]


def __getattr__(name: str) -> object:
    # The probe brings in ZeroMQ, which users of the mathematics alone need not wait for.
    if name == "Probe":
        from auditd.probe import Probe

        return Probe
    raise AttributeError(f"module 'auditd' has no attribute {name!r}")
