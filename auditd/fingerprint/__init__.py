"""The mathematics: fingerprints of multisets, sequences and values, and their relatives."""

from importlib import import_module
from typing import TYPE_CHECKING

from auditd.fingerprint.key import Key, kernel_name
from auditd.fingerprint.multiset import Fingerprint
from auditd.kernel.frames import Frame, Message

if TYPE_CHECKING:
    from auditd.fingerprint.canonical import json_digest
    from auditd.fingerprint.identities import is_product, same_polynomial
    from auditd.fingerprint.nested import fingerprint_value
    from auditd.fingerprint.queue import QueueFingerprint
    from auditd.fingerprint.search import find_bytes, find_run
    from auditd.fingerprint.sketch import Sketch
    from auditd.fingerprint.string import StringFingerprint, ValueFingerprint, combine

__all__ = [
    "Fingerprint",
    "Frame",
    "Key",
    "Message",
    "QueueFingerprint",
    "Sketch",
    "StringFingerprint",
    "ValueFingerprint",
    "combine",
    "find_bytes",
    "find_run",
    "fingerprint_value",
    "is_product",
    "json_digest",
    "kernel_name",
    "same_polynomial",
]

# Loaded on first use, so that an application which wants only a probe does not wait for them.
_MODULES = {
    "QueueFingerprint": "queue",
    "Sketch": "sketch",
    "StringFingerprint": "string",
    "ValueFingerprint": "string",
    "combine": "string",
    "find_bytes": "search",
    "find_run": "search",
    "fingerprint_value": "nested",
    "is_product": "identities",
    "json_digest": "canonical",
    "same_polynomial": "identities",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
