"""What all decoders share: `decode`, and the errors for a wrong type."""

import numpy as np
import pytest

from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder import FasterDecoder, SearchGraph, SimpleDecoder
from kaldipy.errors import UsageError
from kaldipy.fst import Fst
from kaldipy.hmm import ListedPhoneModels, PhoneHmm
from kaldipy.lang import parse_dictionary
from kaldipy.lattice import best_path
from kaldipy.lm.grammar import phrase_grammar
from kaldipy.twopass import TwoPassDecoder, compile_network

GRAPH = Fst.from_arcs(
    [(0, 1, 1, 1, 0), (1, 1, 1, 0, 0), (0, 2, 2, 2, 0), (2, 2, 2, 0, 0)], {1: 0, 2: 0}
)


def two_pass():
    loop = np.array([[0, 1, 0], [0, 0.5, 0.5], [0, 0, 0]])
    models = ListedPhoneModels([PhoneHmm([n], loop) for n in range(2)], {"a": 0, "b": 1})
    grammar, dictionary = phrase_grammar(["A", "B"]), parse_dictionary("A a\nB b")
    return TwoPassDecoder(compile_network(models, grammar, dictionary))


@pytest.fixture(params=["faster", "simple", "two-pass"])
def decoder(request):
    return {
        "faster": lambda: FasterDecoder(SearchGraph.from_fst(GRAPH, [0, 0, 1])),
        "simple": lambda: SimpleDecoder(GRAPH, [0, 0, 1]),
        "two-pass": two_pass,
    }[request.param]()


def test_decode_takes_one_utterance_after_another(decoder):
    for index, frames in ((1, 5), (0, 3)):
        lattice = decoder.decode(MatrixDecodable(9 * np.eye(2)[[index] * frames]))
        assert (best_path(lattice).words.tolist(), lattice.num_frames) == ([index + 1], frames)


def test_an_array_is_not_a_decodable(decoder):
    for call in (decoder.decode, decoder.advance):
        with pytest.raises(UsageError, match=r"not ndarray; .* MatrixDecodable"):
            call(np.zeros((3, 2)))
