"""The ``kaldipy`` program: finds a command, runs it, and turns errors into one line."""

import gc
import importlib
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, NoReturn

from kaldipy import __version__
from kaldipy.errors import KaldipyError, UsageError

_COMMAND = re.compile(r'^@command\ndef (\w+)\(.*?^    r?"""(.*?)(?:""")?$', re.M | re.S)
_PRODUCTS = ("transcribe", "align", "train", "g2p", "show", "info")  # the help lists these first
_log = logging.getLogger("kaldipy")


class CommandEntry(NamedTuple):
    """Where a command lives, and the first line of its help."""

    module: str
    summary: str


def find_commands() -> dict[str, CommandEntry]:
    """List the commands from the text of their modules, so that running one imports no other."""
    return {
        function.replace("_", "-"): CommandEntry(f"{path.parent.name}.{path.stem}", summary)
        for path in sorted(Path(__file__).parent.glob("*/[!_]*.py"))
        for function, summary in _COMMAND.findall(path.read_text(encoding="utf-8"))
    }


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
    if len(argv) > 1 and argv[0] == "help":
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

        module = importlib.import_module(f"kaldipy.cli.{commands[name].module}")
        with allow_pipes():
            return run_command(name, getattr(module, name.replace("-", "_")), argv)
    if name in ("--help", "-h", "help"):
        print(_overview(commands))
    elif name == "--version":
        print(f"kaldipy {__version__}")
    else:
        import difflib

        close = difflib.get_close_matches(name, commands)
        cure = f"did you mean {' or '.join(close)}?" if close else "see kaldipy --help"
        raise UsageError(f"there is no command '{name}'; {cure}")
    return 0


def _overview(commands: dict[str, CommandEntry]) -> str:
    lines = ["Usage: kaldipy COMMAND [OPTIONS] [ARGUMENTS]; each command has its own --help."]
    first = {
        name: commands[name]._replace(module="products") for name in _PRODUCTS if name in commands
    }
    module = ""
    for name, entry in (first | commands | first).items():
        if entry.module != module:
            module = entry.module
            lines.append(f"\n{module.replace('_', ' ').capitalize()}")
        lines.append(f"  {name:<30} {entry.summary.replace('``', '')}")
    return "\n".join(lines)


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
    handler, level = _Handler(command), _log.level
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)
