"""The HTTP server."""

from auditd.daemon.board import Board


class HttpServer:
    url: str

    def __init__(self, host: str, port: int, board: Board, setting: str) -> None:
        """Listen at once, on a thread of its own. Raises InputError that starts with `setting`."""
        self.url = "x"

    def close(self) -> None:
        """Returns within 0.2 s."""
