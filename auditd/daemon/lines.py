"""Log lines as dictionaries, which the log, the store, the board and `findings` share."""

from typing import Any

Line = dict[str, Any]


def listing(finding: Line, messages: list[Line]) -> Line:
    """A finding that lists these messages, and counts the rest as omitted."""
    listed = sum(message["copies"] for message in messages)
    return finding | {"omitted": finding["count"] - listed, "messages": messages}


def shortened(finding: Line, most: int) -> Line:
    return listing(finding, finding["messages"][:most])
