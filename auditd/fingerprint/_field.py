"""The field kernel in use."""

from typing import TYPE_CHECKING

from auditd.fingerprint._field_py import Frame, Message
from auditd.kernel import native

if TYPE_CHECKING or not native("auditd.fingerprint._field_c"):
    from auditd.fingerprint._field_py import Field, Product
else:
    from auditd.fingerprint._field_c import Field, Product

__all__ = ["Field", "Frame", "Message", "Product"]
