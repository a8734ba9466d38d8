"""What an agent remembers of its spool from one run to the next.

Say that the agent is stopped, some jobs run, and the folder is then deleted. The next agent finds
an empty folder, and would report nothing. So each agent keeps a small file outside the spool, with
the spool's identity and the points that have had rings there. The file's date says how far the
daemon had been told of all rings. If the identity has changed, those points were blind since then.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import msgspec

from auditd.forwarder.forwarder import Forwarder, Problem
from auditd.protocol.spool import SPOOL_GONE, Place, boot_id

_FORMAT = 1
# Points that are remembered. The one that has had no ring for the longest makes room.
_MAX_PLACES = 1_000
# Seconds between looks at the folder, and between updates of the file's date.
_PERIOD = 1.0
_ATTRIBUTE = "user.bus-auditd.spool"


class _Kept(msgspec.Struct):
    format: int
    identity: str
    places: list[Place]


class Memory:
    def __init__(self, forwarder: Forwarder, unix: float) -> None:
        self._forwarder, self._due = forwarder, 0.0
        name = hashlib.sha256(os.fsencode(forwarder.folder.path)).hexdigest()[:16]
        self._path = _state_folder() / f"agent-{name}.json"
        self._places: dict[Place, None] = {}  # a set, with the most recent last
        self._identity, self._told_until = "", unix
        self._saved: tuple[str, set[Place]] | None = None
        with contextlib.suppress(OSError, msgspec.DecodeError):
            kept = msgspec.json.decode(self._path.read_bytes(), type=_Kept)
            self._identity, self._places = kept.identity, dict.fromkeys(kept.places)
            self._told_until = min(unix, self._path.stat().st_mtime)

    def follow(self, now: float, unix: float) -> Problem | None:
        """Call it before the forwarder's first tick, and after each."""
        forwarder = self._forwarder
        is_new = any(ring.place not in self._places for ring in forwarder.rings.values())
        if now < self._due and not is_new:
            return None
        self._due = now + _PERIOD
        for ring in forwarder.rings.values():
            self._places.pop(ring.place, None)
            self._places[ring.place] = None
        self._places = dict.fromkeys(list(self._places)[-_MAX_PLACES:])

        # A folder that is missing has no identity, and the forwarder reports that itself.
        identity = _identify(forwarder.folder.path) or self._identity
        if self._identity not in ("", identity):
            for place in self._places:
                forwarder.report_gap(place, SPOOL_GONE, now - max(0.0, unix - self._told_until))
        self._identity = identity
        if forwarder.has_unreported_gap:
            return None  # the file stays as it is, so that the next agent finds the gap too
        if forwarder.has_met_all:
            self._told_until = unix - _PERIOD
        try:
            self._save()
        except OSError as error:
            unnoticed = "so a spool that is deleted while the agent is stopped goes unnoticed"
            reason = f"{self._path} cannot be written ({error.strerror}), {unnoticed}"
            return Problem(reason, event="settings_warning")
        return None

    def _save(self) -> None:
        """Raises OSError only once for each change."""
        if (news := (self._identity, set(self._places))) != self._saved:
            self._saved = news
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with open(draft := self._path.with_suffix(".new"), "wb") as file:
                file.write(msgspec.json.encode(_Kept(_FORMAT, self._identity, list(self._places))))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        with contextlib.suppress(OSError):
            os.utime(self._path, (self._told_until, self._told_until))


def _identify(folder: str) -> str:
    """A random attribute of the folder. It is no file, as an agent leaves its spool empty."""
    with contextlib.suppress(OSError):
        os.setxattr(folder, _ATTRIBUTE, os.urandom(8), os.XATTR_CREATE)
    with contextlib.suppress(OSError):
        return os.getxattr(folder, _ATTRIBUTE).hex()
    # A tmpfs has no attributes before Linux 6.6, but it uses no inode's number twice in one boot.
    with contextlib.suppress(OSError):
        return f"{boot_id().hex()}-{os.stat(folder).st_ino}"
    return ""


def _state_folder() -> Path:
    """The one that systemd gives to a service, or else the user's own."""
    if of_service := os.environ.get("STATE_DIRECTORY"):
        return Path(of_service.partition(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(home, "bus-auditd")
