"""The spool's folder, as its one forwarder sees it."""

import contextlib
import os

from auditd.errors import InputError
from auditd.probe.spool import files
from auditd.protocol import spool

# A file that was being made is given this long before it is taken for left behind.
_ABANDONED = 2.0
# Names that are looked at. A ring has two.
MAX_NAMES = 100_000


class Trouble(Exception):
    """Writers may be unable to make rings. Its text says why."""


class Folder:
    def __init__(self, path: str, held: int | None = None) -> None:
        """`held` is the folder itself, open and locked. Such a folder is never made again."""
        self.path, self._fd, self._makes = path, held, held is None
        self._names: list[str] = []
        self._stems: set[str] = set()
        self._leftovers: dict[str, float] = {}

    def claim(self) -> None:
        """Raises InputError if another forwarder has it. `scan` tells of other trouble."""
        with contextlib.suppress(OSError):
            if not self._take():
                raise InputError(f"{self.path}: is being read by another daemon or agent")

    def _take(self) -> bool:
        self.close()
        os.makedirs(self.path, 0o770, exist_ok=True)
        fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        if not files.lock(fd):
            os.close(fd)
            return False
        self._fd = fd
        return True

    def scan(self, now: float) -> set[str]:
        """The stems of the rings, also of those that have left only evidence. Raises Trouble."""
        try:
            if self._fd is None:
                if not self._take():
                    raise Trouble("is being read by another daemon or agent")
            elif not os.path.samestat(os.stat(self.path), os.fstat(self._fd)):
                raise FileNotFoundError
            names = os.listdir(self.path)[:MAX_NAMES]
        except FileNotFoundError:
            if self._makes:
                self.close()
            raise Trouble("is missing") from None
        except OSError as error:
            raise Trouble(f"cannot be used: {error.strerror}") from None
        if names != self._names:
            self._sort(names, now)
        for name in [name for name, seen in self._leftovers.items() if now - seen > _ABANDONED]:
            self._leftovers[name] = now
            self._remove_unlocked(name)
        return self._stems

    def unwritable(self) -> str | None:
        """Why a writer could make no ring, if so. A private spool's writer then leaves no sign."""
        if not os.access(self.path, os.W_OK | os.X_OK):
            return "cannot be written"
        with contextlib.suppress(OSError):
            system = os.statvfs(self.path)
            if (system.f_files and not system.f_favail) or (
                not self._makes and files.crowded(self.path)
            ):
                return "is full"
        return None

    def _sort(self, names: list[str], now: float) -> None:
        self._names = names
        self._stems = {name.removesuffix(spool.RING) for name in names if name.endswith(spool.RING)}
        # An evidence file knows whether its ring had been read to the end, so it is read like one.
        for name in names:
            stem = name.removesuffix(spool.EVIDENCE)
            if stem != name and stem not in self._stems and _names_a_point(stem):
                self._stems.add(stem)
        leftovers = {}
        for name in names:
            stem = name.removesuffix(spool.NEW).removesuffix(spool.EVIDENCE)
            if stem != name and stem not in self._stems and spool.parse_stem(stem):
                leftovers[name] = self._leftovers.get(name, now)
        self._leftovers = leftovers

    def _remove_unlocked(self, name: str) -> None:
        with contextlib.suppress(OSError):
            path = os.path.join(self.path, name)
            fd = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                if not files.locked(fd):
                    os.unlink(path)
            finally:
                os.close(fd)

    def remove(self, stem: str) -> None:
        """The ring goes first, or a successor would read it again."""
        with contextlib.suppress(OSError):
            for suffix in (spool.RING, spool.EVIDENCE, spool.EVIDENCE + spool.NEW):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(os.path.join(self.path, stem + suffix))

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
        self._fd = None


def _names_a_point(stem: str) -> bool:
    parts = spool.parse_stem(stem)
    return parts is not None and parts[0] is not None
