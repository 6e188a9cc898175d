"""Run whole processes on one thread, and measure them."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

ROOT = Path(__file__).resolve().parents[1]

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_TIMER = [sys.executable, "-S", "-I", str(ROOT / "benchmarks/_timer.py")]
_LINES_SHOWN = 10


class BenchmarkError(Exception):
    """A row could not be measured."""


class Usage(NamedTuple):
    """What a command cost, with all its children. The peak is that of the largest process."""

    cpu_seconds: float
    wall_seconds: float
    peak_mb: float


class Run(NamedTuple):
    """A command that has ended well."""

    usage: Usage
    stdout: str
    stderr: str


@dataclass(frozen=True)
class Toolkit:
    """Runs commands with one toolkit's `folders` of programs first on ``PATH``."""

    name: str
    folders: tuple[Path, ...] = ()
    variables: Mapping[str, str] = field(default_factory=dict)

    def with_variables(self, **variables: object) -> Self:
        """Return the same toolkit with more environment variables."""
        added = {name: str(value) for name, value in variables.items()}
        return replace(self, variables={**self.variables, **added})

    def run(self, *words: object, cwd: Path | None = None) -> Run:
        """Run one program, or raise `BenchmarkError` with the end of its log."""
        command = [str(word) for word in words]
        own_path = os.pathsep.join(map(str, self.folders))
        path = os.pathsep.join(filter(None, [own_path, os.environ["PATH"]]))
        if not shutil.which(command[0], path=path):
            raise BenchmarkError(f"{self.name} has no program {command[0]}")
        variables = {**os.environ, **_ONE_THREAD, "PATH": path, "LC_ALL": "C", **self.variables}
        with tempfile.NamedTemporaryFile("r") as report:
            process = subprocess.run(
                [*_TIMER, report.name, *command],
                cwd=cwd,
                env=variables,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
            )
            if process.returncode:
                log = process.stderr.splitlines() or process.stdout.splitlines()
                lines = [f"{shlex.join(command)} failed:", *log[-_LINES_SHOWN:]]
                raise BenchmarkError("\n".join(lines))
            cpu, wall, peak = map(float, report.read().split())
        return Run(Usage(cpu, wall, peak / 2**20), process.stdout, process.stderr)

    def pipe(self, *commands: Iterable[object], cwd: Path | None = None) -> Run:
        """Run programs that are joined by pipes, each given as a list of words."""
        return self._joined(" | ", commands, cwd)

    def in_turn(self, *commands: Iterable[object], cwd: Path | None = None) -> Run:
        """Run programs one after another, and measure them together."""
        return self._joined(" && ", commands, cwd)

    def _joined(self, sign: str, commands: Iterable[Iterable[object]], cwd: Path | None) -> Run:
        line = sign.join(shlex.join(map(str, words)) for words in commands)
        return self.run("bash", "-o", "pipefail", "-c", line, cwd=cwd)


def python_module(name: str, *arguments: object) -> list[object]:
    """Return the command that runs ``benchmarks.NAME`` in this Python, under `Bench.ours`."""
    return [sys.executable, "-m", f"benchmarks.{name}", *arguments]
