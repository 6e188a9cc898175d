"""The network of words that both passes follow, made from an N-gram's vocabulary or a grammar.

A grammar is its own network. An N-gram's is a loop, whose arcs also name a word of the model.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from kaldipy.errors import LimitError, MismatchError
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lm.grammar.core import Category, Grammar, GrammarWord
from kaldipy.twopass._tables import PAUSE, SHORT_PAUSE, SILENCE, WORD
from kaldipy.twopass.options import NetworkOptions

_log = logging.getLogger(__name__)

NO_WORD = -1
_MOST_ARCS = 5_000_000
_RAREST = -16.0  # the least log probability of a word that the language model lacks
_CUT_OFF = -12.0  # the log probability that the audio stops without the closing silence


class WordArc(NamedTuple):
    """A place in a sentence for one pronunciation."""

    entry: DictionaryEntry
    source: int
    target: int
    kind: int = WORD
    log_prob: float = 0.0  # all that the N-gram does not give
    lm_word: int = NO_WORD
    category: Category | None = None


class Vocabulary(NamedTuple):
    """The words of an N-gram, or of a function in its place."""

    ids: Mapping[str, int]
    unigrams: Sequence[float]
    unknown: int = NO_WORD


@dataclass
class WordNet:
    """Arcs between states. Sentences start in state 0."""

    arcs: list[WordArc] = field(default_factory=list)
    final: list[float] = field(default_factory=list)  # the log probability of ending, by state
    no_pause: float = 0.0  # the log probability that each word pays for having no pause before it

    def allow_pauses(self, models: PhoneModels, options: NetworkOptions) -> None:
        """Add the model's silences if no word is one, and the short pause if there is one."""
        pauses = []
        if models.silences and all(arc.kind == WORD for arc in self.arcs):
            none = math.log1p(-models.silence_probability)
            odds = math.log(models.silence_probability) - none
            self.no_pause = none
            self.final = [log_prob + none for log_prob in self.final]
            pauses += [(phone, PAUSE, odds) for phone in models.silences]
        if options.short_pause:
            pauses.append((options.short_pause, SHORT_PAUSE, 0.0))
        for phone, kind, log_prob in pauses:
            entry = DictionaryEntry(phone, (phone,), "")
            self.arcs += [WordArc(entry, s, s, kind, log_prob) for s in range(len(self.final))]


def ngram_net(
    dictionary: Sequence[DictionaryEntry], vocabulary: Vocabulary, options: NetworkOptions
) -> WordNet:
    """Make the loop over a dictionary, between its opening and closing silences if it has them."""
    markers = (options.head_word, options.tail_word)
    heads, tails = ([entry for entry in dictionary if entry.name == name] for name in markers)
    words = [entry for entry in dictionary if entry.name not in markers]
    if not words:
        raise MismatchError("the dictionary has no words to recognise")
    loop = 1 if heads else 0
    net = WordNet(final=[-math.inf] * loop + ([_CUT_OFF, 0.0] if tails else [0.0]))
    net.arcs += [WordArc(entry, 0, loop, SILENCE) for entry in heads]
    net.arcs += [WordArc(entry, loop, loop + 1, SILENCE) for entry in tails]
    ids, share = vocabulary.ids, _share_of_unknown(words, vocabulary)
    for entry in words:
        known = entry.name in ids
        lm_word = ids[entry.name] if known else vocabulary.unknown
        log_prob = entry.log_prob if known else entry.log_prob + share
        net.arcs.append(WordArc(entry, loop, loop, WORD, log_prob, lm_word))
    return net


def _share_of_unknown(words: Sequence[DictionaryEntry], vocabulary: Vocabulary) -> float:
    """Score the words that the model lacks: they share its unknown word, or tie with its rarest."""
    unknown = Counter(entry.name for entry in words if entry.name not in vocabulary.ids)
    if not unknown:
        return 0.0
    example = next(iter(unknown))
    if unknown.total() == len(words):
        raise MismatchError(
            f"the language model has none of the dictionary's words, such as {example}; "
            "check their letter case and encoding"
        )
    _log.info("%d words, such as %s, are not in the language model", len(unknown), example)
    if vocabulary.unknown != NO_WORD:
        return -math.log(len(unknown))
    known = (vocabulary.ids[entry.name] for entry in words if entry.name not in unknown)
    return max(min(vocabulary.unigrams[word] for word in known), _RAREST)


def grammar_net(grammar: Grammar, dictionary: Sequence[DictionaryEntry]) -> WordNet:
    """Put each category's words on its arcs. The dictionary pronounces those with no phones."""
    acceptor, pronounced = grammar.acceptor, _pronunciations(grammar, dictionary)
    size = sum(len(grammar.categories[arc.label].words) for _, arc in acceptor.all_arcs())
    if size > _MOST_ARCS:
        raise LimitError(
            f"{grammar.name} has {size:,} places for words, and the limit is {_MOST_ARCS:,}; "
            "use its large categories in fewer places"
        )
    net = WordNet(final=[-acceptor.final.get(s, math.inf) for s in range(acceptor.num_states)])
    for source, (label, target, cost, _) in acceptor.all_arcs():
        category = grammar.categories[label]
        for word in category.words:
            kind = SILENCE if word.is_silence else WORD
            net.arcs += [
                WordArc(entry, source, target, kind, entry.log_prob - cost, NO_WORD, category)
                for entry in pronounced[word]
            ]
            if word.is_silence and source and target in acceptor.final:
                ending = _CUT_OFF - cost - acceptor.final[target]
                net.final[source] = max(net.final[source], ending)
    return net


def _pronunciations(
    grammar: Grammar, dictionary: Sequence[DictionaryEntry]
) -> dict[GrammarWord, list[DictionaryEntry]]:
    words = grammar.words
    wanted = {word.text.casefold() for word in words if not word.phones}
    alike = defaultdict(list)
    for entry in dictionary if wanted else ():
        if (folded := entry.name.casefold()) in wanted:
            alike[folded].append(entry)
    found = {}
    for word in words:
        text, phones, output = word
        entries = [DictionaryEntry(text, phones)] if phones else alike[text.casefold()]
        entries = [entry for entry in entries if entry.name == text] or entries
        found[word] = [DictionaryEntry(text, one.phones, output, one.log_prob) for one in entries]
    if missing := [word.text for word in words if not found[word]]:
        raise MismatchError(
            f"{grammar.name}: no pronunciation for {listing(missing)}; add them to the dictionary"
        )
    return found


def join_categories(grammar: Grammar, entries: Sequence[DictionaryEntry]) -> Grammar:
    """Add each entry to the categories that have its name."""
    added = defaultdict(list)
    for entry in entries:
        added[entry.name].append(GrammarWord(entry.text, entry.phones, entry.text))
    if strange := sorted(added.keys() - {category.name for category in grammar.categories}):
        raise MismatchError(
            f"{grammar.name} has no category {listing(strange)}; name each new word's category, "
            "and give the word as its output"
        )
    larger = (one._replace(words=(*one.words, *added[one.name])) for one in grammar.categories)
    return replace(grammar, categories=tuple(larger))


def listing(names: Sequence[str], most: int = 10) -> str:
    """Join the first few names, and count the rest."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
