"""A small Vosk model that really recognises the synthetic language, made in about a second.

It has chain's topology, 30 ms frames, and i-vectors that move its scores a little. Its network is a
linear classifier of three frames. The fixtures `vosk_folder` and `vosk_lookahead_folder` share it,
so copy a folder before you change it.
"""

import shutil

import numpy as np

from kaldipy.feat.config import FrontEndConfig
from kaldipy.fst.files import read_fst, write_fst
from kaldipy.graph.hcl import compile_hcl
from kaldipy.graph.hclg import GraphOptions
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object, write_object
from kaldipy.lang.folder import Lang
from kaldipy.lang.phones import strip_position
from kaldipy.lang.transducer import number_lexicon
from kaldipy.tree.context import ContextDependency
from tests.conftest import ROOT
from tests.nnet3.made_up import feedforward
from tests.synthetic import FORMANTS, LEXICON, RATE, _phone

DIM, IVECTOR_DIM = 13, 4
MODEL_CONF = """--min-active=200
--max-active=3000
--beam=13.0
--lattice-beam=6.0
--acoustic-scale=1.0
--frame-subsampling-factor=3
--endpoint.silence-phones=1:2:3:4:5
--endpoint.rule2.min-trailing-silence=0.5
--endpoint.rule3.min-trailing-silence=1.0
--endpoint.rule4.min-trailing-silence=2.0
"""

_PHONES = ["SIL", *FORMANTS]
_OFFSETS = (-1, 0, 1)
_SHARPNESS = 0.4


def write_static(root, synthetic, run):
    """Write ``vosk``, with a static graph, and beside it ``lang``, and ``exp`` with the tree."""
    lang, exp, folder = root / "lang", root / "exp", root / "vosk"
    topology = f"--topology={ROOT}/graphs/topologies/one_frame.topo"
    run("prepare-lang", topology, synthetic.dict, "<UNK>", root / "bare")
    run("format-lm", root / "bare", synthetic.lm, lang)
    for path in (exp, *(folder / name for name in ("am", "conf", "ivector", "graph/phones"))):
        path.mkdir(parents=True)
    shared = f"--shared-phones={lang}/phones/sets.int"
    run("gmm-init-mono", shared, lang / "topo", DIM, exp / "final.mdl", exp / "tree")
    run("mkgraph", "--self-loop-scale=1", lang, exp, exp / "graph")
    for name in ("HCLG.fst", "words.txt", "phones.txt", "phones/word_boundary.int"):
        shutil.copyfile(exp / "graph" / name, folder / "graph" / name)
    (folder / "conf/model.conf").write_text(MODEL_CONF)
    (folder / "conf/mfcc.conf").write_text("--use-energy=false\n--dither=0\n")

    features, labels = _examples(FrontEndConfig.read(folder / "conf/mfcc.conf").build())
    transitions = read_object(exp / "final.mdl", TransitionModel.read)
    names, of_pdf = Lang.read(lang).phones, np.zeros(transitions.num_pdfs, int)
    for phone, _, *pdfs in transitions.tuples.tolist():
        of_pdf[pdfs] = _PHONES.index(strip_position(names.symbol(phone)))
    weights, bias = _classifier(features, labels)
    network = feedforward([(weights[of_pdf], bias[of_pdf])], _OFFSETS, IVECTOR_DIM, True)
    network.write(folder / "am/final.mdl", transitions)
    write_extractor(folder / "ivector", features, labels)
    return folder


def write_lookahead(static, folder):
    """Copy the model, with HCL and G apart. They are plain FSTs, which Vosk could not search."""
    shutil.copytree(static, folder)
    (folder / "graph/HCLG.fst").unlink()
    lang, exp = Lang.read(static.parent / "lang"), static.parent / "exp"
    hcl = compile_hcl(
        number_lexicon(lang.lexicon, lang.phones, lang.words),
        read_object(exp / "tree", ContextDependency.read),
        read_object(exp / "final.mdl", TransitionModel.read),
        GraphOptions(self_loop_scale=1.0),
    )
    write_fst(hcl, folder / "graph/HCLr.fst")
    grammar = read_fst(lang.folder / "G.fst")
    write_fst(grammar._replace(ilabel=grammar.olabel), folder / "graph/Gr.fst")
    (folder / "graph/disambig_tid.int").write_text("")
    return folder


def _examples(front_end):
    """Return the features of random phones and pauses in many voices, and each frame's phone."""
    random, pieces, labels = np.random.default_rng(0), [], []
    for label in random.integers(len(_PHONES), size=700):
        voice = random.uniform([0.93, -1], [1.07, 1])
        pieces.append(_phone(_PHONES[label], *voice, random) if label else np.zeros(RATE // 8))
        labels.append(np.full(len(pieces[-1]), label))
    samples = np.concatenate(pieces)
    features = front_end.compute(samples + random.normal(0, 30, len(samples)))
    return features.astype(float), np.concatenate(labels)[200::160][: len(features)]


def _classifier(features, labels):
    """Fit Gaussians that share a covariance. The i-vector gets small random weights."""
    spliced = np.hstack([np.roll(features, -offset, axis=0) for offset in _OFFSETS])
    means = np.array([spliced[labels == label].mean(axis=0) for label in range(len(_PHONES))])
    weights = _SHARPNESS * means @ np.linalg.inv(np.cov((spliced - means[labels]).T))
    rest = np.random.default_rng(1).normal(0, 0.1, (len(means), IVECTOR_DIM))
    return np.hstack([weights, rest]), -0.5 * (weights * means).sum(axis=1)


def write_extractor(folder, features, labels, ivector_dim=IVECTOR_DIM):
    """Write an extractor with a Gaussian for each label, and a random subspace."""
    dim, offset, random = features.shape[1], 10.0, np.random.default_rng(2)
    groups = [features[labels == label] for label in np.unique(labels)]
    means = np.array([group.mean(axis=0) for group in groups])
    variances = np.array([group.var(axis=0) for group in groups])
    shares = np.full(len(groups), 1 / len(groups))
    centred = means - features.mean(axis=0)  # the UBM sees features after CMVN

    def write_ubm(writer):
        constants = np.log(shares) - 0.5 * (
            np.log(2 * np.pi * variances) + centred**2 / variances
        ).sum(1)
        writer.token("<DiagGMM>", "<GCONSTS>")
        writer.vector(constants.astype(np.float32))
        writer.token("<WEIGHTS>")
        writer.vector(shares.astype(np.float32))
        writer.token("<MEANS_INVVARS>")
        writer.matrix((centred / variances).astype(np.float32))
        writer.token("<INV_VARS>")
        writer.matrix((1 / variances).astype(np.float32))
        writer.token("</DiagGMM>")

    def write_subspace(writer):
        writer.token("<IvectorExtractor>", "<w>")
        writer.matrix(np.zeros((0, 0)))
        writer.token("<w_vec>")
        writer.vector(shares)
        writer.token("<M>")
        writer.int32(len(groups))
        for mean, variance in zip(means, variances):
            spread = random.normal(0, 0.3, (dim, ivector_dim - 1)) * np.sqrt(variance)[:, None]
            writer.matrix(np.column_stack([mean / offset, spread]))
        writer.token("<SigmaInv>")
        for variance in variances:
            writer.symmetric(np.diag(1 / variance))
        writer.token("<IvectorOffset>")
        writer.real(offset, double=True)
        writer.token("</IvectorExtractor>")

    sums = [[*features.sum(axis=0), len(features)], [*(features**2).sum(axis=0), 0]]
    middle = np.eye(dim, 3 * dim, dim, dtype=np.float32)
    write_object(folder / "final.dubm", write_ubm)
    write_object(folder / "final.ie", write_subspace)
    write_object(folder / "final.mat", lambda writer: writer.matrix(middle))
    write_object(folder / "global_cmvn.stats", lambda writer: writer.matrix(np.array(sums)))
    (folder / "splice.conf").write_text("--left-context=1\n--right-context=1\n")
    (folder / "online_cmvn.conf").write_text("# the defaults\n")


def write_rescore(folder, lang, run, forbidden):
    """Give a model a ``rescore/`` whose bigram makes one word all but impossible."""
    (rescore := folder / "rescore").mkdir()
    shutil.copy(lang / "G.fst", rescore)
    unigrams = [f"{-60 if word == forbidden else -1} {word} -0.1" for word in LEXICON]
    unigrams += ["-99 <s> 0", "-1 </s>"]
    lines = ["\\data\\", f"ngram 1={len(unigrams)}", "ngram 2=1", "\\1-grams:", *unigrams]
    (rescore / "lm.arpa").write_text("\n".join([*lines, "\\2-grams:", "-0.5 <s> KO", "\\end\\\n"]))
    run("copy-lm", f"--words={lang}/words.txt", rescore / "lm.arpa", rescore / "G.carpa")


def write_online_folder(static, folder, made_in):
    """Lay the model out as ``prepare_online_decoding.sh`` would have in the folder `made_in`."""
    copies = {"am": "", "graph": "graph", "ivector": "ivector_extractor", "conf": "conf"}
    for source, name in copies.items():
        shutil.copytree(static / source, folder / name)
    (folder / "conf/model.conf").unlink()
    for name in ("splice.conf", "online_cmvn.conf"):
        (folder / "ivector_extractor" / name).rename(folder / "conf" / name)
    (folder / "frame_subsampling_factor").write_text("3\n")
    (folder / "conf/online.conf").write_text(f"""--feature-type=mfcc
--mfcc-config={made_in}/conf/mfcc.conf
--ivector-extraction-config={made_in}/conf/ivector_extractor.conf
--endpoint.silence-phones=1:2:3:4:5
""")
    (
        folder / "conf/ivector_extractor.conf"
    ).write_text(f"""--splice-config={made_in}/conf/splice.conf
--cmvn-config={made_in}/conf/online_cmvn.conf
--lda-matrix={made_in}/ivector_extractor/final.mat
--global-cmvn-stats={made_in}/ivector_extractor/global_cmvn.stats
--diag-ubm={made_in}/ivector_extractor/final.dubm
--ivector-extractor={made_in}/ivector_extractor/final.ie
--max-remembered-frames=1000
--max-count=75
--ivector-period=10
""")
    return folder
