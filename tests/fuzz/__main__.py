"""Runs the fuzzer on each target in turn. `make fuzz` builds the kernel for it, and starts it."""

import argparse
import os
import random
import re
import resource
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from tests.fuzz import targets
from tests.fuzz.parts import DIVIDER

# Longer inputs are slow in the twins, and reach little more.
MAX_INPUT = 2048
# No input of that size may take this long, or ask for this much at once.
MAX_SECONDS, MAX_ALLOCATION_MB = 20, 512
# Bytes that a mutation may add. With none, fixed fields stay where they are.
_GROWTH = 0, 8, 64
_STATUS = re.compile(r"#\d+\s+\w+\s+cov: (\d+) ft: (\d+)")


def fuzz(name, seconds, flags):
    """It runs under the sanitizers, and libFuzzer ends the process."""
    del os.environ["LD_PRELOAD"]  # the symbolizer is no Python, and could not start with it
    import atheris

    # The C guides the search as well as its twins would, and they are slow enough untraced.
    from auditd import kernel
    from auditd.kernel.choice import runs_in_c

    twins = [f"auditd.kernel.{part}.{part}_py" for part in kernel.__all__]
    untraced = [*twins, "auditd.kernel.siphash", "auditd.kernel.json.trees"]
    with atheris.instrument_imports(include=["auditd"], exclude=untraced):
        target = targets.load(name)
    # A part that failed to compile would be replaced by its twin, and so agree with it.
    for part in kernel.__all__:
        if not runs_in_c(part):
            sys.exit(f"The C of auditd.kernel.{part} is not built, or is not selected.")
    words = ("".join(f"\\x{byte:02x}" for byte in word) for word in target.WORDS)
    Path(f"{name}.dict").write_text("".join(f'"{word}"\n' for word in words))

    def mutate(data, most, seed):
        """Mostly within one section, which leaves the others whole and in their places."""
        rng = random.Random(seed)
        parts = data.split(DIVIDER) if rng.random() < 0.9 else [data]
        at = rng.randrange(len(parts))
        parts[at] = atheris.Mutate(parts[at], len(parts[at]) + rng.choice(_GROWTH) or 1)
        return DIVIDER.join(parts)[:most]

    atheris.Setup([sys.argv[0], f"-dict={name}.dict", *flags], target.check, custom_mutator=mutate)
    # libFuzzer's own limit is by the clock, so a busy machine would try less. SIGUSR1 stops it.
    signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGUSR1))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    atheris.Fuzz()


def run(name, seconds, work):
    """Whether the target found nothing."""
    import atheris

    corpus, found, log = work / "corpus" / name, work / "found" / name, work / f"{name}.log"
    for folder in (corpus, found):
        folder.mkdir(parents=True, exist_ok=True)
    flags = [
        "-print_final_stats=1",
        "-len_control=20",  # short inputs first
        f"-max_len={MAX_INPUT}",
        f"-timeout={MAX_SECONDS}",
        f"-malloc_limit_mb={MAX_ALLOCATION_MB}",
        f"-artifact_prefix={found}/",
        str(corpus),
        str(targets.INPUTS / name),
    ]
    # A preloaded libFuzzer looks for the hook to `mutate` before Python could import it.
    mutator = find_spec("atheris.custom_mutator").origin
    environment = os.environ | {
        "LD_PRELOAD": f"{Path(atheris.path(), 'asan_with_fuzzer.so')}:{mutator}",
        # Python's own allocator would hide the ends of small objects, and it frees little at exit.
        "PYTHONMALLOC": "malloc",
        # Two frames say which of our functions made an object, and more slow every allocation.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=2:quarantine_size_mb=16",
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }
    code = f"from tests.fuzz.__main__ import fuzz; fuzz({name!r}, {seconds}, {flags!r})"
    before = _cpu_seconds()
    with log.open("wb") as output:
        status = subprocess.call(
            [sys.executable, "-c", code], env=environment, stdout=output, stderr=output
        )
    text = log.read_text(errors="replace")
    progress = list(_STATUS.finditer(text))
    if status or not progress:
        print(text[progress[-1].start() if progress else 0 :])
        print(f"{name}: FAILED. Its log is {log}, and any input is in {found}.")
        print(f"Mend the fault, and keep the input in tests/fuzz/inputs/{name}.", flush=True)
        return False
    edges, features = map(int, progress[-1].groups())
    inputs = int(re.findall(r"number_of_executed_units: (\d+)", text)[-1])
    print(
        f"{name}: nothing found in {inputs:,} inputs and {_cpu_seconds() - before:.0f} s of CPU; "
        f"{edges:,} edges, {features:,} features",
        flush=True,
    )
    return True


def _cpu_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main():
    parser = argparse.ArgumentParser(prog="make fuzz", description=__doc__)
    parser.add_argument("--seconds", type=int, required=True, help="of CPU, for each target")
    parser.add_argument("--work", type=Path, required=True, help="for logs and new inputs")
    parser.add_argument("names", nargs="*", metavar="TARGET")
    options = parser.parse_args()
    if unknown := set(options.names) - set(targets.NAMES):
        parser.error(f"{min(unknown)} is no target; pick from {', '.join(targets.NAMES)}")
    if options.seconds < 1:  # a timer of 0 never ends
        parser.error("the time must be a second or more")
    work = options.work.resolve()
    passed = [run(name, options.seconds, work) for name in options.names or targets.NAMES]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
