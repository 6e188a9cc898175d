"""A short run of the fuzzer. Its kernels are the ordinary ones, so that none is compiled twice."""

import subprocess
import sys
from random import Random

import pytest

from tests.conftest import ROOT
from tests.fuzz import neural
from tests.fuzz.mutations import mutate
from tests.released.uses import USES

_PLANTED = """
import ctypes, os, sys
from pathlib import Path
from tests.fuzz.fuzzer import confine, fuzz
from tests.released.uses import Use

def parse():
    if Path("seed").read_text("latin-1") != "sound 123":
        exec(fault)

os.chdir(sys.argv[1])
Path("seed").write_text("sound 123")
confine()
for fault in sys.argv[2:]:
    print(fuzz(Use("seed", parse), 0, range(4), 0.2)[0][0].trace.splitlines()[-1])
"""


def python(*argv):
    return subprocess.run([sys.executable, *argv], cwd=ROOT, capture_output=True, text=True)


def test_damaged_files_are_used_or_refused_in_one_line(tmp_path):
    done = python(
        "-m", "tests.fuzz", "--unchecked", "--cases=6", "--seconds=30", "--work", tmp_path
    )
    assert done.stdout.endswith(f"of {len(USES + neural.USES)} uses, 0 faults\n"), (
        done.stdout + done.stderr
    )


def test_the_fuzzer_sees_each_kind_of_fault(tmp_path):
    faults = {
        "[][0]": "IndexError: list index out of range",
        "bytearray(1 << 31)": "MemoryError",
        "while True: pass": "no end in 0.2 s",
        "ctypes.string_at(0)": "killed by SIGSEGV",
    }
    done = python("-c", _PLANTED, tmp_path, *faults)
    assert done.stdout.splitlines() == list(faults.values()), done.stderr


@pytest.mark.parametrize("data", [b"a 1\nb 2.5\n", b"\0B\4\3\0\0\0\0\0\x80\x3f"])
def test_damage_is_varied_and_repeats_with_its_seed(data):
    first, again = ([mutate(data, Random(case)) for case in range(200)] for _ in range(2))
    assert first == again
    assert len(set(first)) > 100
