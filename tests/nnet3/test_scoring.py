"""Chunks and streams of made-up networks, against brute force."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kaldipy.errors import MismatchError, UsageError
from kaldipy.io import MATRIX, VECTOR, TableWriter, read_table
from kaldipy.nnet.nnet3 import ChunkOptions, NetworkScorer, read_network
from tests.hmm import toys
from tests.nnet3.brute_force import chunk_output
from tests.nnet3.layers import DIM, LAYERS, attention, stack
from tests.nnet3.made_up import MadeUp, feedforward, tdnnf


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def assert_close(found, wanted, share=1e-4):
    assert found.shape == wanted.shape
    assert abs(found - wanted).max() <= share * np.ptp(wanted)


def streamed(scorer, features, ivectors, cuts=(), **options):
    stream = scorer.stream(**options)
    pieces = zip(np.split(features, cuts), np.split(ivectors, cuts))
    return np.vstack([*(stream.accept(*piece) for piece in pieces), stream.finish()])


def check(tmp_path, names, seed):
    random = np.random.default_rng(seed)
    net = stack(names, seed, delay=int(random.choice([0, 5])))
    network = read_network(net.write(tmp_path / "net", binary=seed % 2))
    step, frames = int(random.integers(1, 5)), int(random.choice([1, 5, 40, 100]))
    scorer, features, ivectors = NetworkScorer(network, step), noise(frames, 7), noise(frames, 3)
    left, right, times = network.left_context, network.right_context, range(0, frames, step)

    wanted = []
    for first in range(0, frames, 24):
        chunk = range(first, min(first + 24, frames), step)
        context = left + (4 if first else 0), right + (2 if chunk[-1] < times[-1] else 1)
        ivector = ivectors[(first + chunk[-1]) // 2 // 10][None]
        wanted.append(chunk_output(net, features, chunk, context, ivector))
    options = ChunkOptions(24, 4, 2, 0, 1)
    found = scorer.compute(features, options, online_ivectors=ivectors, online_ivector_period=10)
    assert_close(found, np.vstack(wanted))

    assert scorer.can_stream == ("bidirectional" not in names)
    if scorer.can_stream:
        whole = streamed(scorer, features, ivectors, extra_left_context_initial=2)
        assert_close(whole, chunk_output(net, features, times, (left + 2, right), ivectors))
        for cuts in (range(frames), np.sort(random.integers(0, frames, 9))):
            found = streamed(scorer, features, ivectors, cuts, extra_left_context_initial=2)
            assert found.tobytes() == whole.tobytes()


@pytest.mark.parametrize("name", LAYERS)
def test_each_layer(tmp_path, name):
    check(tmp_path, [name], seed=2 * list(LAYERS).index(name) + 1)
    check(tmp_path, [name], seed=2)


@pytest.mark.parametrize("seed", range(12))
def test_random_stacks(tmp_path, seed):
    check(tmp_path, np.random.default_rng(seed).choice(list(LAYERS)[:13], 3).tolist(), seed)


@pytest.mark.parametrize("frames", [1, 2, 8, 9, 10])
def test_a_stream_leaves_out_the_frames_that_a_chunk_would(tmp_path, frames):
    net = MadeUp(DIM)
    scorer = NetworkScorer(
        read_network(net.output(attention(net, "input")).write(tmp_path / "a")), 3
    )
    features = noise(frames, DIM)
    for cuts in ([], range(frames), [2, 5]):
        found = streamed(scorer, features, noise(frames, 0), cuts)
        assert_close(found, chunk_output(net, features, range(0, frames, 3), (2, 0)))


def test_inputs_may_lie_in_memory_in_any_order(tmp_path):
    net = feedforward([(noise(5, 17), noise(5))], offsets=(-1, 0), ivector_dim=3)
    scorer, features = NetworkScorer(read_network(net.write(tmp_path / "a")), 2), noise(7, 20).T
    features.flags.writeable = False
    stream = scorer.stream()
    rows = [stream.accept(piece, noise(6)[::2]) for piece in np.split(features, 5)]
    wanted = chunk_output(net, features, range(0, 20, 2), (1, 0), noise(1, 6)[:, ::2])
    assert_close(np.vstack([*rows, stream.finish()]), wanted)


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return read_network(tdnnf(7, 50, 3, dim=111).write(tmp_path_factory.mktemp("net") / "raw"))


def test_a_row_comes_as_soon_as_its_context_is_there(chain):
    stream = NetworkScorer(chain, 3).stream()
    counts = [len(stream.accept(frame[None], noise(3))) for frame in noise(12, 7)]
    assert (chain.left_context, chain.right_context) == (5, 5)
    assert np.flatnonzero(counts).tolist() == [5, 8, 11]
    assert len(stream.finish()) == 1
    with pytest.raises(UsageError, match="finished"):
        stream.accept(noise(1, 7), noise(3))


def test_layers_after_the_subsampling_run_at_its_rate(chain):
    steps = NetworkScorer(chain, 3)._program.tables.steps
    rates = [int(phases).bit_count() for phases in steps["phases"][steps["outputs"] > 0]]
    assert rates == [3, 2, 1, 1, 1, 1, 1, 1]


def test_a_long_stream_forgets_its_start(chain):
    scorer, features, ivectors = NetworkScorer(chain, 3), noise(6000, 7), noise(6000, 3)
    whole = streamed(scorer, features, ivectors, range(0, 6000, 170))
    assert np.array_equal(whole[-90:], streamed(scorer, features[-300:], ivectors[-300:])[-90:])


def test_threads_share_a_scorer(chain):
    scorer = NetworkScorer(chain, 3)

    def score(seed):
        return streamed(scorer, noise(400, 7, seed=seed), noise(400, 3), range(0, 400, 20))

    with ThreadPoolExecutor(4) as threads:
        assert np.array_equal(list(threads.map(score, range(8))), list(map(score, range(8))))


def test_a_scorer_travels_to_other_processes(chain):
    scorer = NetworkScorer(chain, 3)
    wanted = scorer.compute(noise(30, 7), ivector=noise(3))
    copy = pickle.loads(pickle.dumps(scorer))
    assert np.array_equal(copy.compute(noise(30, 7), ivector=noise(3)), wanted)


def test_8_bit_weights_are_close_and_ignore_cuts(chain):
    exact, small = (NetworkScorer(chain, 3, precision=each) for each in ("float32", "int8"))
    inputs = noise(200, 7), noise(200, 3)
    found = streamed(small, *inputs)
    assert_close(found, streamed(exact, *inputs), 0.02)
    assert not np.array_equal(found, streamed(exact, *inputs))
    assert np.array_equal(found, streamed(small, *inputs, range(200)))


def test_inputs_that_do_not_fit(chain, tmp_path):
    scorer = NetworkScorer(chain, 3)
    assert scorer.compute(np.zeros((0, 0))).shape == scorer.stream().finish().shape == (0, 50)
    for features, ivectors, message in [
        (noise(5, 8), noise(3), "7 features"),
        (noise(7), noise(3), "7 features"),
        (noise(5, 7), None, "dimension 3, not 0"),
        (noise(5, 7), noise(5, 4), "dimension 3, not 4"),
        (noise(5, 7), noise(4, 3), "5 frames came with 4"),
    ]:
        with pytest.raises(MismatchError, match=message):
            scorer.stream().accept(features, ivectors)
    with pytest.raises(MismatchError, match="too few"):
        scorer.compute(noise(300, 7), online_ivectors=noise(9, 3), online_ivector_period=10)
    with pytest.raises(MismatchError, match="one i-vector"):
        scorer.compute(noise(30, 7), ivector=noise(30, 3))
    with pytest.raises(UsageError, match="bidirectional"):
        NetworkScorer(read_network(stack(["bidirectional"]).write(tmp_path / "raw"))).stream()


def test_commands(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    transitions = toys.system()[0]
    pdfs = transitions.num_pdfs
    weights, bias, priors = noise(pdfs, 6), noise(pdfs), np.linspace(0.1, 0.2, pdfs)
    feedforward([(weights, bias)], ivector_dim=2).write("mdl", transitions, priors)
    with TableWriter("ark:feats", MATRIX) as table:
        for key, frames in {"a": 7, "empty": 0, "stranger": 7}.items():
            table.write(key, noise(frames, 4))
    with TableWriter("ark:ivectors", VECTOR) as table:
        table.write("ana", noise(2))
    (tmp_path / "utt2spk").write_text("a ana\nempty ana\nstranger ben\n")
    flags = "--ivectors=ark:ivectors --utt2spk=ark:utt2spk --use-priors --apply-exp --use-gpu=no"
    flags += " --acoustic-scale=0.5 --frame-subsampling-factor=3"
    log = run("nnet3-compute", *flags.split(), "mdl", "ark:feats", "ark:out").stderr
    ((key, found),) = read_table("ark:out", MATRIX)
    outputs = noise(7, 4)[::3] @ weights[:, :4].T + weights[:, 4:] @ noise(2) + bias
    assert key == "a" and "failed 2" in log
    assert_close(found, np.sqrt(np.exp(outputs) / priors))
    assert "needs i-vectors" in run("nnet3-compute", "mdl", "ark:feats", "ark:x", status=1).stderr

    info = run("nnet3-am-info", "mdl").text
    assert info.startswith(f"input-dim: 4\nivector-dim: 2\nnum-pdfs: {pdfs}\n")
    assert "prior-min: 0.1\n" in info and f"num-parameters: {7 * pdfs}\n" in info
    assert info.endswith("# Nnet info follows.\n" + run("nnet3-info", "mdl").text)
