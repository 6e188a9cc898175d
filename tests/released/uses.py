"""For each stored file, something that reads it and then works with what it holds.

The test of released files runs each use of `uses.txt` as it is; the fuzzer first damages one of its
files. A use runs in a copy of a release's folder, and writes only into `out/`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from kaldipy.corpus.transcripts import read_passages
from kaldipy.lang.g2p import G2p
from kaldipy.lm.files import read_lm
from tests.fuzz.wires import adinnet, module, vecnet

RELEASES = sorted(
    Path(__file__).parent.glob("[0-9]*"), key=lambda path: [*map(int, path.name.split("."))]
)


class Use(NamedTuple):
    files: str  # glob patterns
    action: str | Callable[[], object]  # a command line, or a function

    @property
    def name(self):
        action = self.action.split()[0] if isinstance(self.action, str) else self.action.__name__
        return f"{action}:{self.files.split()[0]}"

    def paths(self, folder):
        found = (path for pattern in self.files.split() for path in folder.glob(pattern))
        return sorted(path for path in found if path.is_file())


def pronounce():
    return G2p(read_lm("lm/graphones.bin")).pronounce("KOMI")


def passages():
    return read_passages("typed/said.TextGrid")


def _read_uses():
    functions = {f.__name__: f for f in (pronounce, passages, adinnet, vecnet, module)}
    lines = Path(__file__).with_suffix(".txt").read_text().splitlines()
    rows = [line.strip() for line in lines if line and not line.startswith("#")]
    pairs = zip(rows[::2], rows[1::2], strict=True)
    return [Use(files, functions.get(action, action)) for files, action in pairs]


USES = _read_uses()
