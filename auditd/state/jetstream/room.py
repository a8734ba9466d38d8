"""How large the streams may be, within the limits of the NATS account.

Most accounts have room to spare. Only the findings then have a size, and NATS reserves it for them.
An account with `max_bytes_required` wants a size for each stream. The log then starts small, and
its size is doubled whenever it is nearly full.
"""

from typing import NamedTuple, Self

from nats.js import api

from auditd.state.interface import MAX_FINDING_BYTES

# NATS's word for a size that has no limit.
UNLIMITED = -1
# Enough for dozens of flows with little in flight, and little to take from a shared account.
_FIRST_LOG_BYTES = 64 << 20
# The table of leases is one message, of at most 1 MiB by default. NATS holds two during a change.
_LEASES_BYTES = 4 << 20


class Room(NamedTuple):
    """The `max_bytes` with which to make each stream."""

    log: int
    findings: int
    leases: int
    # The most that the log may grow to.
    largest_log: int

    @classmethod
    def within(cls, account: api.AccountInfo, replicas: int) -> Self:
        tier = (account.tiers or {}).get(f"R{replicas}")
        limits = tier.limits if tier else account.limits
        # A tier's limit is for one copy of the data, and a plain limit is for all copies together.
        whole = _or_endless(limits.max_storage) // (1 if tier else replicas)
        each = _or_endless(limits.storage_max_stream_bytes)
        # Nothing can be audited without the log, so most of a small account is left for that.
        findings = min(MAX_FINDING_BYTES, each, whole // 4)
        leases = min(_LEASES_BYTES, each, whole // 16)
        largest_log = min(each, whole - findings - leases)
        if not limits.max_bytes_required:
            return cls(UNLIMITED, findings, UNLIMITED, largest_log)
        return cls(min(_FIRST_LOG_BYTES, largest_log), findings, leases, largest_log)


def _or_endless(limit: int) -> int:
    return limit if limit > 0 else 1 << 62
