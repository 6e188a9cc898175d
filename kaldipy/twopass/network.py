"""Compile a dictionary, a language model and phone HMMs into what the two-pass search follows."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from kaldipy.arrays import Array, Ints
from kaldipy.errors import MismatchError, UsageError
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lm.grammar.core import Grammar, union
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.reversal import NgramPair
from kaldipy.twopass._contexts import ANY, expand
from kaldipy.twopass._factoring import list_successors
from kaldipy.twopass._language import NgramWords, UserWords, WordModel
from kaldipy.twopass._tables import ARC, SHORT_PAUSE, WORD, Successors, TreeLexicon, records
from kaldipy.twopass._tree import grow_trees
from kaldipy.twopass._words import (
    WordArc,
    WordNet,
    grammar_net,
    join_categories,
    listing,
    ngram_net,
)
from kaldipy.twopass.options import NetworkOptions
from kaldipy.twopass.user_lm import UserLm

_log = logging.getLogger(__name__)

LanguageModel = NgramPair | NgramModel | UserLm | Grammar | Sequence[Grammar]
"""What may be said: N-grams, a function, or one or more grammars."""


class MissingTriphonesError(MismatchError):
    """Words need triphones that the model lacks. `words` has them all, by triphone."""

    def __init__(self, words: dict[str, list[str]]) -> None:
        self.words = words
        self.summary = f"the model lacks {len(words)} triphones: " + listing(
            [f"{triphone} ({listing(users, 3)})" for triphone, users in words.items()], 20
        )
        super().__init__(f"{self.summary}; list them, or pass --missing-triphones=back-off")


def compile_network(
    models: PhoneModels,
    language: LanguageModel,
    dictionary: Iterable[DictionaryEntry] = (),
    *,
    words: SymbolTable | None = None,
    options: NetworkOptions | None = None,
) -> Network:
    """Build the tree lexicon.

    Args:
        models: the acoustic model's HMMs.
        language: what may be said. Words that an N-gram lacks share its unknown word.
        dictionary: the vocabulary; for a grammar, the pronunciations that it does not give itself.
        words: the word-ids for lattices to use. Outputs that it lacks get further ids.
        options: pauses, sentence markers and missing triphones.
    """
    if isinstance(language, NgramModel):
        language = NgramPair.of(language)
    elif isinstance(language, Sequence):
        if not language:
            raise UsageError("there is no grammar to recognise; give at least one")
        language = union(language)
    table = SymbolTable(words or ["<eps>"])
    return Network(models, language, list(dictionary), table, options or NetworkOptions())


class Network:
    """Made by `compile_network`. It is never changed, so decoders and threads can share it.

    Attributes:
        models: the acoustic model's HMMs.
        words: the ids that lattices give to the words' outputs. Silences have id 0.

    Its other attributes are the search's own tables, and may change between versions.
    """

    def __init__(
        self,
        models: PhoneModels,
        language: NgramPair | UserLm | Grammar,
        dictionary: list[DictionaryEntry],
        words: SymbolTable,
        options: NetworkOptions,
    ) -> None:
        self.models, self.words = models, words
        self._source = language, dictionary, options
        dictionary, self.options = _without_trailing_pauses(models, dictionary, options)
        is_penalised = options.short_pause_penalty != NetworkOptions.short_pause_penalty
        if is_penalised and not self.options.short_pause:
            _log.warning("--short-pause-penalty has no effect without --short-pause")
        self.word_model, net = _word_net(language, dictionary, self.options)
        net.allow_pauses(models, self.options)
        arcs, phones, triphones = self._spell(net.arcs)
        arcs["log_prob"][arcs["kind"] == WORD] += net.no_pause
        across = self.options.cross_word and models.has_contexts
        lefts, rights = _number_contexts(arcs, phones * across)
        size = max(models.phones.values()) + 2
        codes = np.ravel_multi_index(tuple(triphones.T - ANY), (size,) * 3)
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        found = expand(models, triphones[first], lefts, rights)
        self._check_triphones(net.arcs, arcs, triphones, np.flatnonzero(found.missing[which]))
        units = found.units[which]
        nodes, order = grow_trees(arcs, units, found.alike[which], len(net.final), len(rights))
        self.lexicon = TreeLexicon(arcs[order], units, nodes, np.array(net.final, np.float32))
        self.hmms, self.indices, self.model_rows = found.hmms, found.indices, found.model_rows
        self.num_lefts, self.phones = len(lefts), phones
        self.arcs = [net.arcs[place] for place in order.tolist()]
        ids = [words.add(a.entry.text) if a.kind == WORD and a.entry.text else 0 for a in net.arcs]
        self.word_ids: Ints = np.array(ids, np.int32)[order]

    def with_words(self, entries: Iterable[DictionaryEntry]) -> Network:
        """Return a network with more dictionary entries. The old words keep their ids.

        To add a word to a grammar, give it the name of the category that it joins.
        """
        language, dictionary, options = self._source
        entries = list(entries)
        if isinstance(language, Grammar):
            language, entries = join_categories(language, entries), []
        dictionary = list(dict.fromkeys([*dictionary, *entries]))
        return Network(self.models, language, dictionary, SymbolTable(self.words), options)

    @cached_property
    def spellings(self) -> dict[int, str]:
        """The output that each word-id stands for."""
        return {number: word for word, number in self.words.items()}

    @cached_property
    def successors(self) -> Successors:
        """The table for 2-gram factoring."""
        return list_successors(self.lexicon.arcs, self.word_model.bigrams)

    def _spell(self, arcs: list[WordArc]) -> tuple[Array, Ints, Ints]:
        """Return the arcs as records, and the id and the triphone of each of their phones."""
        entries, sources, targets, kinds, log_probs, lm_words, _ = zip(*arcs)
        try:
            spelled = chain.from_iterable(map(self._phone_ids, entries, kinds))
            phones = np.fromiter(spelled, np.int32)
        except (KeyError, IndexError):
            raise _unknown_phones(self.models, entries) from None
        lengths = np.array([len(entry.phones) for entry in entries])
        if not lengths.all():
            raise _unknown_phones(self.models, entries)
        ends = np.cumsum(lengths)
        triphones = np.column_stack([np.roll(phones, 1), phones, np.roll(phones, -1)])
        triphones[ends - lengths, 0] = triphones[ends - 1, 2] = ANY
        table = records(
            ARC,
            source=sources,
            target=targets,
            kind=kinds,
            lm_word=lm_words,
            transparent=[entry.transparent for entry in entries],
            first_unit=ends - lengths,
            last_unit=ends,
            log_prob=log_probs,
            unigram=np.append(self.word_model.vocabulary.unigrams, 0.0)[list(lm_words)],
        )
        triphones[ends[table["kind"] == SHORT_PAUSE] - 1, ::2] = 0
        return table, phones, triphones

    def _phone_ids(self, entry: DictionaryEntry, kind: int) -> list[int]:
        """A silence is no word, so its phones take no mark of their place in one."""
        if kind != WORD and all(phone in self.models.phones for phone in entry.phones):
            return [self.models.phones[phone] for phone in entry.phones]
        return self.models.spell(entry.phones)

    def _check_triphones(
        self, words: list[WordArc], arcs: Array, triphones: Ints, missing: Array
    ) -> None:
        """Report the `missing` phones, of those inside words; across words there is back-off."""
        missing = missing[triphones[missing, 0] > 0]
        names = {number: name for name, number in self.models.phones.items()}
        owners = np.searchsorted(arcs["last_unit"], missing, side="right")
        users: dict[str, dict[str, None]] = defaultdict(dict)
        for owner, triphone in zip(owners.tolist(), triphones[missing].tolist()):
            entry = words[owner].entry
            users["{}-{}+{}".format(*map(names.get, triphone))][entry.text or entry.name] = None
        if users:
            error = MissingTriphonesError({name: list(users[name]) for name in sorted(users)})
            if self.options.missing_triphones == "error":
                raise error
            _log.warning("%s; biphones or monophones stand in for them", error.summary)


def _word_net(
    language: NgramPair | UserLm | Grammar,
    dictionary: list[DictionaryEntry],
    options: NetworkOptions,
) -> tuple[WordModel, WordNet]:
    if isinstance(language, Grammar):
        grammar = language.with_optional_pauses(options.short_pause or "sp")
        return WordModel(), grammar_net(grammar, dictionary)
    if isinstance(language, UserLm):
        markers = (options.head_word, options.tail_word)
        names = [entry.name for entry in dictionary if entry.name not in markers]
        model: WordModel = UserWords(language, names)
    else:
        model = NgramWords(language)
    return model, ngram_net(dictionary, model.vocabulary, options)


def _without_trailing_pauses(
    models: PhoneModels, dictionary: list[DictionaryEntry], options: NetworkOptions
) -> tuple[list[DictionaryEntry], NetworkOptions]:
    """Turn the ``sp`` that ends each word of an HTK dictionary into the short pause."""
    pause = options.short_pause or "sp"
    if pause not in models.phones or all(e.phones[1:][-1:] != (pause,) for e in dictionary):
        return dictionary, options
    entries = (
        entry._replace(phones=entry.phones[:-1]) if entry.phones[1:][-1:] == (pause,) else entry
        for entry in dictionary
    )
    return list(dict.fromkeys(entries)), replace(options, short_pause=pause)


def _number_contexts(arcs: Array, phones: Ints) -> tuple[Ints, Ints]:
    """List the phones that words end and start with, after the edge, and note them in `arcs`."""
    is_context = arcs["kind"] != SHORT_PAUSE
    found = []
    for name, unit in (("last_phone", arcs["last_unit"] - 1), ("first_phone", arcs["first_unit"])):
        contexts, which = np.unique(np.append(phones[unit] * is_context, 0), return_inverse=True)
        arcs[name] = which[:-1]
        found.append(contexts.astype(np.int32))
    return found[0], found[1]


def _unknown_phones(models: PhoneModels, entries: Sequence[DictionaryEntry]) -> MismatchError:
    users = defaultdict(list)
    for entry in dict.fromkeys(entries):
        if not entry.phones:
            return MismatchError(f"the word {entry.name} has no phones; give it a pronunciation")
        try:
            models.spell(entry.phones)
        except KeyError as error:
            users[error.args[0]].append(entry.text or entry.name)
    found = listing([f"{phone} ({listing(words, 3)})" for phone, words in users.items()])
    return MismatchError(f"the model lacks the phones {found}; use the model's own dictionary")
