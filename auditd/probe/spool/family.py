"""The private spool of an application that has asked for none, and the agent that it starts for it.

A forked child may end by `os._exit` or a signal, and may outlive its parent. An interpreter that
shuts down has stopped its threads. So these write a ring, and a process of its own forwards it.

The agent holds the folder's lock, and whoever finds that free starts one. It ends by removing the
folder, which fails if a writer has just made a ring there.
"""

import contextlib
import fcntl
import os
import posix
import stat
import sys
import time
from collections.abc import Sequence

import msgspec

from auditd.probe.spool import files
from auditd.probe.spool.children import Children, folder_name, shared_memory
from auditd.protocol import spool
from auditd.protocol.keyfile import Credentials
from auditd.protocol.spool import Place

LIFELINE = "lifeline"
# It takes the folder's lock itself, so that the lock never stands for an agent whose starter was
# killed first. Then it forks, to be no child of the application, whose own waits might meet it.
_START = """# bus-auditd agent
import fcntl, os, time
for tries in range(5):  # another starter may be testing the lock
    try:
        fcntl.flock(3, fcntl.LOCK_EX | fcntl.LOCK_NB)
        break
    except OSError:
        time.sleep(0.002) if tries < 4 else os._exit(0)
if os.fork():
    os._exit(0)
os.setsid()
os.closerange(4, 2**31 - 1)
from auditd.forwarder.detached import main
main()
"""
# This many agents in this many seconds have not worked.
_MAX_STARTS, _STARTS_SECONDS = 3, 10.0


def _interpreter() -> str | None:
    """Under uWSGI or in a frozen program, `sys.executable` is the application itself."""
    name = "python{}.{}".format(*sys.version_info)
    for path in (sys.executable, os.path.join(sys.exec_prefix, "bin", name)):
        if os.path.basename(path or "").startswith(("python", "pypy")) and os.access(path, os.X_OK):
            return None if hasattr(sys, "frozen") else path
    return None


class Family:
    """The processes of one user and one session that report to the same daemons."""

    def __init__(
        self, endpoints: str | Sequence[str], credentials: Credentials, place: Place
    ) -> None:
        self.endpoints = (endpoints,) if isinstance(endpoints, str) else tuple(endpoints)
        self.credentials = credentials
        try:
            network = os.stat("/proc/self/ns/net").st_ino
        except OSError:
            network = 0
        self._purpose = f"spool {' '.join(sorted(self.endpoints))} {network}"
        self.children = Children(self._secret, spool.stem(place, bytes(16))[:-32], self._serve)
        # A process of root's that starts agents for children that no longer may.
        self.guardian: int | None = None
        self._starts: list[float] = []
        self._root = shared_memory()

    @property
    def folder(self) -> str:
        return self._folder_of(os.geteuid())

    def _folder_of(self, user: int) -> str:
        return f"{self._root}/{folder_name(user, self._secret(user))}"

    def _secret(self, user: int) -> str:
        """Without the key nobody can guess a folder's name, and so get there first."""
        return self.credentials.key.secret(f"{self._purpose} {user}")[:8].hex()

    def obstacle(self) -> str | None:
        """Why this process can have no private spool, if so."""
        if sys.platform != "linux":
            return "the system is not Linux"
        if _interpreter() is None and not self._guarded():
            return "no Python can be started"
        return f"{self._root} is nearly full" if files.crowded(self._root) else None

    def _guarded(self) -> bool:
        return self.guardian not in (None, os.getpid()) and os.path.exists(f"/proc/{self.guardian}")

    @property
    def agents_fail(self) -> bool:
        starts = self._starts
        return len(starts) == _MAX_STARTS and time.monotonic() - starts[0] < _STARTS_SECONDS

    def _serve(self, folder: str) -> None:
        self.ensure_agent(folder, os.getpid())

    def vacant(self, folder: str) -> int | None:
        """The folder, made and open, if no agent has it. Call it under `files.no_forks`."""
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder, 0o700)
        fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        found = os.fstat(fd)
        ours = found.st_uid == os.geteuid() or folder == self._folder_of(found.st_uid)
        ours &= not found.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
        if ours and not files.locked(fd):
            fcntl.flock(fd, fcntl.LOCK_UN)
            return fd
        os.close(fd)
        if not ours:
            raise PermissionError(f"{folder} is not private")
        return None

    def start_for_command(self, pid: int) -> tuple[str, str]:
        """Start an agent for a command, with this process id if that is known. Raises OSError.

        Returns its folder and its lifeline: a file that the command's processes hold a lock on.
        """
        folder = f"{self.folder}x{os.urandom(4).hex()}"
        os.mkdir(folder, 0o700)
        os.close(os.open(lifeline := f"{folder}/{LIFELINE}", os.O_CREAT | os.O_RDONLY, 0o600))
        try:
            self.ensure_agent(folder, pid, speaks=True)
        except OSError:
            os.unlink(lifeline)
            os.rmdir(folder)
            raise
        return folder, lifeline

    def ensure_agent(self, folder: str, parent: int, *, speaks: bool = False) -> None:
        """Raises OSError. The agent waits a while for more rings as long as `parent` lives.

        One that `speaks` tells of problems on this process's standard error.
        """
        with files.no_forks, contextlib.ExitStack() as closing:
            if self.agents_fail or (held := self.vacant(folder)) is None:
                return
            closing.callback(posix.close, held)
            if _interpreter() is None and self._guarded():
                return
            self._starts = [*self._starts, time.monotonic()][-_MAX_STARTS:]
            pid = self._spawn(folder, held, parent, speaks, closing)
        with contextlib.suppress(ChildProcessError):  # the application has been quicker
            posix.waitpid(pid, 0)

    def _spawn(
        self, folder: str, held: int, parent: int, speaks: bool, closing: contextlib.ExitStack
    ) -> int:
        key, *curve = self.credentials
        orders = folder, self.endpoints, parent, f"{key.p:x}", f"{key.r:x}", *curve
        pipe = os.pipe()
        for fd in pipe:
            closing.callback(posix.close, fd)
        os.write(pipe[1], msgspec.msgpack.encode(orders))
        actions: list[tuple[object, ...]] = []
        for fd, number in ((pipe[0], 0), (held, 3)):  # from above any that they are to replace
            closing.callback(posix.close, fd := fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, 4))
            actions.append((os.POSIX_SPAWN_DUP2, fd, number))
        silent = [1] if speaks and sys.stderr else [1, 2]
        actions += [(os.POSIX_SPAWN_OPEN, number, os.devnull, os.O_WRONLY, 0) for number in silent]
        if (python := _interpreter()) is None:
            raise OSError("no Python can be started")
        # The path is given whole, so that no start-up hook of the application's runs in it.
        words = [python, "-S", "-c", _START]
        environment = {**os.environ, "PYTHONPATH": _PATH}
        environment.pop("BUS_AUDITD_RINGS", None)  # under `exec`, its own sockets are no traffic
        # gevent's own version would watch the child.
        return posix.posix_spawn(python, words, environment, file_actions=actions, setsigmask=())


def _search_path() -> str:
    """As it is now: the working folder may change, and the interpreter's end clears it."""
    packages = [sys.modules[name].__path__[0] for name in ("auditd", "msgspec")]
    with contextlib.suppress(OSError):
        folders = [*filter(None, sys.path), *map(os.path.dirname, packages)]
        return os.pathsep.join(dict.fromkeys(map(os.path.abspath, folders)))
    return ""


_PATH = _search_path()
