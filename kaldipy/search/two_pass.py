"""The two-pass search, as a model and the user's options set it up."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

from kaldipy.decodable import Decodable, check_decodable
from kaldipy.decoder.protocol import SearchError
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lang.lexicon import Pronunciation
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Notes
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.reversal import NgramPair
from kaldipy.model.base import Model, insertion_penalty
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.options import require
from kaldipy.search.base import Search
from kaldipy.search.language import Language
from kaldipy.search.pronunciations import grammar_dictionary
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.twopass.decoder import TwoPassDecoder
from kaldipy.twopass.network import LanguageModel, Network, compile_network
from kaldipy.twopass.options import TwoPassOptions
from kaldipy.twopass.results import Result

_log = logging.getLogger(__name__)


class TwoPassSearch(Search):
    """Julius's search over a `network` of words. `frame_shift` is in seconds."""

    def __init__(
        self, network: Network, options: TwoPassOptions | None = None, *, frame_shift: float = 0.01
    ) -> None:
        self.network, self.options = network, options or TwoPassOptions()
        scale = 1 / self.options.lm_weight
        super().__init__(Notes(scale, 0.0, frame_shift, network.spellings, word_aligned=True))

    @classmethod
    def open(
        cls,
        model: Model,
        flags: TwoPassFlags | None = None,
        decoding: DecodeOptions | None = None,
    ) -> Self:
        """Read the words and the language model that `flags` names, by default the model's."""
        flags = flags or TwoPassFlags()
        search = two_pass_search(model, Language.read(flags), decoding or DecodeOptions(), flags)
        return cls(search.network, search.options, frame_shift=model.frame_shift)

    def new_decoder(self, *, first_pass: bool = False) -> TwoPassDecoder:
        options = replace(self.options, preset="efficient", nbest=1) if first_pass else self.options
        return TwoPassDecoder(self.network, options)

    def run(self, decodable: Decodable, *, first_pass: bool = False, key: str = "") -> Lattice:
        key = key or "an utterance"
        return self.lattice(self.recognize(decodable, first_pass=first_pass, key=key))

    def recognize(
        self, decodable: Decodable, *, first_pass: bool = False, key: str = "an utterance"
    ) -> Result:
        """Decode a whole utterance, to N-best sentences that can be aligned."""
        check_decodable(decodable)
        if not decodable.num_frames_ready:
            raise SearchError("it has no frames")
        # A borrowed decoder would hold on to its trellis.
        decoder = self.new_decoder(first_pass=first_pass)
        decoder.advance(decodable)
        result = decoder.result()
        if result.fell_back and not first_pass:
            _log.warning("%s: pass 2 found no sentence, so pass 1's is given", key)
        return result

    def lattice(self, result: Result) -> Lattice:
        """Return a result's word graph, with this model's frame shift."""
        lattice = result.lattice
        return lattice.with_notes(replace(lattice.notes, frame_shift=self.notes.frame_shift))


def two_pass_search(
    model: Model, language: Language, decoding: DecodeOptions, flags: TwoPassFlags
) -> TwoPassSearch:
    """Compile a network of words, with the weights and beams that were given or the model's."""
    require(language.fst is None, "an FST as G is for the graph decoder; choose that")
    models = model.phone_models
    options = _settled(model, flags, decoding, has_grammar=bool(language.grammars))
    words: LanguageModel
    guessed: Sequence[Pronunciation] = ()
    if language.grammars:
        words, dictionary, guessed = grammar_dictionary(model, language)
    else:
        words = language.ngram or model.lm_pair
        dictionary = [*(language.dictionary or own_words(model, words)), *language.added]
    network = compile_network(models, words, dictionary, options=flags.network)
    search = TwoPassSearch(network, options, frame_shift=model.frame_shift)
    search.guessed = guessed
    return search


def own_words(model: Model, language: LanguageModel) -> Iterator[DictionaryEntry]:
    """The model's lexicon; with an N-gram, only its words, as in a compiled graph."""
    lm = language.main if isinstance(language, NgramPair) else language
    for word, phones, probability in model.lexicon.entries:
        if not isinstance(lm, NgramModel) or word in lm.word_ids:
            yield DictionaryEntry(word, phones, None, math.log(probability))
        elif word == model.facts.unknown_word and lm.unk >= 0:
            yield DictionaryEntry(lm.words[lm.unk], phones, word, math.log(probability))


def _settled(
    model: Model, flags: TwoPassFlags, decoding: DecodeOptions, *, has_grammar: bool
) -> TwoPassOptions:
    """Convert the graph decoder's beams and weights, which count where `flags` says nothing."""
    require(
        flags.lm_weight is None or decoding.acoustic_scale is None,
        "--lm-weight is the inverse of --acoustic-scale; give only one",
    )
    weight, penalty = model.two_pass_weights(has_grammar=has_grammar)
    if decoding.acoustic_scale is not None:
        require(decoding.acoustic_scale > 0, "--acoustic-scale must be above 0")
        weight = 1 / decoding.acoustic_scale
    weight = weight if flags.lm_weight is None else flags.lm_weight
    if flags.insertion_penalty is not None:
        penalty = flags.insertion_penalty
    elif decoding.word_ins_penalty is not None:
        penalty = insertion_penalty(decoding.word_ins_penalty, weight)
    widths: dict[str, Any] = {
        "first_beam": decoding.beam and decoding.beam * weight,
        "graph_beam": decoding.lattice_beam and decoding.lattice_beam * weight,
        "first_max_active": decoding.max_active,
        "first_min_active": decoding.min_active,
    }
    widths = {name: getattr(flags.search, name) or value for name, value in widths.items()}
    return replace(flags.search, lm_weight=weight, insertion_penalty=penalty, **widths)
