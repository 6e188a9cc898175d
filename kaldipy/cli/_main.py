"""The way into the ``kaldipy`` program: starts the process, and turns errors into one line.

The program is the typer app of `kaldipy.cli._app`. A command, its help, the first screen and the
version are reached without it, since loading typer's parser takes as long as a small command does.
"""

import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from kaldipy import __version__
from kaldipy.cli._index import CommandEntry, find_commands
from kaldipy.errors import KaldipyError

COMPLETING = "_KALDIPY_COMPLETE"  # the variable by which a shell asks typer for completions
_log = logging.getLogger("kaldipy")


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
    with _logging_to_stderr(name if name in commands else "kaldipy"):
        try:
            return _dispatch(name, argv[1:], commands)
        except BrokenPipeError:
            return 0  # the reader has all that it wants
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
        except KaldipyError as error:
            _log.error("%s", error)
        except MemoryError:
            _log.error("out of memory; use a smaller input, a narrower beam or fewer threads")
        except OSError as error:
            _log.error("%s: %s", error.filename or "input or output", error.strerror or error)
        return 1


def _dispatch(name: str, argv: list[str], commands: dict[str, CommandEntry]) -> int:
    if name in commands:
        from kaldipy.cli._framework import run_command
        from kaldipy.io.streams import allow_pipes

        function = commands[name].function(name)
        with allow_pipes():
            return run_command(name, function, argv)
    if name == "--help" and not os.environ.get(COMPLETING):
        from kaldipy.cli._help import overview

        print(overview(commands))
    elif name == "--version":
        print(f"kaldipy {__version__}")
    else:
        from kaldipy.cli._app import run_app

        return run_app([name, *argv])
    return 0


class _Handler(logging.Handler):
    """Writes ``LOG (command) message``, the shape that Kaldi's scripts search logs for."""

    def __init__(self, command: str) -> None:
        super().__init__()
        self._command = command

    def emit(self, record: logging.LogRecord) -> None:
        level = {"INFO": "LOG", "DEBUG": "VLOG"}.get(record.levelname, record.levelname)
        # sys.stderr is looked up each time, because a progress bar stands in for it.
        print(f"{level} ({self._command}) {record.getMessage()}", file=sys.stderr, flush=True)


@contextmanager
def _logging_to_stderr(command: str) -> Iterator[None]:
    handlers, level = _log.handlers, _log.level
    _log.handlers = [*(h for h in handlers if not isinstance(h, _Handler)), _Handler(command)]
    _log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _log.handlers = handlers
        _log.setLevel(level)
