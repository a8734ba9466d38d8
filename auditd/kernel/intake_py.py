"""A probe's `record` in plain Python: the specification of ``intake_c.c``."""

from typing import Any

from auditd.kernel.frames import Message
from auditd.text import MAX_ID

# What Python spends on a waiting message beside its bytes: bare, and with an id or a window.
BARE = 48
TAGGED = 200


class Intake:
    """Appends the common kinds of message to `_inbox`, and leaves the rest to a subclass."""

    _inbox: list[Any]
    _room: int  # bytes that may be appended before `_make_room` is called

    def record(
        self, message: Message, id: str | int | bytes | None = None, window: int | None = None
    ) -> None:
        """Count one message. `id` names it in findings; `window` labels it in a windowed flow."""
        if (
            type(message) is not bytes
            or not (id is None or (type(id) is str and len(id) <= MAX_ID))
            or not (window is None or (type(window) is int and -(2**63) <= window < 2**63))
        ):
            return self._enter(message, id, window, False)
        bare = id is None and window is None
        self._inbox.append(message if bare else (message, id, window, False))
        self._room = room = self._room - len(message) - (BARE if bare else TAGGED)
        if room < 0:
            self._make_room()

    def _enter(self, message: Message, id: object, window: object, retracted: bool) -> None:
        raise NotImplementedError

    def _make_room(self) -> None:
        raise NotImplementedError
