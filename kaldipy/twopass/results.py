"""What the two-pass search found: sentences, a word graph, and alignments."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Ints
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lattice.confusion import ConfusionNetwork, confusion_network
from kaldipy.lattice.core import END, Lattice
from kaldipy.lattice.determinize import determinize
from kaldipy.lattice.notes import Notes, Weights
from kaldipy.lattice.paths import nbest_paths
from kaldipy.lattice.posteriors import arc_posteriors
from kaldipy.lm.ngram import LN10
from kaldipy.options import require
from kaldipy.twopass._alignment import align_links, lattice_labels
from kaldipy.twopass._tables import LINK, PAUSE, Hmms, joined, records
from kaldipy.twopass._trellis import WordTrellis
from kaldipy.twopass.network import Network
from kaldipy.twopass.options import TwoPassOptions


class SentenceWord(NamedTuple):
    """A word of a sentence, or a silence that the vocabulary has, such as ``<s>``.

    Attributes:
        entry: its name, output and phones.
        word_id: its id in lattices; 0 for a silence or an empty output.
        category: under a grammar, the name of its category.
        start, end: its first frame, and the one after its last.
        confidence: its posterior probability; None after pass 1 alone.
    """

    entry: DictionaryEntry
    word_id: int
    category: str | None
    start: int
    end: int
    confidence: float | None


@dataclass(frozen=True, eq=False)
class Sentence:
    """A recognised sentence. Its scores are base-10 logarithms, as Julius's are.

    Attributes:
        words: in order; optional pauses leave gaps between them.
        am_score: the log-likelihoods and the HMMs' transitions.
        lm_score: the weighted language model and the penalties.
        grammar: the name of the grammar that it is from, if any.
    """

    words: tuple[SentenceWord, ...]
    am_score: float
    lm_score: float
    grammar: str | None
    _links: Array = field(repr=False)

    @property
    def score(self) -> float:
        """What sentences are ranked by."""
        return self.am_score + self.lm_score

    @property
    def text(self) -> str:
        """The outputs of its words, without silences."""
        return " ".join(word.entry.text for word in self.words if word.word_id)


class AlignedUnit(NamedTuple):
    """Frames `start` up to `end` of an alignment, and their log10 acoustic score."""

    name: str
    start: int
    end: int
    score: float


class GraphWord(NamedTuple):
    """A node of the word graph. Scores are log10, and the word's confidence is this node's share.

    Attributes:
        following: the places, in the list of nodes, of those that may come next.
    """

    word: SentenceWord
    am_score: float
    lm_score: float
    following: tuple[int, ...]


def make_sentence(network: Network, links: Array, confidences: Doubles | None = None) -> Sentence:
    """Describe a path of LINKs."""
    words, grammar = [], None
    for place, (number, start, end) in enumerate(links[["arc", "start", "end"]].tolist()):
        if number >= 0 and (arc := network.arcs[number]).kind < PAUSE:
            category = arc.category.name if arc.category else None
            grammar = arc.category.grammar if arc.category else None
            sure = None if confidences is None else float(confidences[place])
            word_id = int(network.word_ids[number])
            words.append(SentenceWord(arc.entry, word_id, category, start, end, sure))
    acoustic, language = (float(links[name].sum()) / LN10 for name in ("acoustic", "language"))
    return Sentence(tuple(words), acoustic, language, grammar, links)


class Result:
    """One utterance's outcome. Its parts are worked out when they are first asked for.

    Attributes:
        first_pass: the best sentence of pass 1.
        fell_back: whether pass 2 found nothing, so that everything here is from pass 1.
    """

    def __init__(
        self,
        trellis: WordTrellis,
        hmms: Hmms,
        options: TwoPassOptions,
        first: Sentence,
        links: Array,
    ) -> None:
        """Results are made by `TwoPassDecoder.result`."""
        self.first_pass, self.fell_back = first, len(links) == 0
        self._network, self._hmms, self._options = trellis.network, hmms, options
        self._scores = trellis.scores
        self._offsets = np.diff(trellis.frames["offset"][: trellis.time + 1])
        self._links = _as_graph(first._links) if self.fell_back else links

    @cached_property
    def sentences(self) -> list[Sentence]:
        """Up to ``nbest`` sentences with different words, best first."""
        if self.fell_back:
            return [self.first_pass]
        graph, options = self._graph, self._options
        scale = options.confidence_scale
        posteriors, _ = arc_posteriors(graph, Weights(scale / options.lm_weight, scale))
        posteriors, rivals = posteriors[graph.id_counts > 0], self._links[graph.transition_ids - 1]
        rival_words, sentences = self._word_ids(rivals), []
        for path in nbest_paths(graph, options.nbest):
            links = self._links[path.transition_ids - 1]
            middles = (links["start"] + links["end"]) // 2
            confidences = [
                posteriors[
                    (rival_words == word) & (rivals["start"] <= t) & (t < rivals["end"])
                ].sum()
                for word, t in zip(self._word_ids(links), middles)
            ]
            sentences.append(make_sentence(self._network, links, np.minimum(confidences, 1.0)))
        return sorted(sentences, key=lambda sentence: -sentence.score)

    @cached_property
    def lattice(self) -> Lattice:
        """The word graph: one path for each word sequence, and an arc for each word or pause."""
        graph, network = self._graph, self._network
        used, which = np.unique(graph.transition_ids - 1, return_inverse=True)
        links = self._links[used]
        steps = align_links(network, self._hmms, self._scores, links)
        lengths = links["end"] - links["start"]
        moved = np.zeros(graph.num_arcs)
        if not network.models.transitions_are_acoustic:
            owners = np.repeat(np.arange(len(links)), lengths)
            moved[graph.id_counts > 0] = np.bincount(owners, steps["transition"], len(links))[which]
        counts = np.zeros(graph.num_arcs, np.int64)
        counts[graph.id_counts > 0] = lengths[which]
        frames = _ranges((np.cumsum(lengths) - lengths)[which], lengths[which])
        labels = lattice_labels(network, steps)[frames]
        if self.fell_back:  # pass 1's last word may have ended before the audio did
            counts[-1] += (extra := len(self._offsets) - len(labels))
            labels = np.append(labels, np.full(extra, labels[-1] if len(labels) else 1, np.int32))
        return replace(
            graph,
            graph_cost=(graph.graph_cost - moved / self._options.lm_weight).astype(np.float32),
            acoustic_cost=(graph.acoustic_cost + moved).astype(np.float32),
            id_offsets=np.append(0, np.cumsum(counts)),
            transition_ids=labels,
        )

    def confusion_network(self) -> ConfusionNetwork:
        """Squeeze the word graph into a row of competing words."""
        scale = self._options.confidence_scale
        return confusion_network(self.lattice, Weights(scale / self._options.lm_weight, scale))

    def graph_words(self) -> list[GraphWord]:
        """Give the word graph as Julius does: a node for each word at each place, in time order."""
        graph, scale = self._graph, self._options.confidence_scale
        shares, _ = arc_posteriors(graph, Weights(scale / self._options.lm_weight, scale))
        nodes: dict[SentenceWord, GraphWord] = {}
        totals: dict[SentenceWord, float] = defaultdict(float)
        following: dict[SentenceWord, set[SentenceWord]] = defaultdict(set)
        next_words: dict[int, set[SentenceWord]] = defaultdict(set)
        for arc in reversed(range(graph.num_arcs)):
            links = self._links[graph.transition_ids[slice(*graph.id_offsets[arc : arc + 2])] - 1]
            step, after = make_sentence(self._network, links), next_words[graph.next_state[arc]]
            next_words[graph.source[arc]] |= set(step.words) or after
            for word in step.words:
                nodes.setdefault(word, GraphWord(word, step.am_score, step.lm_score, ()))
                totals[word] += float(shares[arc])
                following[word] |= after
        order = sorted(nodes, key=lambda word: (word.start, word.end))
        places = {word: place for place, word in enumerate(order)}
        return [
            nodes[word]._replace(
                word=word._replace(confidence=min(totals[word], 1.0)),
                following=tuple(sorted(places[one] for one in following[word])),
            )
            for word in order
        ]

    def align(
        self, sentence: Sentence, level: Literal["word", "phone", "state"] = "word"
    ) -> list[AlignedUnit]:
        """Align one of this result's sentences, pauses included. A state is named ``phone #2``."""
        require(level in ("word", "phone", "state"), f"cannot align by {level!r}")
        network, links = self._network, sentence._links[sentence._links["arc"] >= 0]
        steps = align_links(network, self._hmms, self._scores, links)
        totals = np.cumsum(steps["emission"] + steps["transition"] + self._offsets[: len(steps)])
        if level == "word":
            ends = links["end"]
            names = [network.arcs[arc].entry.name for arc in links["arc"]]
        else:
            last = steps["to"] == 0 if level == "phone" else steps["to"] != steps["place"]
            ends = np.flatnonzero(last) + 1
            phones = {number: name for name, number in network.models.phones.items()}
            names = [phones[phone] for phone in network.phones[steps["unit"][last]]]
            if level == "state":
                names = [f"{name} #{place}" for name, place in zip(names, steps["place"][last])]
        scores = np.diff(totals[ends - 1], prepend=0.0) / LN10
        return list(map(AlignedUnit, names, [0, *ends.tolist()], ends.tolist(), scores.tolist()))

    @cached_property
    def _graph(self) -> Lattice:
        """The word graph, with the number of each arc's link, from 1, in the place of its frames.

        Determinizing picks the best times for each word sequence, but moves costs and labels
        away from their words; so each of its arcs is replaced by the links that it names.
        """
        links, widths = self._links, self._options.widths
        loose = self._lattice_of(
            np.arange(len(links)),
            links["source"],
            np.where(links["target"] == 0, END, links["target"]),
            start=links["source"].max(),
        )
        best = determinize(loose, beam=widths.graph_beam / self._options.lm_weight)
        sizes = np.maximum(best.id_counts, 1)
        lasts = np.cumsum(sizes) - 1
        numbers = np.full(lasts[-1] + 1, -1)
        numbers[np.repeat(best.id_counts > 0, sizes)] = best.transition_ids - 1
        source = best.num_states + np.arange(len(numbers))
        target = source + 1
        source[lasts - sizes + 1], target[lasts] = best.source, best.targets()
        return self._lattice_of(numbers, source, target, start=0)

    def _lattice_of(self, numbers: Array, source: Array, target: Array, start: int) -> Lattice:
        """Make a lattice with an arc for each link's number; -1 makes an empty arc."""
        links, real, weight = self._links[numbers], numbers >= 0, self._options.lm_weight
        return Lattice.from_arrays(
            source=source,
            target=target,
            word=self._word_ids(links) * real,
            graph_cost=-links["language"] / weight * real,
            acoustic_cost=-links["acoustic"] * real,
            id_counts=real,
            transition_ids=numbers[real] + 1,
            start=start,
            notes=Notes(1 / weight, words=self._network.spellings, word_aligned=True),
        )

    def _word_ids(self, links: Array) -> Ints:
        return np.where(links["arc"] >= 0, self._network.word_ids[links["arc"]], 0)


def _as_graph(path: Array) -> Array:
    """Number the nodes of a path as pass 2 does: down to 0 at its end."""
    links = joined(path, records(LINK, arc=[-1]))
    links["source"] = np.arange(len(links), 0, -1)
    links["target"] = links["source"] - 1
    return links


def _ranges(starts: Array, lengths: Array) -> Array:
    """Join the ranges that have the given starts and lengths."""
    places: Array = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    return places + np.arange(len(places))
