"""Put every command on PATH under its own name."""

import hashlib
import inspect
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from kaldipy.cli._framework import command
from kaldipy.cli._index import find_commands
from kaldipy.errors import UsageError
from kaldipy.io.cache import cached_folder

_PROJECT_FLAGS = {
    "--project_output": "--project_type=output",
    "--project_output=true": "--project_type=output",
    "--project_output=false": "--project_type=input",
}


@command
def bin_dir() -> None:
    """Print a folder that has a launcher for each command.

    With it on PATH, the commands stand in for Kaldi's programs of the same names:

        export PATH="$(kaldipy bin-dir):$PATH"
    """
    commands = sorted(find_commands())
    script = f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m kaldipy "${{0##*/}}" "$@"\n'

    def make(folder: Path) -> None:
        for name in commands:
            (folder / name).write_text(script, encoding="utf-8")
            (folder / name).chmod(0o755)

    digest = hashlib.sha1(repr((script, commands)).encode(), usedforsecurity=False).hexdigest()
    print(cached_folder(f"bin-{digest[:12]}", make))


@command
def fstproject(argv: list[str]) -> int:
    """Run OpenFst's fstproject, with --project_output spelled as that release wants it.

    Kaldi's rescoring scripts pass --project_output=true, which newer releases of OpenFst refuse.
    Every other argument is passed on as it is.
    """
    if argv == ["--help"]:
        print(inspect.getdoc(fstproject))
        return 0
    # A folder that has bin-dir holds our own launchers.
    folders = (folder for folder in os.get_exec_path() if not Path(folder, "bin-dir").exists())
    program = shutil.which("fstproject", path=os.pathsep.join(folders))
    if program is None:
        raise UsageError("OpenFst's fstproject is not on PATH; install its tools (libfst-tools)")
    if b"project_type" in subprocess.run([program, "--help"], capture_output=True).stdout:
        argv = [_PROJECT_FLAGS.get(word, word) for word in argv]
    return subprocess.call([program, *argv])
