import gzip
import struct

import numpy as np
import pytest

from kaldipy.errors import KaldipyError
from kaldipy.model.htk.files import read_hmm_list, read_hmms, write_binary_hmm_list, write_hmms
from kaldipy.model.htk.scoring import HtkScorer
from tests.htk.models import HMMS, KINDS, LIST, Generated

MACROS = """~o <HMMSetId> demo <VecSize> 2 <MFCC_0_K> <nullD>
~v "varFloor1" <Variance> 2 0.01 0.01
~u centre <Mean> 2 1 2
~v wide <Variance> 2 4 9
~w "one" <SWeights> 1 1.0
~d "long" <Duration> 1 5.0
~r "rtree" <RegTree> 2 <Node> 1 2 3 <TNode> 2 1 <TNode> 3 1
~m "book1" <RClass> 1 ~u centre ~v wide <GConst> 7.26
~m "book3" <Mean> 2 -1 0 ~v wide
~p "shared" <Stream> 1 <NumMixes> 4 <TMix> book 0.5 0.0 0.25*2
~t "T" <TransP> 4 0 1 0 0  0 .5 .5 0  0 0 .5 .5  0 0 0 0
"""
HMM = """~h "<s>" <BeginHMM> <NumStates> 4
<State> 3 <SID> 1 ~w "one" ~p "shared" ~d "long"
<State> 2 <SID> 0 <NumMixes> 3 <Mixture> 3 1.0 ~m "book3"
~t "T" <EndHMM>
"""


def saved(tmp_path, data, name="hmmdefs"):
    (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return tmp_path / name


def assert_same(one, other, features):
    assert (one.kind, one.stream_sizes) == (other.kind, other.stream_sizes)
    assert one.hmms.keys() == other.hmms.keys()
    for name, hmm in one.hmms.items():
        assert hmm.states == other.hmms[name].states
        matrices = one.matrices[hmm.matrix], other.matrices[other.hmms[name].matrix]
        np.testing.assert_allclose(*matrices, rtol=1e-5)
    scores = (HtkScorer(model).log_likelihoods(features) for model in (one, other))
    np.testing.assert_allclose(*scores, rtol=1e-4, atol=1e-3)


def test_every_macro_across_files(tmp_path):
    macros = saved(tmp_path, gzip.compress(MACROS.encode()), "macros")
    model = read_hmms(macros, saved(tmp_path, HMM))
    assert (str(model.kind), model.dim, model.hmms["<s>"].states) == ("MFCC_0", 2, (0, 1))
    (plain,), (tied,) = (state.mixtures for state in model.states)
    assert (tied.codebook, tied.weights.tolist(), plain.gaussians) == ("book", [0.5, 0.25], (1,))
    assert np.array(model.gaussians).tolist() == [[[1, 2], [4, 9]], [[-1, 0], [4, 9]]]


def test_without_sid_states_are_numbered_as_they_appear(tmp_path):
    text = MACROS + HMM.replace("<SID> 1", "").replace("<SID> 0", "")
    assert read_hmms(saved(tmp_path, text)).hmms["<s>"].states == (1, 0)


def test_htk_binary_form(tmp_path):
    def tag(code, layout="", *values):
        return b":" + bytes([code]) + struct.pack(">" + layout, *values)

    data = b"~o\n" + tag(5, "2h", 1, 2) + tag(6, "h", 2) + tag(7) + b"<USER>" + tag(12)
    for number in (1, 2, 3):
        data += b'~m "b%d"\n' % number + tag(20, "h2f", 2, number, 0) + tag(21, "h2f", 2, 4, 9)
        data += tag(24, "f", 7.26)
    data += b'~h "a"\n' + tag(0) + tag(4, "h", 3) + tag(15, "h", 2) + tag(3, "h", 3) + tag(16)
    data += b' "b"' + struct.pack(">fBf", 0.25 - 2, 2, 0.5)
    data += tag(27, "h9f", 3, 0, 1, 0, 0, 0.5, 0.5, 0, 0, 0) + tag(2)
    model = read_hmms(saved(tmp_path, data))
    assert model.states[0].mixtures[0].weights.tolist() == [0.25, 0.25, 0.5]
    assert [gaussian.mean[0] for gaussian in model.gaussians] == [1, 2, 3]
    assert model.matrices[0][1].tolist() == [0, 0.5, 0.5]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, binary, tmp_path):
    generated = Generated(kind)
    model = read_hmms(generated.write(tmp_path))
    assert {name: list(hmm.states) for name, hmm in model.hmms.items()} == {
        name: states for name, (states, _) in HMMS.items()
    }
    write_hmms(tmp_path / "copy.gz", model, binary=binary)
    assert_same(model, read_hmms(tmp_path / "copy.gz"), generated.features())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp932", "euc_jp"])
def test_text_as_people_save_it(encoding, tmp_path):
    def resaved(text, name):
        return saved(tmp_path, text.replace("\n", "\r\n").encode(encoding), name)

    model = read_hmms(resaved(MACROS + HMM.replace("<s>", "りんご"), "hmmdefs"))
    names = read_hmm_list(resaved("りんご\n\nみかん\tりんご \n", "list"), model)
    assert names == {"りんご": "りんご", "みかん": "りんご"}


def test_mkbinhmm_embeds_the_configuration(tmp_path, run):
    config = saved(tmp_path, "SOURCERATE = 1250\nNUMCHANS = 26\nLOFREQ = 100\nUSEPOWER = T", "c")
    run("mkbinhmm", "-htkconf", config, saved(tmp_path, MACROS + HMM), tmp_path / "bin")
    options = read_hmms(tmp_path / "bin").front_end()
    assert (options.sample_frequency, options.frame_size, options.num_channels) == (8000, 204, 26)
    assert (options.low_freq, options.use_power, options.energy_scale) == (100, True, 0.1)
    assert (options.target_kind, options.num_ceps) == ("MFCC_0", 1)


def test_a_binary_list_finds_each_name_by_its_bits(tmp_path, run):
    hmmdefs = Generated("plain").write(tmp_path)
    run("mkbinhmmlist", hmmdefs, tmp_path / "list", tmp_path / "bin")
    names = read_hmm_list(tmp_path / "bin", read_hmms(hmmdefs))
    assert names == {line.split()[0]: line.split()[-1] for line in LIST.splitlines()}
    data = (tmp_path / "bin").read_bytes()
    count = struct.unpack_from("<i", data, 4)[0]
    zero, one, value = np.frombuffer(data, "<i4", 3 * count, 12).reshape(3, -1)
    for leaf, name in enumerate(names):
        bits, node = np.unpackbits(np.frombuffer(name.encode().ljust(20, b"\0"), np.uint8)), 0
        while zero[node] >= 0:
            node = (one if bits[value[node]] else zero)[node]
        assert value[node] == leaf


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<Mean> 2 1 2", "<Mean> 2 1,5 2", r"hmmdefs:3: expected a number .* '1,5'"),
        ("<Mean> 2 1 2", "<Mean> 2 1", r"hmmdefs:3: <MEAN> needs 2 numbers, but has 1"),
        ("<Mean> 2 1 2", "<Mean> 999999 1", "only 0 to 32767"),
        ("<Mean> 2 1 2", "<Mean> 2 nan 2", "not finite"),
        ("2 4 9", "2 4 0", "variance is not positive"),
        ("~v wide <G", "~v narrow <G", r'hmmdefs:8: ~v "narrow" is not defined'),
        ("~v wide <G", "<InvCovar> 2 1 0 1 <G", "full covariances are not supported"),
        ("<nullD>", '<InputXform> ~j "hlda"', "transforms are not supported"),
        ("~u centre <", "~v wide <Variance> 1 1 ~u centre <", "defined twice"),
        ("0.25*2", "0.25*2000000000", "needs 4 weights"),
        ("<SID> 1", "<SID> 5", "its own number from 0 to 1"),
        ("<State> 3", "<State> 2", "expected <STATE> 3"),
        ("0 0 .5 .5", "0 0 1 0", "none out of them"),
        ("<EndHMM>", "", "expected <ENDHMM>, found the end of the file"),
        (HMM, "", "no HMM is defined"),
        (MACROS, "", "give the file with ~o first"),
        (MACROS, "version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (MACROS, "\0B<TransitionModel> ", "a Kaldi model"),
        (MACROS, LIST, "expected a macro"),
    ],
)
def test_bad_definitions_are_named(old, new, message, tmp_path):
    with pytest.raises(KaldipyError, match=message):
        read_hmms(saved(tmp_path, (MACROS + HMM).replace(old, new)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\nb-a+b x\n", "1 HMMs that .* lacks, such as 'x'"),
        ("a\na b\n", "list:2: a is already mapped"),
        ("A [A] a b\n", "list:1: expected a logical name"),
        (MACROS, "defines HMMs"),
        ("\n", "lists no HMM"),
    ],
)
def test_bad_lists_are_named(text, message, tmp_path):
    model = read_hmms(Generated("plain").write(tmp_path))
    with pytest.raises(KaldipyError, match=message):
        read_hmm_list(saved(tmp_path, text, "list"), model)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["text", "binary", "list"])
def test_damage_gives_an_error_or_a_usable_model(form, tmp_path):
    generated = Generated("streams")
    model, path = read_hmms(generated.write(tmp_path)), tmp_path / "copy"
    if form == "list":
        write_binary_hmm_list(path, read_hmm_list(tmp_path / "list", model), model)
    else:
        write_hmms(path, model, binary=form == "binary")
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(120):
        data, place = bytearray(whole), rng.integers(len(whole))
        data[place : None if trial % 4 == 0 else place + 1] = [rng.integers(128 << trial % 2)]
        try:
            if form == "list":
                read_hmm_list(saved(tmp_path, data), model)
            else:
                HtkScorer(read_hmms(saved(tmp_path, data))).log_likelihoods(generated.features(2))
        except KaldipyError:
            refused += 1
    assert refused > 10


def test_julius_binary_hmm_equals_its_source(julius_ref):
    models = (read_hmms(julius_ref / "voxforge" / name) for name in ("hmmdefs", "hmmdefs.binhmm"))
    assert_same(*models, np.random.default_rng(0).normal(size=(5, 25)))
