"""A probe's `record` in plain Python: the specification of ``intake_c.c``."""

import os
from collections.abc import Callable
from typing import Any, SupportsFloat

from auditd.kernel.frames import Message
from auditd.kernel.native import get_ident
from auditd.kernel.ring.entries import RECORDED
from auditd.text import MAX_ID

# What Python spends on a waiting message beside its bytes: bare, and with an id or a window.
BARE = 48
TAGGED = 200


class Intake:
    """Takes the common kinds of message in, and leaves the rest to a subclass.

    They go to `_append` if that is set, and to `_enter` if it refuses. Otherwise they go to
    `_inbox`.
    """

    _inbox: list[Any]
    _room: int  # bytes that may be appended before `_make_room` is called
    _append: Callable[[bytes, str | None, int | None], bool] | None = None
    _caller: tuple[int, int] | None = None

    def record(
        self,
        message: Message,
        id: str | int | bytes | None = None,
        window: SupportsFloat | None = None,
    ) -> None:
        """Count one message. `id` names it in findings; `window` labels it in a windowed flow."""
        if (caller := (os.getpid(), get_ident())) != self._caller:
            self._caller = caller
            self._note_caller()
        if (
            type(message) is not bytes
            or not (id is None or (type(id) is str and len(id) <= MAX_ID))
            or not (window is None or (type(window) is int and -(2**63) <= window < 2**63))
        ):
            return self._enter(message, id, window, RECORDED)
        if self._append is not None:
            if not self._append(message, id, window):
                self._enter(message, id, window, RECORDED)
            return
        bare = id is None and window is None
        self._inbox.append(message if bare else (message, id, window, RECORDED))
        self._room = room = self._room - len(message) - (BARE if bare else TAGGED)
        if room < 0:
            self._make_room()

    def _note_caller(self) -> None:
        """It is another thread or process than last time."""
        raise NotImplementedError

    def _enter(self, message: Message, id: object, window: object, counts: int) -> None:
        raise NotImplementedError

    def _make_room(self) -> None:
        raise NotImplementedError
