"""The way into the ``kaldipy`` program: starts the process, and picks what to run.

The program is the typer app of `kaldipy.cli._app`. A command, its help, the first screen and the
version are reached without it, since loading typer's parser takes as long as a small command does.
"""

import gc
import io
import os
import signal
import sys
from typing import NoReturn

from kaldipy import __version__
from kaldipy.cli._index import CommandEntry, find_commands
from kaldipy.cli._running import report_errors, run_entry

_COMPLETING = "_KALDIPY_COMPLETE"  # the variable by which a shell asks typer for completions


def main() -> NoReturn:
    """Run the command line of this process and exit."""
    # Parallelism is ours to give, by --num-threads; this also spares BLAS its start-up.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Importing numba makes a great many objects, which the collector would walk again and again.
    gc.set_threshold(50_000)
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # recipes set LC_ALL=C, and words are UTF-8
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not status and not isinstance(error, BrokenPipeError):
            sys.exit(f"ERROR (kaldipy) cannot write standard output: {error.strerror}")
    gc.freeze()
    sys.exit(status)


def run(argv: list[str]) -> int:
    """Run one command line in this process, and return its exit status."""
    commands = find_commands()
    if len(argv) > 1 and argv[0] == "help" and argv[1] in commands:
        argv = [argv[1], "--help"]
    name = argv[0] if argv else "--help"
    if name in commands:
        return run_entry(name, commands[name], argv[1:])
    return report_errors("kaldipy", lambda: _run_program(name, argv[1:], commands))


def _run_program(name: str, argv: list[str], commands: dict[str, CommandEntry]) -> int:
    completing = bool(os.environ.get(_COMPLETING))
    if name == "--help" and not completing:
        from kaldipy.cli._help import overview

        print(overview(commands))
    elif name == "--version":
        print(f"kaldipy {__version__}")
    else:
        from kaldipy.cli._app import run_app

        return run_app([name, *argv], completing=completing)
    return 0
