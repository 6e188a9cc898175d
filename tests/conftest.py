import io
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared():
    """The folder of real speech and reference outputs beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("needs the speech and reference outputs in ../shared")
    return folder


@pytest.fixture(scope="session")
def kaldi_ref(shared):
    return shared / "reference" / "kaldi"


@pytest.fixture(scope="session")
def julius_ref(shared):
    return shared / "reference" / "julius"


@pytest.fixture(scope="session", autouse=True)
def _private_environment(tmp_path_factory):
    """Keep the user's own model and cache out of the tests."""
    os.environ.pop("KALDIPY_MODEL", None)
    base = tmp_path_factory.getbasetemp()
    whole_run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("KALDIPY_CACHE", str(whole_run / "cache"))


class Result(NamedTuple):
    status: int
    stdout: bytes
    stderr: str

    @property
    def text(self):
        return self.stdout.decode()


@pytest.fixture(scope="session")
def run():
    """``run("copy-feats", source, target, stdin=b"", status=0)``: a command, in this process.

    It fails the test unless the command exits with `status`; None accepts any.
    """
    from kaldipy.cli import _main

    def run_command(*argv, stdin=b"", status=0):
        data = stdin.encode() if isinstance(stdin, str) else stdin
        out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
        saved = sys.stdin, sys.stdout, sys.stderr
        sys.stdin = io.TextIOWrapper(io.BufferedReader(io.BytesIO(data)), "utf-8")
        sys.stdout, sys.stderr = out, err
        try:
            code = _main.run([str(word) for word in argv])
        finally:
            sys.stdin, sys.stdout, sys.stderr = saved
        out.flush()
        assert status in (None, code), f"{argv[0]} exited with {code}:\n{err.getvalue()}"
        return Result(code, out.buffer.getvalue(), err.getvalue())

    return run_command


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory, run):
    """A small made-up corpus, and the systems trained on it. Each part is made on first use."""
    from tests.synthetic import Recipe

    return Recipe(tmp_path_factory.mktemp("synthetic"), run)


@pytest.fixture(scope="session")
def live_model(synthetic):
    """A packed speaker-adaptive model of the synthetic language."""
    return synthetic.packed("tri3")


@pytest.fixture
def live_engine(live_model):
    from kaldipy.live.engine import Engine

    return Engine.open(live_model)


@pytest.fixture(scope="session")
def vosk_folder(tmp_path_factory, synthetic, run):
    """A Vosk model of the synthetic language. Beside it lie its ``lang``, and ``exp/tree``."""
    from tests.model.made_up_vosk import write_static

    return write_static(tmp_path_factory.mktemp("chain"), synthetic, run)


@pytest.fixture(scope="session")
def vosk_lookahead_folder(vosk_folder):
    """The same model, with ``HCLr.fst`` and ``Gr.fst`` in the place of ``HCLG.fst``."""
    from tests.model.made_up_vosk import write_lookahead

    return write_lookahead(vosk_folder, vosk_folder.with_name("vosk-lookahead"))
