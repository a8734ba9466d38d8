"""``compare`` as a whole command: its time against sorting, and its peak memory."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row, best_of, duration

_COMPARE = [sys.executable, "-m", "auditd", "compare", "a", "b"]
_SORT = "export LC_ALL=C; sort a -o a.sorted && sort b -o b.sorted && cmp a.sorted b.sorted"
# A child's peak starts at its parent's, so a small process must stand between it and this one.
_PEAK = """
import resource, subprocess, sys
code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(code, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _write(path: Path, lines: int, stride: int) -> None:
    """The same lines for any stride, each stride in its own order."""
    while math.gcd(stride, lines) != 1:
        stride += 1
    with path.open("w") as file:
        for place in range(lines):
            n = place * stride % lines
            request = n * 0x9E3779B97F4A7C15 % 2**64
            file.write(f"{request:016x} INFO order={n} customer={n % 9973} status=shipped\n")


def _prepare(folder: Path, lines: int) -> None:
    _write(folder / "a", lines, 1)
    _write(folder / "b", lines, round(lines * 0.618))


def _memory(folder: Path, work: str, expected_code: int) -> Row:
    output = subprocess.check_output([sys.executable, "-c", _PEAK, *_COMPARE], cwd=folder)
    code, peak = map(int, output.split())
    if code != expected_code:
        raise RuntimeError(f"compare exited with {code}, not {expected_code}")
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Row(f"peak memory, {work}", f"{megabytes:.0f} MB", "100 MB", megabytes / 100, at_most=1)


def run(scale: float = 1.0) -> Iterator[Row]:
    lines = max(1, round(2_000_000 * scale))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _prepare(folder, lines)
        ours, sorting = best_of(
            3,
            lambda: subprocess.run(_COMPARE, cwd=folder, check=True, capture_output=True),
            lambda: subprocess.run(_SORT, cwd=folder, check=True, shell=True),
        )
        yield Row(
            f"compare {lines:,} equal lines",
            duration(ours),
            f"{duration(sorting)} for sort and cmp",
            ratio=sorting / ours,
            at_least=3,
        )
        yield _memory(folder, f"{lines:,} equal lines", 0)
        _prepare(folder, 10 * lines)
        yield _memory(folder, f"{10 * lines:,} equal lines", 0)
        extra = max(1, lines // 20)
        with (folder / "b").open("a") as file:
            file.writelines(f"extra {n}\n" for n in range(extra))
        yield _memory(folder, f"{10 * lines:,} lines and {extra:,} differences", 1)
