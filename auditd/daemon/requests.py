"""What a runner has been asked to do, and has yet to begin."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from auditd.config import Settings


class Reload(NamedTuple):
    settings: Settings
    # It is called afterwards, with False if the settings could not be used.
    then: Callable[[bool], None]


class Requests:
    """They can be made before there is a runner, as a cluster's flow takes time to load."""

    def __init__(self) -> None:
        self.pending_reload: Reload | None = None
        self.acknowledgements: dict[str | None, asyncio.Future[list[str]]] = {}
        self.stopping = False
        self.wake = asyncio.Event()

    def reload(self, settings: Settings, then: Callable[[bool], None] = lambda _: None) -> None:
        """Switch to these settings. This replaces an earlier reload that has yet to begin."""
        self.pending_reload = Reload(settings, then)
        self.wake.set()

    def acknowledge(self, flow: str | None) -> asyncio.Future[list[str]]:
        """Clear the record of one flow, or of all.

        The future gives their names once that is stored, or InputError if there is no such flow.
        Callers that ask for the same flow share a future, so none of them may cancel it.
        """
        self.wake.set()
        return self.acknowledgements.setdefault(flow, asyncio.Future())

    def stop(self) -> None:
        """Finish the job in hand, and begin no other."""
        self.stopping = True
        self.wake.set()
