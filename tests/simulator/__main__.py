"""Runs many seeds of the simulator, or shows one. See `python -m tests.simulator --help`."""

import argparse
import gc
import itertools
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulator.areas import AREAS, draw
from tests.simulator.faults import FAULTS
from tests.simulator.oracle import Violation
from tests.simulator.world import first_violation, simulate

# A random start is drawn from so many seeds that two runs are unlikely to share any.
_STARTS = 10**10


def prepare_process():
    """A world is freed as a whole when its run ends, so `run` collects garbage only then."""
    gc.freeze()
    gc.disable()


def run(seed):
    """A failure's text, or what the seed adds to the totals."""
    gc.collect(0)
    began = time.process_time()
    try:
        oracle = simulate(seed).oracle
    except Violation as violation:
        return str(violation)
    seconds = time.process_time() - began
    return Counter(messages=oracle.messages, unverified=oracle.unverified, seconds=seconds)


def seeds_to_find(name, seeds):
    with FAULTS[name]:
        return first_violation(seeds)


def parse_options():
    parser = argparse.ArgumentParser(description="Simulate audits, and check every report.")
    parser.add_argument("listed", type=int, nargs="*", metavar="SEED", help="run just these")
    parser.add_argument("--seeds", type=int, default=20_000, help="how many to run")
    parser.add_argument("--from", type=int, dest="first", help="the first seed; random by default")
    parser.add_argument("--show", action="store_true", help="print the first seed's timeline")
    for name, area in AREAS.items():
        parser.add_argument(f"--{name}", action="store_true", help=f"only seeds with {area.words}")
    parser.add_argument(
        "--faults", nargs="?", const="", metavar="WORD", help="put known faults into the auditor"
    )
    parser.add_argument("--jobs", type=int, help="how many processes")
    return parser.parse_args()


def choose_seeds(options):
    if options.listed:
        return options.listed
    first = random.randrange(_STARTS) if options.first is None else options.first
    print(f"starting from seed {first}", flush=True)
    seeds = itertools.count(first)
    if areas := {area for area in AREAS if getattr(options, area.replace("-", "_"))}:
        seeds = (seed for seed in seeds if areas & draw(seed).areas)
    return list(itertools.islice(seeds, 1 if options.show else options.seeds))


def show(seed):
    try:
        print(simulate(seed).timeline())
    except Violation as violation:
        if violation.__cause__ is not None:
            raise  # something crashed, and the traceback says where
        print(violation)
        return 1
    return 0


def find_faults(word, seeds, jobs):
    names = [name for name in FAULTS if word in name]
    with ProcessPoolExecutor(jobs) as pool:
        found = list(pool.map(seeds_to_find, names, [seeds] * len(names)))
    for name, violation in zip(names, found, strict=True):
        print(f"{name}: {'NOT FOUND' if violation is None else violation}")
    return int(None in found)


def check(seeds, jobs):
    totals, failed = Counter(), []
    with ProcessPoolExecutor(jobs, initializer=prepare_process) as pool:
        for seed, result in zip(seeds, pool.map(run, seeds, chunksize=20), strict=True):
            if isinstance(result, str):
                print(result.partition("\n")[0], flush=True)
                failed.append(seed)
            else:
                totals += result
    messages, unverified = totals["messages"], totals["unverified"]
    each = totals["seconds"] / max(1, len(seeds) - len(failed))
    print(f"{len(seeds):,} seeds, {len(failed)} failed, {each:.3f} s of CPU each")
    share = unverified / (messages or 1)
    print(f"{unverified:,} of {messages:,} messages were left unverified: {share:.2%}")
    if failed:
        print("failed:", *failed)
        print(f"for a timeline: python -m tests.simulator {failed[0]} --show")
    return int(bool(failed))


def main():
    options = parse_options()
    seeds = choose_seeds(options)
    if options.show:
        return show(seeds[0])
    if options.faults is not None:
        return find_faults(options.faults, seeds, options.jobs)
    return check(seeds, options.jobs)


if __name__ == "__main__":
    sys.exit(main())
