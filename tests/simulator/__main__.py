"""python -m tests.simulator [--seeds N] [--from SEED] [--show] [--faults]"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulator.faults import FAULTS
from tests.simulator.oracle import Violation
from tests.simulator.world import first_violation, simulate


def run(seed):
    try:
        oracle = simulate(seed).oracle
    except Violation as violation:
        return str(violation)
    return Counter(messages=oracle.messages, unverified=oracle.unverified)


def seeds_to_find(name, seeds):
    with FAULTS[name]:
        return first_violation(seeds)


def main():
    parser = argparse.ArgumentParser(description="Simulate audits, and check every report.")
    parser.add_argument("--seeds", type=int, default=20_000, help="how many")
    parser.add_argument("--from", type=int, default=0, dest="first", help="the first seed")
    parser.add_argument("--show", action="store_true", help="print the first seed's timeline")
    parser.add_argument("--faults", action="store_true", help="put known faults into the auditor")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    if options.show:
        return print(simulate(options.first).timeline())
    with ProcessPoolExecutor() as pool:
        if options.faults:
            found = list(pool.map(seeds_to_find, FAULTS, [seeds] * len(FAULTS)))
            for name, violation in zip(FAULTS, found, strict=True):
                print(f"{name}: {'NOT FOUND' if violation is None else violation}")
            return None in found
        totals, failed = Counter(), []
        for seed, result in zip(seeds, pool.map(run, seeds, chunksize=20), strict=True):
            if isinstance(result, str):
                print(result.partition("\n")[0] if failed else f"{result}\n", flush=True)
                failed.append(seed)
            else:
                totals += result
    messages, unverified = totals["messages"], totals["unverified"]
    print(f"{len(seeds):,} seeds, {len(failed)} failed{f': {failed}' * bool(failed)}")
    share = unverified / (messages or 1)
    print(f"{unverified:,} of {messages:,} messages were left unverified: {share:.2%}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
