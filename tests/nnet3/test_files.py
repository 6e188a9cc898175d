"""Old, edited and damaged network files."""

import random

import numpy as np
import pytest

from kaldipy.errors import KaldipyError
from kaldipy.io.serial import Reader
from kaldipy.nnet.nnet3 import NetworkScorer, Nnet3Network, read_model, read_network
from tests.fuzz.mutations import mutate
from tests.hmm import toys
from tests.nnet3.layers import LAYERS, stack
from tests.nnet3.made_up import MadeUp, tdnnf

FEATURES = np.random.default_rng(0).normal(size=(20, 200)).astype(np.float32)


def scores(data, subsampling=1):
    network = Nnet3Network(Reader.from_bytes(data, "net"))
    features = np.resize(FEATURES, (20, network.input_dim))
    ivector = np.ones(network.ivector_dim)
    return NetworkScorer(network, subsampling).compute(features, ivector=ivector)


@pytest.fixture
def text(tmp_path):
    return (
        stack(["tdnnf", "lstm", "convolution"]).write(tmp_path / "net", binary=False).read_bytes()
    )


def test_text_as_editors_save_it(text):
    edited = text.replace(b"<Nnet3> \n", b"<Nnet3> \n# a note\n").replace(b"\n", b"\r\n")
    assert np.array_equal(scores(b"\xef\xbb\xbf" + edited), scores(text))


@pytest.mark.parametrize("binary", [False, True])
def test_old_forms(tmp_path, binary):
    net, stats = MadeUp(3), {"ValueAvg": np.zeros(3), "DerivAvg": np.zeros(0), "Count": 0.0}
    node = net.add(
        "NaturalGradientAffine",
        net.add("NoOp", "input", Dim=3, **stats),
        LearningRate=0.1,
        LinearParams=2 * np.eye(3),
        BiasParams=np.ones(3),
        MaxChangePerSample=0.1,
        IsGradient=False,
        UpdateCount=lambda writer: writer.real(3.0, double=True),
    )
    node = net.add("Permute", node, ColumnMap=np.array([1.0, 0, 0]) if binary else [1, 0, 2])
    node = net.add("GeneralDropout", node, Dim=3, TestMode=(), Continuous=())
    node = net.add("Normalize", node, Dim=3, **stats)
    data = net.output(node).write(tmp_path / "net", binary=binary).read_bytes()
    wanted = (2 * np.resize(FEATURES, (20, 3)) + 1)[:, [1, 0, 2]]
    wanted /= np.sqrt((wanted**2).mean(1, keepdims=True))
    found = scores(data.replace(b"</NaturalGradient", b"<NaturalGradient"))
    assert np.allclose(found, wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"NoOpComponent", b"StatisticsPoolingComponent", "'StatisticsPoolingComponent', which"),
        (b"<Epsilon>", b"<Upsilon>", "'<Upsilon>' does not belong"),
        (b"<BlockDim> 4", b"<BlockDim> 5", "batchnorm4.*does not fit"),
        (b"<Epsilon> 0.001", b"<Epsilon> nan", "<Epsilon> is nan"),
        (b"name=input dim=7", b"name=input dim=8", "reads 27 columns, but its component takes 24"),
        (b"name=input dim=7", b"name=input dim=9999999", "not from 1 to 100000"),
        (b"name=output", b"name=output-0", "lacks a node"),
        (b"Offset(input, 3)", b"Offset(inpt, 3)", "inpt, which is no node"),
        (b"Offset(input, 3)", b"Offset(input, 3", "wrong arguments"),
        (b"Offset(input, 3)", b"Offset(input, 0.5)", "wrong arguments"),
        (b"Offset(input, 3)", b"Offset(input, 3000)", "limit of 1000 frames"),
        (b"Offset(input, 3)", b"Offset(input, 3, 1)", "not supported"),
        (b"Offset(input, 3)", b"ReplaceIndex(input, t, 0)", "not supported"),
        (b"Offset(input, 3)", b"Sum(" * 99 + b"input" + b")" * 99, "nests"),
        (b"IfDefined", b"Sum", "depends on itself"),
        (b".0, -3)", b".0, 0)", "no delay"),
        (b".0, -3)", b".0, 3)", "both forwards and backwards"),
        (b"ivector", b"other", "needs the input 'other'"),
    ],
)
def test_one_line_says_what_is_wrong(text, old, new, message):
    assert old in text
    with pytest.raises(KaldipyError, match=f"^net.*{message}"):
        scores(text.replace(old, new))


def test_parts_that_do_not_belong_together(tmp_path):
    transitions = toys.system()[0]
    with pytest.raises(KaldipyError, match="raw network"):
        read_model(tdnnf(3, 4).write(tmp_path / "raw"))
    with pytest.raises(KaldipyError, match="has 999 outputs"):
        read_model(tdnnf(3, 999).write(tmp_path / "mdl", transitions))
    with pytest.raises(KaldipyError, match="priors"):
        read_network(tdnnf(3, 4).write(tmp_path / "mdl", transitions, priors=np.ones(5)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", list(LAYERS)[:8])
def test_damage_never_gives_a_traceback(tmp_path, name):
    chance, refused = random.Random(name), 0
    for binary in (False, True):
        data = stack([name]).write(tmp_path / "net", binary=binary).read_bytes()
        for _ in range(25):
            try:
                assert len(scores(mutate(data, chance), 3)) == 7
            except KaldipyError as error:
                assert str(error).startswith("net") and "\n" not in str(error)
                refused += 1
    assert refused > 10
