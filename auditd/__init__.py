"""Checks that everything sent on a message bus arrives, once and unchanged."""

from importlib import import_module
from typing import TYPE_CHECKING

from auditd import moved

if TYPE_CHECKING:
    from auditd.fingerprint import (
        Fingerprint,
        Key,
        QueueFingerprint,
        Sketch,
        StringFingerprint,
        ValueFingerprint,
        combine,
        find_bytes,
        find_run,
        fingerprint_value,
        is_product,
        json_digest,
        same_polynomial,
    )
    from auditd.probe import Probe

__version__ = "0.3.0"
__all__ = [
    "Fingerprint",
    "Key",
    "Probe",
    "QueueFingerprint",
    "Sketch",
    "StringFingerprint",
    "ValueFingerprint",
    "__version__",
    "combine",
    "find_bytes",
    "find_run",
    "fingerprint_value",
    "is_product",
    "json_digest",
    "same_polynomial",
]

moved.install()


def __getattr__(name: str) -> object:
    # The probe brings in ZeroMQ, which users of the mathematics alone need not wait for.
    if name == "Probe":
        from auditd.probe import Probe

        return Probe
    # The rest waits too, so that the command can catch an import that fails.
    if name == "fingerprint":
        return import_module("auditd.fingerprint")
    if name in __all__:
        return globals().setdefault(name, getattr(import_module("auditd.fingerprint"), name))
    raise AttributeError(f"module 'auditd' has no attribute {name!r}")
