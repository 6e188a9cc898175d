"""Read the words and phones of a transcript off a lattice."""

import logging
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from kaldipy.arrays import Seconds
from kaldipy.errors import KaldipyError
from kaldipy.export.transcript import Alternative, Interval, Word
from kaldipy.graph.lookahead_files import is_lookahead
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.phones import real_phones, strip_position, word_boundaries
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lattice.align import align_words_by_lexicon
from kaldipy.lattice.boundaries import AlignLexicon, read_align_lexicon
from kaldipy.lattice.confidence import recognized_words
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.paths import best_path
from kaldipy.lattice.timing import timed_phones
from kaldipy.model.base import Model
from kaldipy.search.graph import GraphSearch

_log = logging.getLogger(__name__)

_MOST_ALTERNATIVES = 5
_LEAST_PROBABILITY = 0.01
_NOT_WORDS = {"<unk>", "<sil>", "!sil", "<noise>", "<spoken_noise>"}


class WordReader:
    """Knows how one search's lattices are timed and spelled. Threads can share it."""

    def __init__(self, model: Model, search: GraphSearch) -> None:
        self._transitions, self._frame_shift = model.transitions, search.notes.frame_shift
        self._outputs = {**search.outputs, model.facts.unknown_word: ""}
        self._words = search.words
        self._phones, self._boundaries = _phones(model, search)
        self._lexicon = None if self._boundaries else _align_lexicon(model, search)

    def __call__(self, lattice: Lattice, offset: Seconds) -> tuple[Word, ...]:
        """Return the best path's words, for a lattice whose first frame is at `offset`."""

        def seconds(frame: int) -> float:
            return round(offset + frame * self._frame_shift, 3)

        phones = [
            Interval(strip_position(self._phones.symbol(label)), seconds(start), seconds(end))
            for label, start, end in timed_phones(best_path(lattice), self._transitions)
            if self._boundaries.get(label) != "nonword"  # CTC has blanks inside its words
        ]
        starts = [phone.start for phone in phones]
        if self._lexicon:
            lattice = align_words_by_lexicon(lattice, self._transitions, self._lexicon)
        elif not self._boundaries:
            lattice = lattice.with_notes(replace(lattice.notes, word_aligned=True))
        words = []
        for found in recognized_words(lattice, self._transitions, self._boundaries):
            text, start, end = self._spell(found.word), seconds(found.start), seconds(found.end)
            if text and (end > start or not (self._boundaries or self._lexicon)):
                rivals = tuple(self._rivals(text, found.alternatives))
                own = tuple(phones[bisect_left(starts, start) : bisect_left(starts, end)])
                words.append(Word(text, start, end, round(found.confidence, 3), rivals, own))
        return tuple(words)

    def _spell(self, label: int) -> str:
        """Return what to print for a word-id, which may be nothing."""
        word = self._words.symbol(label) if label else ""
        return self._outputs.get(word, "" if word.lower() in _NOT_WORDS else word)

    def _rivals(self, text: str, posteriors: Iterable[tuple[int, float]]) -> Iterator[Alternative]:
        totals: dict[str, float] = defaultdict(float)
        for label, posterior in posteriors:
            totals[self._spell(label)] += posterior
        totals.pop(text, None)
        for rival in sorted(totals, key=lambda rival: -totals[rival])[:_MOST_ALTERNATIVES]:
            if totals[rival] >= _LEAST_PROBABILITY:
                yield Alternative(rival, round(totals[rival], 3))


def _phones(model: Model, search: GraphSearch) -> tuple[SymbolTable, Mapping[int, str]]:
    """Return their names and places in a word. An old experiment leaves both to its graph."""
    path = search.folder and search.folder / "phones.txt"
    with suppress(KaldipyError):
        if model.word_boundaries:
            return model.phones, model.word_boundaries
    if path and path.exists():
        table = SymbolTable.read(path)
        if set(real_phones(table).values()) >= set(model.transitions.topology.phones):
            return table, word_boundaries(table)
    return model.phones, {}


def _align_lexicon(model: Model, search: GraphSearch) -> AlignLexicon | None:
    """Phones without word positions do not show where words end, so pronunciations must."""
    folder, words = search.folder, search.words
    if (
        folder
        and (path := folder / "phones/align_lexicon.int").exists()
        and not is_lookahead(folder)
    ):
        return read_align_lexicon(path)
    if not search.lexicon and model.has_lexicon and not model.lists_pronunciations:
        _log.warning("%s has no word_boundary.int or lexicon.txt, so word times are rough", folder)
        return None
    lexicon = (search.lexicon or model.lexicon).restricted_to(words)
    entries = defaultdict(list)
    for entry, phones in zip(lexicon.entries, number_lexicon(lexicon, model.phones).spellings):
        entries[words[entry.word]].append((words[entry.word], phones))
    if lexicon.optional_silence:
        entries[0].append((0, (model.phones[lexicon.optional_silence],)))
    return entries
