"""The uses of nnet3 models' files. No release wrote those, so their seeds are made for each run.

Only Kaldi writes look-ahead and n-gram FSTs, and some components. Those seeds are its reference
files, and their uses are left out where ``../shared`` is not there.
"""

import io
import shutil
from contextlib import redirect_stderr
from pathlib import Path

from kaldipy.cli import _main
from tests.model import made_up_vosk
from tests.nnet3.made_up import tdnnf
from tests.released.uses import Use
from tests.synthetic import Recipe, speak, write_wav

_REFERENCE = Path(__file__).resolve().parents[3] / "shared/reference/chain"

_SCORE = "nnet3-compute --frame-subsampling-factor=3"
_LOOKAHEAD = (
    "nnet3-latgen-faster-lookahead --frame-subsampling-factor=3 --acoustic-scale=1 --beam=8 "
    "--lattice-beam=2 --allow-partial --ivectors=ark:kaldi/clip.last-ivector.txt kaldi/final.mdl "
    "kaldi/HCLr.fst kaldi/{} kaldi/disambig_tid.int ark:kaldi/clip.mfcc.ark ark:out/a"
)
_MADE_UP = [
    Use("neural/vosk/am/*", "transcribe --model=neural/vosk neural/a.wav"),
    Use("neural/vosk/conf/*", "listen --model=neural/vosk neural/a.wav"),
    Use("neural/vosk/ivector/*", "listen --model=neural/vosk neural/a.wav"),
    Use("neural/vosk/rescore/G.*", "transcribe --model=neural/vosk neural/a.wav"),
    Use("neural/vosk/graph/**/*", "align --model=neural/vosk neural/said out"),
    Use("neural/apart/graph/**/*", "transcribe --model=neural/apart neural/a.wav"),
    Use("neural/vosk.zip", "transcribe --model=neural/vosk.zip neural/a.wav"),
    Use("neural/online/conf/* neural/online/frame*", "listen --model=neural/online neural/a.wav"),
    Use(
        "neural/deep.raw",
        f"{_SCORE} --precision=int8 neural/deep.raw ark:neural/feats.ark ark:out/a",
    ),
    Use("neural/text.raw", f"{_SCORE} neural/text.raw ark:neural/feats.ark ark:out/a"),
]
_KALDIS = [
    Use("kaldi/HCLr.fst kaldi/disambig_tid.int", _LOOKAHEAD.format("Gr.fst")),
    *(Use(f"kaldi/{name}", _LOOKAHEAD.format(name)) for name in ("Gr.fst", "Gr-trigram.fst")),
    *(
        Use(f"kaldi/{name}.raw", f"{_SCORE} {flags} kaldi/{name}.raw ark:kaldi/input.ark ark:out/a")
        for flags, names in {
            "--ivectors=ark:kaldi/ivector.ark": ("cnn-tdnnf", "tdnn-lstm"),
            "": ("attention", "fast-opgru"),
        }.items()
        for name in names
    ),
]
USES = _MADE_UP + _KALDIS * _REFERENCE.is_dir()


def _run(*argv):
    with redirect_stderr(log := io.StringIO()):
        assert not _main.run([str(word) for word in argv]), log.getvalue()


def write_seeds():
    """Write the files of these uses into the current folder."""
    root = Path("neural")
    vosk = made_up_vosk.write_static(root, Recipe(root / "corpus", _run), _run)
    made_up_vosk.write_lookahead(vosk, root / "apart")
    made_up_vosk.write_online_folder(vosk, root / "online", "/elsewhere")
    shutil.make_archive(vosk, "zip", root, "vosk")
    made_up_vosk.write_rescore(vosk, root / "lang", _run, forbidden="MI")
    shutil.copy(vosk / "ivector/global_cmvn.stats", root / "apart/am")
    write_wav(root / "a.wav", speak(["KO", "MATE"])[0])
    (root / "said").mkdir()
    shutil.copy(root / "a.wav", root / "said")
    (root / "said/a.txt").write_text("KO MATE\n")
    _run("compute-mfcc", root / "a.wav", f"ark:{root}/feats.ark")
    tdnnf(13, 20, lstm=True).write(root / "deep.raw")
    tdnnf(13, 3, dim=3, lstm=True).write(root / "text.raw", binary=False)
    if _REFERENCE.is_dir():
        shutil.copytree(_REFERENCE / "nets", "kaldi", copy_function=shutil.copyfile)
        Path("kaldi").chmod(0o755)
        for pattern in ("*-lookahead/*/*.*", "an4-chain/expected/clip.*"):
            for path in _REFERENCE.glob(pattern):
                shutil.copyfile(path, Path("kaldi", path.name))
