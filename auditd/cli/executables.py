"""Finds out how Linux would start a command: which file runs, with what loader and rights."""

import contextlib
import os
import shutil
import stat
import struct
from pathlib import Path

# Linux reads this much of a script's first line, and follows this many scripts to an interpreter.
_FIRST_LINE, _MAX_SCRIPTS = 256, 4
_PT_INTERP = 3
_PATH_MAX = 4096
# By an ELF file's class, which is 1 for 32 bits and 2 for 64. The first layout picks the offset,
# size and count of its program headers. The second picks the type, offset and size from one.
_LAYOUTS = {1: ("28xI10xHH", "II8xI"), 2: ("32xQ14xHH", "I4xQ16xQ")}


def program_of(command: str) -> str | None:
    """The file that runs for a command, if there is one. For a script, it is the interpreter."""
    path = shutil.which(command)
    for _ in range(_MAX_SCRIPTS):
        if path is None or not os.path.isfile(path):
            return None
        match _interpreter_words(path):
            case []:
                return path
            case [first, *rest] if os.path.basename(first) == "env":
                names = (word for word in rest if word[0] != "-" and "=" not in word)
                path = shutil.which(next(names, first))
            case [first, *_]:
                path = first
    return None


def _interpreter_words(path: str) -> list[str]:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        if (line := file.readline(_FIRST_LINE)).startswith(b"#!"):
            return os.fsdecode(line[2:].partition(b"\0")[0]).split()
    return []


def loader_of(program: str) -> str | None:
    """The dynamic loader that a program names, or "" if it is linked statically.

    It is None for a file that cannot be read as an ELF program.
    """
    with (
        contextlib.suppress(OSError, LookupError, ValueError, OverflowError, struct.error),
        open(program, "rb") as file,
    ):
        header = file.read(64)
        if not header.startswith(b"\x7fELF"):
            return None
        order = "<" if header[5] == 1 else ">"
        file_layout, segment_layout = (struct.Struct(order + it) for it in _LAYOUTS[header[4]])
        table, entry_size, count = file_layout.unpack_from(header)
        for index in range(count):
            file.seek(table + index * entry_size)
            kind, offset, size = segment_layout.unpack(file.read(segment_layout.size))
            if kind == _PT_INTERP:
                file.seek(offset)
                return os.fsdecode(file.read(min(size, _PATH_MAX)).partition(b"\0")[0])
        return "" if count else None
    return None


def is_loader(path: str) -> bool:
    """Whether it is named as loaders are, like ld-linux-x86-64.so.2 or ld-musl-x86_64.so.1."""
    name = os.path.basename(path)
    return name.startswith("ld") and ".so" in name


def privilege_of(program: str) -> str | None:
    """What gives a program rights that this process lacks, in words that follow "it"."""
    with contextlib.suppress(OSError):
        # Under either of these, Linux grants nothing. systemd can set both.
        no_new_privileges = b"NoNewPrivs:\t1" in Path("/proc/self/status").read_bytes()
        if no_new_privileges or os.statvfs(program).f_flag & os.ST_NOSUID:
            return None
        file = os.stat(program)
        if file.st_mode & stat.S_ISUID and file.st_uid != os.getuid():
            return "is setuid"
        setgid = stat.S_ISGID | stat.S_IXGRP
        if file.st_mode & setgid == setgid and file.st_gid != os.getgid():
            return "is setgid"
        # These two words of the attribute hold the capabilities that the program is permitted.
        capabilities = os.getxattr(program, "security.capability")
        if os.getuid() != 0 and any(capabilities[4:8] + capabilities[12:16]):
            return "has file capabilities"
    return None
