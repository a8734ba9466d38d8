"""A file, a pipe or a part of a file, read as runs of whole lines."""

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import BinaryIO, Literal, NamedTuple, TypeAlias

from auditd.errors import InputError
from auditd.files.decoding import BLOCK_BYTES, HEAD_BYTES, decode, is_plain
from auditd.kernel import lines

Format: TypeAlias = Literal["lines", "jsonl", "raw"]
FORMATS: tuple[Format, ...] = ("lines", "jsonl", "raw")
STDIN = "-"
# A record is held whole, so this bounds the memory that a file with no line feeds can take.
MAX_RECORD_BYTES = 64 * 1024 * 1024

# Told how many more bytes of a file have been read.
Advance: TypeAlias = Callable[[int], None]


def unwatched(size: int) -> None:
    """The `Advance` of a read that shows no progress."""


class Source(NamedTuple):
    path: str
    format: Format = "lines"
    encoding: str | None = None
    # A part, made by `divide`, is these bytes of a file that needs no decoding.
    part: range | None = None

    @property
    def name(self) -> str:
        return "standard input" if self.path == STDIN else self.path

    @property
    def exact(self) -> bool:
        return self.format == "raw"

    def size(self) -> int | None:
        """Bytes to read, or None for a pipe, which can be read only once."""
        if self.part is not None:
            return len(self.part)
        with self._errors():
            status = os.fstat(0) if self.path == STDIN else os.stat(self.path)
            if stat.S_ISDIR(status.st_mode):
                raise InputError("is a folder, not a file")
        return status.st_size if stat.S_ISREG(status.st_mode) else None

    def divide(self, part_bytes: int) -> list["Source"]:
        """Parts of about this size that end with a line. A file that needs decoding stays whole."""
        size = self.size()
        if size is None:
            raise InputError(f"{self.name}: is not a regular file")
        with self._open() as file:
            if not is_plain(file.read(HEAD_BYTES), self.exact, self.encoding):
                return [self]
            cuts = [0]
            while cuts[-1] + part_bytes < size:
                file.seek(cuts[-1] + part_bytes)
                file.readline(MAX_RECORD_BYTES + 1)  # a longer line fails when its part is read
                cuts.append(file.tell())
        return [self._replace(part=range(*ends)) for ends in pairwise([*cuts, size])]

    def read(self, advance: Advance = unwatched) -> Iterator[tuple[int, bytes]]:
        """Runs of whole lines, each with the number of this source's lines before it."""
        with self._open() as file:
            blocks = _blocks(file, self.part, advance)
            if self.part is None:
                blocks = decode(blocks, self.exact, self.encoding)
            before, unfinished = 0, bytearray()
            for block in blocks:
                cut = block.rfind(b"\n") + 1
                if len(unfinished) + (block.find(b"\n") if cut else len(block)) > MAX_RECORD_BYTES:
                    raise InputError(
                        f"line {self.line_number(before)} is over {MAX_RECORD_BYTES >> 20} MiB, "
                        "the limit for one record"
                    )
                if cut:
                    text = b"".join([unfinished, memoryview(block)[:cut]])
                    unfinished.clear()
                    yield before, text
                    before += lines.newlines(text)
                unfinished += block[cut:]
            yield before, bytes(unfinished)

    def line_number(self, index: int) -> int:
        """The file's number for a line of this source. A part must read all that is before it."""
        if self.part is not None:
            with self._open() as file:
                index += sum(map(lines.newlines, _blocks(file, range(self.part.start), unwatched)))
        return index + 1

    @contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        redirected = self.path == STDIN and self.size() is not None
        with self._errors():
            if self.path != STDIN:
                with open(self.path, "rb") as file:
                    yield file
                return
            start = sys.stdin.buffer.tell() if redirected else 0
            try:
                yield sys.stdin.buffer
            finally:
                if redirected:  # for the next reading
                    sys.stdin.buffer.seek(start)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.name}: cannot be read: {error.strerror}") from None
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None


def _blocks(file: BinaryIO, part: range | None, advance: Advance) -> Iterator[bytes]:
    remaining = sys.maxsize if part is None else len(part)
    if part is not None:
        file.seek(part.start)
    while block := file.read(min(BLOCK_BYTES, remaining)):
        remaining -= len(block)
        advance(len(block))
        yield block
