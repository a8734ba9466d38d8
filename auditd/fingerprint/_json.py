"""The JSON kernel in use."""

from typing import TYPE_CHECKING

from auditd.kernel import native

if TYPE_CHECKING or not native("auditd.fingerprint._json_c"):
    from auditd.fingerprint._json_py import MAX_BYTES, MAX_DEPTH, Reader
else:
    from auditd.fingerprint._json_c import MAX_BYTES, MAX_DEPTH, Reader

__all__ = ["MAX_BYTES", "MAX_DEPTH", "Reader"]
