"""Fuzz every parser: ``python -m tests.fuzz``. It exits with 1 if it finds a fault.

The seeds are the newest files of tests/released, and the models of neural.py. A case is fixed by
the seed, the use's name and its number, so each fault is printed with the flags that repeat it. The
first run compiles every kernel again, with bounds checks.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    add = parser.add_argument
    add("--cases", type=int, default=300, help="damaged files for each use")
    add("--first", type=int, default=0, help="the number of the first case")
    add("--seed", type=int, default=0)
    add("--only", default="", help="a regular expression for the names of the uses")
    add("--seconds", type=float, default=5, help="processor time that one case may take")
    add("--unchecked", action="store_true", help="use the ordinary kernels, which check no bounds")
    add("--work", type=Path, default=_ROOT / "work/fuzz", help="for kernels, and damaged files")
    return parser.parse_args()


def main():
    arguments = _arguments()
    work = arguments.work.resolve()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if not arguments.unchecked:  # in a cache of their own, or they would push out the others
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(work / "kernels"))
    from tests.fuzz import neural
    from tests.fuzz.fuzzer import confine, damage, fuzz
    from tests.released.uses import RELEASES, USES

    confine()
    cases = range(arguments.first, arguments.first + arguments.cases)
    uses, num_faults = [use for use in USES + neural.USES if re.search(arguments.only, use.name)], 0
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(RELEASES[-1], folder, dirs_exist_ok=True)
        os.environ["KALDIPY_CACHE"] = os.path.join(folder, "cache")
        if set(uses) & set(neural.USES):
            neural.write_seeds()
        for use in uses:
            began = time.monotonic()
            faults, accepted = fuzz(use, arguments.seed, cases, arguments.seconds)
            print(
                f"{use.name}: {accepted} of {len(cases)} accepted, {time.monotonic() - began:.1f} s"
            )
            for case, trace in faults:
                path, data = damage(use, arguments.seed, case)
                kept = work / "faults" / f"{use.name.partition(':')[0]}-{case}" / path
                kept.parent.mkdir(parents=True, exist_ok=True)
                kept.write_bytes(data)
                again = f"--seed={arguments.seed} --first={case} --cases=1"
                print(f"FAULT {again} --only='{re.escape(use.name)}' with {kept}\n{trace}\n")
            num_faults += len(faults)
    print(f"{len(uses) * len(cases)} cases of {len(uses)} uses, {num_faults} faults")
    return bool(num_faults)


sys.exit(main())
