"""Runs a command with its log on stderr, and turns errors into one line."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kaldipy.cli._index import CommandEntry
from kaldipy.errors import KaldipyError

_log = logging.getLogger("kaldipy")


def run_entry(name: str, entry: CommandEntry, argv: list[str]) -> int:
    """Run a command, and return its exit status."""
    return report_errors(name, lambda: _call(name, entry, argv))


def report_errors(command: str, work: Callable[[], int]) -> int:
    """Return the exit status of `work`, whose messages are logged under the command's name."""
    with _logging_to_stderr(command):
        try:
            return work()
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


def _call(name: str, entry: CommandEntry, argv: list[str]) -> int:
    from kaldipy.cli._framework import run_command
    from kaldipy.io.streams import allow_pipes

    function = entry.function(name)
    with allow_pipes():
        return run_command(name, function, argv)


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
