"""The two-pass search over a model folder or an HTK model, set up from files and options."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

from kaldipy.arrays import Floats
from kaldipy.decodable import Decodable, MatrixDecodable
from kaldipy.decoder.protocol import SearchError
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.hmm.phone_models import PhoneModels, TreePhoneModels
from kaldipy.io.streams import Name
from kaldipy.lang.htk_dictionary import DictionaryEntry, read_dictionary
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Notes
from kaldipy.lm.files import read_ngram_pair
from kaldipy.lm.grammar.files import read_grammar, read_word_list
from kaldipy.lm.ngram import LN10
from kaldipy.lm.reversal import NgramPair
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.htk.options import ScoringOptions
from kaldipy.model.htk.outprob import from_outprob
from kaldipy.model.htk.phones import phone_models
from kaldipy.model.htk.scoring import HtkScorer
from kaldipy.model.loaders.htk import HtkModel
from kaldipy.model.loaders.kaldi import Model, locate_model
from kaldipy.model.systems.base import Scoring
from kaldipy.options import flag_name, format_options, require
from kaldipy.parallel.executor import map_ordered
from kaldipy.search.base import Search
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.twopass.decoder import TwoPassDecoder
from kaldipy.twopass.network import LanguageModel, Network, compile_network
from kaldipy.twopass.options import TwoPassOptions
from kaldipy.twopass.results import Result

_log = logging.getLogger(__name__)

_KALDI_WEIGHT = 12.0
_JULIUS_WEIGHT, _JULIUS_PENALTY = 8.0, -2.0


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
        model: Model | HtkModel,
        flags: TwoPassFlags | None = None,
        decoding: DecodeOptions | None = None,
    ) -> Self:
        """Read the words and the language model; a model folder's own serve by default.

        `decoding` has the graph decoder's beams and weights. They are converted to this search's
        units, and count where `flags` says nothing.
        """
        flags = flags or TwoPassFlags()
        options = search_options(model, flags, decoding, has_grammar=flags.has_grammar)
        if isinstance(model, HtkModel):
            return cls(_htk_network(model, flags), options, frame_shift=model.frame_shift)
        return cls(_folder_network(model, flags), options, frame_shift=_frame_shift(model))

    def new_decoder(self, *, rough: bool = False) -> TwoPassDecoder:
        options = replace(self.options, preset="efficient", nbest=1) if rough else self.options
        return TwoPassDecoder(self.network, options)

    def run(self, decodable: Decodable, *, rough: bool = False) -> Lattice:
        return self.lattice(self.recognize(decodable, rough=rough))

    def recognize(
        self, decodable: Decodable, *, rough: bool = False, key: str = "an utterance"
    ) -> Result:
        """Decode a whole utterance, to N-best sentences that can be aligned."""
        if not decodable.num_frames_ready:
            raise SearchError("it has no frames")
        decoder = self.new_decoder(rough=rough)  # a borrowed one would hold on to its trellis
        decoder.advance(decodable)
        result = decoder.result()
        if result.fell_back and not rough:
            _log.warning("%s: pass 2 found no sentence, so pass 1's is given", key)
        return result

    def lattice(self, result: Result) -> Lattice:
        """Return a result's word graph, with this model's frame shift."""
        lattice = result.lattice
        return lattice.with_notes(replace(lattice.notes, frame_shift=self.notes.frame_shift))


def open_model(name: Name | None, flags: TwoPassFlags, **front_end: Any) -> Model | HtkModel:
    """Open a model folder, or the file of an HTK model with changes to its `front_end`."""
    if not (path := locate_model(name)).is_dir():
        return HtkModel.open(path, flags.files, **front_end)
    unused = ", ".join(map(flag_name, front_end))
    require(not unused, f"{unused}: only for HTK models; {path} has its own front end")
    return Model.open(path)


def scorer(model: Model | HtkModel, flags: TwoPassFlags, *, outprob: bool = False) -> Scoring:
    """Return what scores one utterance's raw features, with no adaptation to the speaker.

    With `outprob` it takes Julius's output-probability vectors in their place.
    """
    if outprob:
        require(flags.scoring == ScoringOptions(), "outside scores leave no Gaussians to prune")
        count = len(model.hmms.states) if isinstance(model, HtkModel) else model.tree.num_pdfs
        return lambda vectors: MatrixDecodable(from_outprob(vectors, count))
    if isinstance(model, HtkModel):
        return HtkScorer(model.hmms, flags.scoring).decodable
    system, scoring = model.system, model.system.unadapted()

    def score(raw: Floats) -> Decodable:
        system.pipeline.check(raw.shape[1], system.dim)
        return scoring(system.pipeline.apply(raw))

    return score


def decode_htk(
    name: Name | None,
    flags: TwoPassFlags,
    decoding: DecodeOptions,
    utterances: Iterable[tuple[str, Floats]],
    num_threads: int = 1,
) -> Iterator[tuple[str, Lattice | KaldipyError]]:
    """Stream each utterance's lattice under an HTK model, or why it has none.

    The features are whole vectors of the model's kind, as ``compute-htk-feats`` gives them.
    """
    model = HtkModel.open(locate_model(name), flags.files)
    search, score = TwoPassSearch.open(model, flags, decoding), scorer(model, flags)

    def attempt(utterance: tuple[str, Floats]) -> tuple[str, Lattice | KaldipyError]:
        key, features = utterance
        if features.size and features.shape[1] != model.hmms.dim:
            raise MismatchError(
                f"{key} has {features.shape[1]} values a frame, but {model.hmms.source} takes "
                f"{model.hmms.dim} of {model.hmms.kind}; use compute-htk-feats --model"
            )
        try:
            return key, search.lattice(search.recognize(score(features), key=key))
        except KaldipyError as error:
            return key, error

    return map_ordered(attempt, utterances, num_threads)


def search_options(
    model: Model | HtkModel,
    flags: TwoPassFlags,
    decoding: DecodeOptions | None,
    *,
    has_grammar: bool,
) -> TwoPassOptions:
    """Return the weights and beams that were given, and the model's for the rest."""
    decoding = decoding or DecodeOptions()
    if isinstance(model, HtkModel):
        return _settled(flags, decoding, _JULIUS_WEIGHT, 0.0 if has_grammar else _JULIUS_PENALTY)
    own = DecodeOptions.of_model(model.settings)
    weight = 1 / own.acoustic_scale if own.acoustic_scale else _KALDI_WEIGHT
    return _settled(flags, decoding, weight, _in_log10(own.word_ins_penalty, weight))


def phones_of(model: Model | HtkModel) -> PhoneModels:
    """Return a model's HMMs as the two-pass search takes them."""
    if isinstance(model, HtkModel):
        return phone_models(model.hmms, model.hmm_list)
    return TreePhoneModels(
        model.system.transitions,
        model.tree,
        model.phones,
        silence=model.facts.optional_silence or None,
        silence_probability=model.facts.silence_probability,
    )


def _settled(
    flags: TwoPassFlags, decoding: DecodeOptions, weight: float, penalty: float
) -> TwoPassOptions:
    """Settle the weights and beams. `weight` and `penalty` are the model's defaults."""
    require(
        flags.lm_weight is None or decoding.acoustic_scale is None,
        "--lm-weight is the inverse of --acoustic-scale; give only one",
    )
    if decoding.acoustic_scale is not None:
        require(decoding.acoustic_scale > 0, "--acoustic-scale must be above 0")
        weight = 1 / decoding.acoustic_scale
    weight = weight if flags.lm_weight is None else flags.lm_weight
    if flags.insertion_penalty is not None:
        penalty = flags.insertion_penalty
    elif decoding.word_ins_penalty is not None:
        penalty = _in_log10(decoding.word_ins_penalty, weight)
    widths: dict[str, Any] = {
        "first_beam": decoding.beam and decoding.beam * weight,
        "graph_beam": decoding.lattice_beam and decoding.lattice_beam * weight,
        "first_max_active": decoding.max_active,
    }
    widths = {name: getattr(flags.search, name) or value for name, value in widths.items()}
    return replace(flags.search, lm_weight=weight, insertion_penalty=penalty, **widths)


def _frame_shift(model: Model) -> float:
    """A converted HTK model may take features that no front end here can compute."""
    if model.front_end is None:
        return Notes.frame_shift
    if isinstance(options := model.front_end.options, HtkOptions):
        return options.frame_step / options.sample_frequency
    return model.front_end.build().frame_shift


def _in_log10(word_cost: float | None, lm_weight: float) -> float:
    """Turn the graph decoder's cost of a word into Julius's insertion penalty."""
    return -(word_cost or 0.0) * lm_weight / LN10


def _htk_network(model: HtkModel, flags: TwoPassFlags) -> Network:
    require(
        flags.has_grammar or bool(flags.dictionary and (flags.lm or flags.backward_lm)),
        f"{model.hmms.source} has no words of its own; give --dictionary and --lm, or --grammar",
    )
    models = phones_of(model)
    return compile_network(models, read_language(flags), _dictionary(flags), options=flags.network)


def _folder_network(model: Model, flags: TwoPassFlags) -> Network:
    for group in (flags.files, flags.scoring):
        unused = ", ".join(format_options(group, changed_only=True))
        require(not unused, f"{unused}: only for HTK models, and {model.folder} is a folder")
    models = phones_of(model)
    if not (flags.has_grammar or flags.lm or flags.backward_lm):
        flags = replace(flags, lm=str(model.lm_path))
    language, dictionary = read_language(flags), _dictionary(flags)
    if not dictionary and _needs_dictionary(language):
        dictionary = list(own_words(model, language))
    return compile_network(models, language, dictionary, options=flags.network)


def read_language(flags: TwoPassFlags) -> LanguageModel:
    """Read the N-grams, or the list of grammars, that the flags name."""
    encoding = flags.encoding
    if not flags.has_grammar:
        return read_ngram_pair(flags.lm or None, flags.backward_lm or None, encoding=encoding)
    grammars = [read_grammar(name, encoding=encoding) for name in flags.grammar.split(",") if name]
    if flags.word_list:
        grammars.append(read_word_list(flags.word_list, silences=None, encoding=encoding))
    return grammars


def _dictionary(flags: TwoPassFlags) -> list[DictionaryEntry]:
    return read_dictionary(flags.dictionary, encoding=flags.encoding) if flags.dictionary else []


def _needs_dictionary(language: LanguageModel) -> bool:
    return not isinstance(language, list) or not all(w.phones for g in language for w in g.words)


def own_words(model: Model, language: LanguageModel) -> Iterator[DictionaryEntry]:
    """The model's lexicon; with an N-gram, only its words, as in a compiled graph."""
    lm = language.main if isinstance(language, NgramPair) else None
    for word, phones, probability in model.lexicon.entries:
        if lm is None or word in lm.word_ids:
            yield DictionaryEntry(word, phones, None, math.log(probability))
        elif word == model.facts.unknown_word and lm.unk >= 0:
            yield DictionaryEntry(lm.words[lm.unk], phones, word, math.log(probability))
