"""The lines kernel in use."""

from typing import TYPE_CHECKING

from auditd.kernel import native

if TYPE_CHECKING or not native("auditd.files._lines_c"):
    from auditd.files._lines_py import digest, horner, newlines, records
else:
    from auditd.files._lines_c import digest, horner, newlines, records

__all__ = ["digest", "horner", "newlines", "records"]
