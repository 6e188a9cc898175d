"""Damage one file of a use, run the use, and report whatever is worse than a one-line error.

The cases run in a forked child, under a cap on processor time and memory. When one kills the
child, another child takes over from the next case.
"""

import faulthandler
import functools
import io
import mmap
import os
import resource
import shlex
import shutil
import signal
import socket
import sys
import traceback
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from random import Random
from typing import NamedTuple

from numba.core import event

from kaldipy.cli import _main, _running
from kaldipy.errors import KaldipyError
from kaldipy.io import streams
from kaldipy.parallel import executor
from tests.fuzz.mutations import mutate

MEMORY = 1 << 30
_SECONDS_TO_COMPILE = 600


class Fault(NamedTuple):
    case: int
    trace: str


class _Compiling(event.Listener):
    """Damage may lead to a kernel that has yet to be compiled, and that is no hang."""

    def on_start(self, _):
        if signal.getitimer(signal.ITIMER_PROF)[0]:
            signal.setitimer(signal.ITIMER_PROF, _SECONDS_TO_COMPILE)

    def on_end(self, _):
        pass


def confine():
    """Keep this process to one thread, and let no damaged file start a shell or a socket."""

    def refuse(*_):
        raise KaldipyError("the fuzzer opens no socket")

    streams.pipes_allowed = lambda: False
    socket.socket.bind = socket.socket.connect = refuse
    executor.count_cores = lambda: 1
    _main.find_commands = functools.cache(_main.find_commands)
    event.register("numba:compile", _Compiling())
    warnings.simplefilter("ignore")
    sys.stdin = None


def perform(use):
    """Run a use in the current folder. Input that is refused raises `KaldipyError`."""
    shutil.rmtree("out", ignore_errors=True)
    os.mkdir("out")
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8", "surrogateescape")):
        with redirect_stderr(log := io.StringIO()):
            if callable(use.action):
                use.action()
                return
            name, *argv = shlex.split(use.action)
            with _running._logging_to_stderr(name):
                status = _running._call(name, _main.find_commands()[name], argv)
        if status:
            raise KaldipyError(log.getvalue())


def damage(use, seed, case):
    """Return the path of one of the use's files, and what this case makes of its contents."""
    random = Random(f"{seed} {use.name} {case}")
    path = random.choice(use.paths(Path()))
    return path, mutate(path.read_bytes(), random)


def fuzz(use, seed, cases, seconds):
    """Run a range of cases. Return the faults, and how many of the damaged files were accepted."""
    try:
        perform(use)  # its kernels are then loaded for every child
    except Exception:
        return [Fault(cases.start, f"it fails undamaged:\n{traceback.format_exc()}")], 0
    originals = {path: path.read_bytes() for path in use.paths(Path())}
    faults, trace = [], Path("trace")
    shared = memoryview(mmap.mmap(-1, 8)).cast("i")  # the current case, and the number accepted
    while cases:
        sys.stdout.flush()
        if not (child := os.fork()):
            _child(use, seed, cases, seconds, shared, trace)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        for path, data in originals.items():
            path.write_bytes(data)
        if not status:
            break
        ending = "" if status > 0 else f"killed by {signal.Signals(-status).name}"
        ending = f"no end in {seconds:g} s" if status == -signal.SIGPROF else ending
        faults.append(Fault(shared[0], (trace.read_text(errors="replace") + ending).strip()))
        cases = range(shared[0] + 1, cases.stop)
    return faults, shared[1]


def _child(use, seed, cases, seconds, shared, trace):
    status = 1
    with trace.open("w", errors="replace") as file:
        try:
            resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            faulthandler.enable(file)
            faulthandler.register(signal.SIGPROF, file, chain=True)
            for shared[0] in cases:
                path, data = damage(use, seed, shared[0])
                original = path.read_bytes()
                path.write_bytes(data)
                signal.setitimer(signal.ITIMER_PROF, seconds)
                signal.alarm(2 * _SECONDS_TO_COMPILE)  # a deadlock takes no processor time
                with suppress(KaldipyError, OSError):
                    perform(use)
                    shared[1] += 1
                path.write_bytes(original)
            status = 0
        except BaseException:
            traceback.print_exc(file=file)
            file.flush()
        finally:
            os._exit(status)
