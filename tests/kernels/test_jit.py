"""Kernels and their cache, with numba's private parts and without them."""

import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

KERNELS = """
import numpy as np
from inner import inner
from kaldipy.kernels.jit import inner_kernel, kernel, lean_kernel

@inner_kernel
def grow(number): return number + number * number

@lean_kernel
def lean(whole, real): return grow(whole[0]) + grow(np.int8(0)) + grow(real[0])

@kernel
def outer(): return inner() + lean(np.zeros(1, np.int32), np.full(1, 2**24, np.float32))
"""
GROWN = 2**24 + 2**48  # which float32 would round

PROGRAM = """
import resource, sys
from kaldipy.kernels import _cache

hidden, limit, probe = sys.argv[1], int(sys.argv[2]), _cache.probe
_cache.probe = lambda owner, path: None if hidden and hidden in f".{path}" else probe(owner, path)
if limit:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
from outer import outer
print(int(outer()), len(outer.dispatcher.stats.cache_hits))
"""


class Project:
    def __init__(self, folder, hidden):
        self.folder, self.hidden = folder, hidden
        (folder / "outer.py").write_text(KERNELS)
        self.write_callee(1)

    def write_callee(self, number):
        head = "from kaldipy.kernels.jit import kernel\n"
        (self.folder / "inner.py").write_text(f"{head}@kernel\ndef inner(): return {number}\n")

    def run(self, largest_file=0, **variables):
        """Return the callee's number, and whether the caller came from the cache."""
        variables |= {"PYTHONPATH": str(ROOT), "KALDIPY_CACHE": str(self.folder / "cache")}
        command = [sys.executable, "-B", "-c", PROGRAM, self.hidden, str(largest_file)]
        environment = {**os.environ, "NUMBA_CACHE_DIR": "", **variables}
        total, hits = subprocess.check_output(command, cwd=self.folder, env=environment).split()
        return int(total) - GROWN, bool(int(hits))


@pytest.fixture(params=["", "."], ids=["private parts", "public means"])
def project(request, tmp_path):
    return Project(tmp_path, hidden=request.param)


def test_a_cache_follows_a_callee_and_outlives_a_full_disk_and_damage(project):
    assert project.run() == (1, False)
    assert project.run() == (1, True)
    assert any(project.folder.glob("cache/kernels/*/*/*.nbc")) == bool(project.hidden)

    project.write_callee(2)
    assert project.run(largest_file=2000) == (2, False)  # room for an index, but not for code
    assert project.run() == (2, False)

    for path in project.folder.rglob("*.nbc"):
        path.write_bytes(b"\x80\x63damaged")
    for path in project.folder.rglob("inner*.nbi"):
        path.write_bytes(b"")
    assert project.run() == (2, False)
    assert project.run() == (2, True)


def test_a_cache_loads_without_the_light_loader(tmp_path):
    project = Project(tmp_path, hidden="._load_overload")
    assert [project.run(), project.run()] == [(1, False), (1, True)]


def test_kernels_run_where_their_folder_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    project = Project(tmp_path, hidden=".")
    assert project.run(NUMBA_CACHE_DIR=str(tmp_path / "file")) == (1, False)
    assert not any(tmp_path.rglob("*.nbc"))  # beside the source, it would miss a callee's change
