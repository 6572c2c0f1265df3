"""Run random trials, list those that fail, and count the rest.

./with-env python tests/run_trials.py transport 1000 3000
"""

import argparse
import collections
import functools
import importlib
import os
import pkgutil
import signal
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import trials

KINDS = [module.name for module in pkgutil.iter_modules(trials.__path__) if module.name[0] != "_"]
BATCH = 100  # trials in a process; MPICH has only 2,048 communicators for their meshes


def out_of_time(*_):
    raise TimeoutError("no answer within the time limit")


def outcome(kind, time_limit, seed):
    """Whether a trial was right, wrong or crashed; and a line about it."""
    from mpi4py import MPI  # late, so that only the workers start MPI

    trial = importlib.import_module(f"trials.{kind}").Trial(seed)
    signal.signal(signal.SIGPROF, out_of_time)
    signal.setitimer(signal.ITIMER_PROF, time_limit)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            trial.run(MPI.COMM_SELF)
            return "right", f"{seed}: {trial}"
        except Exception as error:
            verdict = "wrong" if isinstance(error, AssertionError) else "crashed"
            notes = [repr(error), *{f"warned: {warning.message}" for warning in told}]
            return verdict, "\n    ".join([f"{seed}: {trial}", *(note[:300] for note in notes)])
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("end", type=int, nargs="?", help="one past the last; else only the first")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--time-limit", type=float, default=60, help="CPU seconds for each trial")
    options = parser.parse_args()
    seeds = range(options.first, options.end or options.first + 1)
    counts, size = collections.Counter(), BATCH * options.workers
    run = functools.partial(outcome, options.kind, options.time_limit)
    for start in range(0, len(seeds), size):
        with ProcessPoolExecutor(min(options.workers, len(seeds))) as pool:
            for verdict, text in pool.map(run, seeds[start : start + size]):
                counts[verdict] += 1
                if verdict != "right" or len(seeds) == 1:
                    print(verdict, text, flush=True)
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in ("right", "wrong", "crashed")))
    return counts["right"] < len(seeds)


if __name__ == "__main__":
    sys.exit(main())
