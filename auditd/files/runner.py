"""Where the reading of sources happens."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

from auditd.files.source import Advance, Source, unwatched

T = TypeVar("T")
# Told that a stage begins, with its bytes if they are known.
Progress: TypeAlias = Callable[[str, int | None], Advance]


class Runner:
    """Reads sources in this process, one after another."""

    local = True

    def __init__(self, progress: Progress | None = None) -> None:
        self._progress = progress

    def begin(self, stage: str, sources: Sequence[Source]) -> Advance:
        sizes = [source.size() for source in sources]
        total = None if None in sizes else sum(filter(None, sizes))
        return self._progress(stage, total) if self._progress else unwatched

    def map(
        self, stage: str, work: Callable[[Source, Advance], T], sources: Sequence[Source]
    ) -> Iterator[T]:
        """The work's result for each source, in order."""
        advance = self.begin(stage, sources)
        return (work(source, advance) for source in sources)
