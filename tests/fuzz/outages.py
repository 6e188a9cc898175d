"""Run a command while the disk fills up, or kill it at a chosen moment of its writing.

Each run is a forked child, so these functions need a process that has no other thread.
"""

import itertools
import os
import resource
import shlex
import shutil
import signal
import sys
import tempfile
import traceback
from pathlib import Path
from typing import NamedTuple

from kaldipy.cli import _main

_CHANGES = "os.rename", "os.remove", "os.mkdir", "os.rmdir"


class Outcome(NamedTuple):
    status: int
    stderr: str
    files: dict[str, bytes]  # just after the trouble
    files_after_rerun: dict[str, bytes]


def _files():
    paths = (path for path in Path("out").rglob("*") if path.is_file())
    return {str(path): path.read_bytes() for path in paths}


def _in_child(line, trouble=lambda: None):
    reading, writing = os.pipe()
    if not (child := os.fork()):
        status = 70
        try:
            os.dup2(writing, 2)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            trouble()
            status = _main.run(shlex.split(line))
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)
    os.close(writing)
    with open(reading) as stream:
        stderr = stream.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), stderr


def _limit_files(size, *, fatal):
    """A write past `size` fails as it does on a full disk, or else kills in its middle."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fatal else signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def _on_change(action):
    """Call `action` before each change to a folder, other than among temporary files.

    Nor does the cache of kernels count: when a tiered kernel is first loaded depends on the clock.
    """

    def counts(path):
        return ".tmp" not in str(path) and Path(os.path.abspath(path)).is_relative_to(os.getcwd())

    def hook(event, arguments):
        paths = arguments[: 2 if event == "os.rename" else 1]
        if event in _CHANGES and any(map(counts, paths)):
            action()

    sys.addaudithook(hook)


def _kill_at(step):
    steps = itertools.count()
    _on_change(lambda: next(steps) == step and os.kill(os.getpid(), signal.SIGKILL))


def _spread(values, most):
    return values[:: -(-len(values) // most)]


def troubled_runs(folder, before, line):
    """In `folder`, run the lines `before`, and then `line` under each kind of trouble.

    Return the files of `out/` before it and after a quiet run, and the outcomes by kind.
    """
    os.chdir(folder)
    os.environ["KALDIPY_CACHE"] = os.path.abspath("out/cache")
    with tempfile.TemporaryDirectory() as saved:
        os.mkdir("out")
        for earlier in before:
            assert _main.run(shlex.split(earlier)) == 0
        old = _files()
        shutil.copytree("out", saved, dirs_exist_ok=True)

        def restore():
            shutil.rmtree("out")
            shutil.copytree(saved, "out")

        def attempt(trouble):
            restore()
            status, stderr = _in_child(line, trouble)
            files = _files()
            assert (again := _in_child(line))[0] == 0, again[1]
            return Outcome(status, stderr, files, _files())

        assert _main.run(shlex.split(line)) == 0  # which also loads its kernels for the children
        new = _files()
        restore()
        steps = _in_child(line, lambda: _on_change(lambda: os.write(2, b"\0")))[1].count("\0")
        written = {len(data) for name, data in new.items() if data and old.get(name) != data}
        sizes = sorted({min(written) - 1, max(written) - 1})
        return (
            old,
            new,
            {
                "full": [attempt(lambda n=n: _limit_files(n, fatal=False)) for n in sizes],
                "killed": [attempt(lambda: _limit_files(sizes[-1], fatal=True))]
                + [attempt(lambda n=n: _kill_at(n)) for n in _spread(range(steps), 6)],
            },
        )
