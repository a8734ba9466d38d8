"""Exit codes."""

from enum import IntEnum


class Exit(IntEnum):
    MATCH = 0
    MISMATCH = 1
    BAD_INPUT = 2
    INCONCLUSIVE = 3


def exit_code(status: str) -> Exit:
    """The code for a verdict. `pending` and `idle` prove nothing, so they are inconclusive."""
    return {"match": Exit.MATCH, "mismatch": Exit.MISMATCH}.get(status, Exit.INCONCLUSIVE)
