"""Tell speech that a grammar allows from speech that it would only be forced into."""

import math
from dataclasses import replace

import numpy as np

from kaldipy.arrays import Bools, Floats, Seconds
from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.protocol import Hypothesis, SearchError
from kaldipy.fst.core import Fst
from kaldipy.lang.lexicon import Lexicon, Pronunciation
from kaldipy.lang.phones import strip_position
from kaldipy.lang.transducer import number_lexicon
from kaldipy.model.base import Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.search.graph import GraphSearch

# Counted as speech that fits. On a word or two, chance alone can make the right sentence fit badly.
_GRACE: Seconds = 1.0
# A chain model's scores lie closer together than those of GMMs, for which the limit was chosen.
_CHAIN_WEIGHT = 3.0
_GRAMMAR_BEAM_FACTOR = 2  # a grammar has few paths, and the one that ends must not be lost


def require_whole_sentences(search: GraphSearch, given: DecodeOptions) -> None:
    """Make a grammar's search fail where no sentence ends, and widen a beam that is not given."""
    beam = given.beam or _GRAMMAR_BEAM_FACTOR * search.options.beam
    search.options = replace(search.options, beam=beam, allow_partial=False)


class PhoneLoopVerifier:
    """Compares a grammar's best sentence with the best string of any phones at all."""

    def __init__(self, model: Model, grammar: GraphSearch) -> None:
        self._model, self._grammar = model, grammar
        self._loop = None if model.has_free_topology else _phone_loop(model)
        self._is_speech = ~np.isin(model.transitions.phone, model.silence_phones)

    def __call__(self, features: Floats) -> float:
        """Return the log-likelihood that the grammar loses on each frame of speech.

        `features` (frames, dim) are normalised. It is infinite if no sentence can end.
        """
        decodable = self._model.new_speaker().decodable(features)
        scores = np.empty((decodable.num_frames_ready, decodable.num_indices), np.float32)
        decodable.fill(0, scores)
        try:
            forced, (free_cost, speech) = _best_path(self._grammar, scores), self._free(scores)
        except SearchError:
            return math.inf
        speech |= self._is_speech[forced.alignment]
        grace = round(_GRACE / self._model.frame_shift) if self._loop else 0  # CTC's are sure
        loss = _weight(self._model) * (forced.acoustic_cost - free_cost)
        return loss / max(int(speech.sum()) + grace, 1)

    def _free(self, scores: Floats) -> tuple[float, Bools]:
        """Return the cost of the best string of phones, and which frames it takes for speech."""
        if self._loop:
            path = _best_path(self._loop, scores)
            return path.acoustic_cost, self._is_speech[path.alignment]
        # In CTC any token may follow any other.
        letters = self._model.transitions.pdf[1:][self._is_speech[1:]]
        return -float(scores.max(axis=1).sum()), np.isin(scores.argmax(axis=1), letters)


def _weight(model: Model) -> float:
    return _CHAIN_WEIGHT if model.subsampling > 1 else 1.0


def _best_path(search: GraphSearch, scores: Floats) -> Hypothesis:
    decoder = FasterDecoder(search.graph, search.options)
    decoder.start()
    decoder.advance(MatrixDecodable(scores))
    return decoder.best()


def _phone_loop(model: Model) -> GraphSearch:
    """Compile a graph whose words are the lexicon's phones, all equally likely."""
    pauses = {strip_position(model.phones.symbol(phone)) for phone in model.silence_phones}
    entries = [Pronunciation(f"/{one}/", (one,)) for one in sorted(model.lexicon.phones - pauses)]
    lexicon = number_lexicon(model.with_silence(Lexicon(entries)), model.phones)
    labels = sorted(lexicon.words[entry.word] for entry in entries)
    loop = Fst.from_arcs([(0, 0, label, label, math.log(len(labels))) for label in labels], {0: 0})
    search, weight = GraphSearch.compile(model, lexicon, loop), _weight(model)
    scale, beam = weight * search.options.acoustic_scale, weight * search.options.beam
    search.options = replace(search.options, acoustic_scale=scale, beam=beam)
    return search
