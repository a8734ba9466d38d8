"""The table kernel in use."""

from typing import TYPE_CHECKING

from auditd.kernel import native
from auditd.ledger._table_py import ITEM, RAW, RETRACTION, SOFT, TIMED, Copy

if TYPE_CHECKING or not native("auditd.ledger._table_c"):
    from auditd.ledger._table_py import Table
else:
    from auditd.ledger._table_c import Table

__all__ = ["ITEM", "RAW", "RETRACTION", "SOFT", "TIMED", "Copy", "Table"]
