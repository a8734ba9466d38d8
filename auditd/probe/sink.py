"""What wrapped sockets record into. With a spool, a send is entered before it is made."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from auditd.kernel.ring.entries import CANCEL, CONFIRM, DOUBT, SENDING, UNCONFIRMED, WAITING, Raw

if TYPE_CHECKING:
    from auditd.kernel import ring as kernel
    from auditd.probe.probe import Probe


class ProbeSink:
    def __init__(self, probe: "Probe", warn: Callable[[str], None]) -> None:
        self.entering = True
        self.ring: kernel.Writer | None = None
        self.record: Callable[..., None] = probe.record
        self.warn, self._probe = warn, probe

    def begin(self, message: Raw, id: str | None, window: int | None, waiting: bool) -> object:
        return self._probe._begin_send(WAITING if waiting else SENDING, message, id, window)

    def confirm(self, ticket: Any) -> None:
        _end(ticket, CONFIRM)

    def cancel(self, ticket: Any) -> None:
        _end(ticket, CANCEL)

    def doubt(self, ticket: Any) -> None:
        _end(ticket, DOUBT)

    def record_unconfirmed(self, message: Raw, id: str | None, window: int | None) -> None:
        self._probe._enter(message, id, window, UNCONFIRMED)


def _end(ticket: list[Any], outcome: int) -> None:
    if ticket:
        writer, serial, position = ticket
        if writer.serial == serial:  # or else its ring is gone, which is a gap
            writer.ring.end_send(outcome, position)
        ticket.clear()
