"""Write this version's folder of stored files: ``python -m tests.released.make``.

Run it once for each release, and never change an earlier release's folder. Everything comes from
the made-up language of `tests.synthetic`, with models as small as will still recognise it.
"""

import os
import shlex
import shutil
import struct
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import soundfile

from kaldipy import __version__
from kaldipy.cli import _main
from kaldipy.feat.map_cmn import CepstralPrior
from kaldipy.io.htk import read_htk
from kaldipy.lang.g2p import G2p
from kaldipy.lang.lexicon import read_lexicon
from kaldipy.train.loop import train
from kaldipy.train.options import AlignmentOptions, Resources, Schedule
from kaldipy.train.stages import MonoStage
from tests import synthetic
from tests.htk.models import NUM_STATES, Generated
from tests.io.test_audio import shortened
from tests.julius import kit

SAID = ["KO", "MI"]
INTERRUPTED = MonoStage(
    schedule=Schedule(12, 8, "1 2 3 4 5 6 7 8 10"),
    alignment=AlignmentOptions(nj=1),
    num_gaussians=40,
)

_SHORT = "--nj=1 --num-iters=6 --max-iter-inc=3 --realign-iters=3"
_SYSTEMS = f"""
make-features --feature-config=typed/mfcc.conf train
make-features --feature-config=typed/mfcc.conf data
make-features --feature-config=typed/mfcc.conf few
prepare-lang dict <UNK> bare
train-lm --order=3 typed/sentences.txt lm/lm.arpa
format-lm bare lm/lm.arpa lang
train-mono --nj=1 --totgauss=40 --num-iters=12 --max-iter-inc=8 train lang mono
train-deltas {_SHORT} 36 48 train lang mono tri
mkgraph lang tri tri/graph
prepare-lang --position-dependent-phones=false dict <UNK> plain
format-lm plain lm/lm.arpa plain
train-mono --nj=1 --totgauss=40 --num-iters=12 --max-iter-inc=8 train plain mono2
train-lda-mllt {_SHORT} --dim=8 --mllt-iters=2 32 40 train plain mono2 lda
train-sat {_SHORT} --fmllr-iters=2 32 40 train plain lda sat
pack-model sat plain lm/lm.arpa packed
train-lvtln {_SHORT} --min-warp=0.9 --max-warp=1.1 --warp-step=0.1 40 train plain lda lvtln
train-et {_SHORT} 40 train plain lda et
train-full --nj=1 --num-iters=3 32 train plain lda full
train-ubm --nj=1 6 train plain sat ubm
train-sgmm {_SHORT} --phn-dim=4 --spk-dim=2 40 train plain sat ubm sgmm
mkgraph plain sgmm sgmm/graph
mkgraph plain full full/graph
"""
_STEPS = """
apply-cmvn --utt2spk=ark:data/utt2spk scp:data/cmvn.scp scp:data/feats.scp ark:cmvn
add-deltas ark:cmvn ark,scp:steps/feats.ark,steps/feats.scp
splice-feats --left-context=3 --right-context=3 ark:cmvn ark:spliced
transform-feats sat/final.mat ark:spliced ark:steps/lda.ark
copy-feats ark:cmvn ark,t:steps/feats.txt
copy-feats --compress --compression-method=3 ark:cmvn ark:steps/two-bytes.ark
copy-feats --compress --compression-method=5 ark:cmvn ark:steps/one-byte.ark
gmm-copy --binary=false mono2/final.mdl steps/text.mdl
copy-tree --binary=false tri/tree steps/tree.txt
gmm-latgen-faster --beam=40 --lattice-beam=25 tri/final.mdl tri/graph/HCLG.fst ark:steps/feats.ark \
  ark:steps/lat.ark ark,t:steps/words.txt ark:steps/ali.ark
decode --model=tri --lattice-beam=20 scp:data/feats.scp ark:steps/noted-lat.ark
lattice-copy ark:steps/lat.ark ark,t:steps/lat.txt
lattice-copy --write-compact=false ark:steps/lat.ark ark:steps/state-lat.ark
compile-train-graphs tri/tree tri/final.mdl lang/L.fst ark:steps/words.txt ark:steps/graphs.ark
fstcopy ark:steps/graphs.ark ark,t:steps/graphs.txt
gmm-compute-likes tri/final.mdl ark:steps/feats.ark ark:steps/likes.ark
ali-to-post ark:steps/ali.ark ark:steps/post.ark
copy-post ark:steps/post.ark ark,t:steps/post.txt
gmm-post-to-gpost {aligned} ark:steps/gpost.ark
gmm-acc-stats {aligned} steps/gmm.acc
acc-lda {aligned} steps/lda.acc
gmm-acc-mllt {aligned} steps/mllt.acc
gmm-acc-hlda tri/final.mdl steps/kept.mat ark:steps/feats.ark ark:steps/post.ark steps/hlda.acc
gmm-init-et --dim=15 steps/plain.et
gmm-et-acc-a tri/final.mdl steps/plain.et ark:steps/feats.ark ark:steps/gpost.ark steps/et.acc
acc-tree-stats tri/final.mdl ark:steps/feats.ark ark:steps/ali.ark steps/tree.acc
compile-questions lang/topo lang/phones/sets.int steps/questions.qst
gmm-make-regtree --max-leaves=2 tri/final.mdl steps/regtree
gmm-est-regtree-mllr --mllr-min-count=10 {aligned} steps/regtree ark:steps/mllr.ark
gmm-est-regtree-fmllr --fmllr-min-count=10 {aligned} steps/regtree ark:steps/fmllr.ark
fstcomposecontext --read-disambig-syms=lang/phones/disambig.int steps/ilabels steps/phones.txt clg
fgmm-global-to-gmm ubm/final.ubm steps/diagonal.ubm
fgmm-gselect --n=3 ubm/final.ubm ark:steps/lda.ark ark:steps/gselect.ark
fgmm-global-acc-stats ubm/final.ubm ark:steps/lda.ark steps/ubm.acc
gmm-align sat/tree sat/final.alimdl plain/L.fst ark:steps/lda.ark ark:steps/words.txt ark:ali
ali-to-post ark:ali ark:post
sgmm2-acc-stats {selected} steps/sgmm.acc
sgmm2-post-to-gpost {selected} ark:steps/sgmm-gpost.ark
copy-matrix ark:sat/trans.1 ark:steps/trans.ark
copy-lm lm/lm.arpa lm/lm.bin
copy-lm lm/lm.arpa lm/lm.arpa.gz
copy-lm --words=lang/words.txt lm/lm.arpa lm/G.carpa
train-lm --order=3 --backward typed/sentences.txt backward.arpa
mkbingram -nlr lm/lm.arpa -nrl backward.arpa lm/lm.bingram
transcribe --model=packed --format=textgrid --output=typed audio/said.wav
copy-htk-model htk/hmmdefs htk/hmmdefs
mkbinhmm htk/hmmdefs htk/plain.binhmm
mkbinhmm htk/streams.hmmdefs htk/streams.binhmm
mkbinhmmlist htk/hmmdefs htk/list htk/list.bin
mkdfa htk/rules
convert-htk-model --hmm-list=htk/list --dictionary=htk/dict --lm=htk/lm htk/hmmdefs converted
compute-outprob --model=htk/hmmdefs --input=features --output-dir=htk htk/one.htk
mkss --length=200 --frame-size=128 audio/said.wav htk/noise.ss
""".format(
    aligned="tri/final.mdl ark:steps/feats.ark ark:steps/post.ark",
    selected="--gselect=ark:steps/gselect.ark sgmm/final.mdl ark:steps/lda.ark ark:post",
)

_TYPED = {
    "data/wav.scp": "said audio/said.wav\n",
    "data/segments": "one said 0.0 -1\n",
    "data/text": f"one {' '.join(SAID)}\n",
    "data/utt2spk": "one eve\n",
    "typed/mfcc.conf": "--num-ceps=5  # few, so that models are small\n--dither=0\n",
    "typed/lexiconp.txt": "KO 1.0 k o\nMI 0.5 m i\nMI 1.0 m e\n",
    "typed/sentences.txt": "KO MI\nMI KO MI\nKO MI ITA\nITA\n",
    "typed/phrases.txt": "# what may be said\nKO MI\nAKI\n",
    "typed/rules.jsgf": (
        "#JSGF V1.0 UTF-8 en;\n/* Every construct. */\ngrammar rules;\n"
        'public <all> = [AKI] (/3/ KO {k} | /1/ "EMO") <more>+ | <VOID>;\n'
        "<more> = MI <more> | MI ITA* <NULL>; // recursion at the end\n"
    ),
    "typed/network.slf": (
        "VERSION=1.0\nN=4 L=4\nI=0 W=!NULL\nI=1 W=KO\nI=2 W=MI\nI=3 W=!NULL\n"
        "J=0 S=0 E=1 l=-0.5\nJ=1 S=1 E=2\nJ=2 S=2 E=1 l=-2.0\nJ=3 S=2 E=3\n"
    ),
    "steps/phones.txt": "0 1 6 1 0.5\n1 2 11 0\n2 0 0 0 1.5\n2\n",
    "steps/kept.mat": "[\n" + "\n".join(" ".join(map(str, r)) for r in np.eye(15, dtype=int)) + "]",
    "htk/files": "htk/one.htk\n",
    "htk/rules.grammar": "S : START WORDS END\nWORDS : WORD\nWORDS : WORDS WORD\n",
    "htk/rules.voca": "% START\n<s> sil\n% END\n</s> sil\n% WORD\naba a b a\nbee b\n",
    "htk/search.jconf": (
        '# a search\n-C am.jconf\n-v "dict" -nlr lm \\\n  -lmp 1.0 0 -lmp2 1.0 0\n'
        "-b 200 -b2 30 -sb 80.0 -s 500 -m 2000 -lookuprange 5\n-n 2 -output 2 -walign\n"
        "-gprune safe -tmix 2 -iwcd1 best 3 -cmalpha 0.05\n"
    ),
    "htk/config": (
        "TARGETKIND = MFCC_0_D_A_Z\nSOURCERATE = 625\nTARGETRATE = 100000.0\n"
        "WINDOWSIZE = 250000.0 # 25 ms\nUSEHAMMING = T\nPREEMCOEF = 0.97\nNUMCHANS = 24\n"
        "CEPLIFTER = 22\nNUMCEPS = 12\nDELTAWINDOW = 2\nLOFREQ = 60\nHIFREQ = 7000\n"
    ),
    "htk/dnn.conf": (
        "feature_type USER\nfeature_len 6\ncontext_len 1\nhidden_nodes 2\nhidden_layers 1\n"
        "input_nodes 6\noutput_nodes 12\nW1 dnn-w1.npy\nB1 dnn-b1.npy\noutput_W dnn-w2.npy\n"
        "output_B dnn-b2.npy\nstate_prior dnn-priors\nstate_prior_factor 1.0\n"
    ),
    "htk/dnn-priors": "".join(f"{state} 0.083\n" for state in range(NUM_STATES)),
    "wire/module": (
        f"STATUS\nVERSION\nADDGRAM more\n{kit.DFA}DFAEND\n{kit.dictionary('x', 'y')}DICEND\n"
        "GRAMINFO\nADDWORD\n0\n1 [z] a\nDICEND\nDEACTIVATEGRAM\n1\nACTIVATEGRAM 1\nDELGRAM\n1\n"
        "INPUTONCHANGE\nWAIT\nPAUSE\nRESUME\nLISTPROCESS\nCURRENTPROCESS\n_default\nSYNCGRAM\n"
    ),
}
# What only led up to the files that are kept.
_DROPPED = """
train test bare plain mono mono2 lda sat cmvn spliced clg ali post cache *.arpa few/wav* few/ctm
htk/other.* htk/streams.hmmdefs htk/ngram.jconf ubm/gmm.* full/graph/phones
sgmm/graph/phones tri/ali.* lvtln/ali.* et/ali.* full/ali.* ubm/ali.* sgmm/ali.* */trans.1
"""


def _run(script):
    for line in script.strip().splitlines():
        assert _main.run(shlex.split(line)) == 0, line


def _write_inputs():
    synthetic.write_corpus(Path())
    synthetic.write_data(Path("few"), ["ana", "ben"], 7, seed=3)
    for folder in ("audio", "data", "htk", "lm", "steps", "typed", "wire"):
        Path(folder).mkdir()
    kit.make_kit(Path("htk"))
    for name, text in _TYPED.items():
        Path(name).write_text(text)
    for kind in ("streams", "tied", "msd"):
        Path(f"htk/{kind}.hmmdefs").write_text(Generated(kind).text)
    random = np.random.default_rng(0)
    for name, shape in {"w1": (2, 6), "b1": 2, "w2": (NUM_STATES, 2), "b2": NUM_STATES}.items():
        np.save(f"htk/dnn-{name}.npy", random.normal(size=shape).astype("<f4"))
    CepstralPrior(np.zeros(39), np.ones(39)).write("htk/cmn")


def _write_sound():
    samples = synthetic.speak(SAID)[0]
    synthetic.write_wav("audio/said.wav", samples)
    piece = samples[5000:5600]
    for name, kind, subtype in [
        ("float.wav", "WAVEX", "FLOAT"),
        ("plain.sph", "NIST", "PCM_16"),
        ("piece.flac", "FLAC", "PCM_16"),
    ]:
        soundfile.write(f"audio/{name}", piece, synthetic.RATE, subtype, format=kind)
    Path("audio/shortened.sph").write_bytes(shortened(piece[:, None] // 8, [0, 1, 2, 3, 7]))

    def framed(*bodies):
        return b"".join(struct.pack("<i", len(body)) + body for body in bodies)

    packets = [part.tobytes() for part in np.array_split(samples[4000:7000], 6)]
    Path("wire/adinnet").write_bytes(framed(*packets, b""))
    vectors = [frame.tobytes() for frame in read_htk("htk/one.htk").frames]
    Path("wire/vecnet").write_bytes(framed(struct.pack("<ii?3x", 6, 10, False), *vectors, b""))


def _interrupt_training():
    def stop(iteration, _):
        if iteration == 9:
            raise KeyboardInterrupt

    often = Resources(checkpoint_seconds=0)
    with suppress(KeyboardInterrupt):
        train(INTERRUPTED, "few", "lang", "interrupted", resources=often, on_progress=stop)


def _write_all():
    _write_inputs()
    _write_sound()
    _run(_SYSTEMS)
    _run(_STEPS)
    _interrupt_training()
    G2p.for_lexicon(read_lexicon("dict/lexicon.txt"))
    shutil.copyfile(next(Path("cache").glob("g2p-*/graphones.bin")), "lm/graphones.bin")
    for path in (*Path().rglob("*.scp"), *Path().glob("*/graph/kaldipy.conf")):
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))
    for pattern in _DROPPED.split():
        for path in list(Path().glob(pattern)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def main():
    with tempfile.TemporaryDirectory() as folder, chdir(os.path.realpath(folder)):
        os.environ["KALDIPY_CACHE"] = os.path.abspath("cache")
        _write_all()
        shutil.rmtree(target := Path(__file__).parent / __version__, ignore_errors=True)
        shutil.copytree(".", target)


if __name__ == "__main__":
    main()
