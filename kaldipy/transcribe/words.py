"""Read the words and phones of a transcript off a lattice."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator

from kaldipy.arrays import Seconds
from kaldipy.export.transcript import Alternative, Interval, Word
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.phones import strip_position, word_boundaries
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lattice.align import align_words_by_lexicon
from kaldipy.lattice.boundaries import AlignLexicon, read_align_lexicon
from kaldipy.lattice.confidence import recognized_words
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.paths import best_path
from kaldipy.lattice.timing import timed_phones
from kaldipy.model.base import Model
from kaldipy.search.graph import GraphSearch

_MOST_ALTERNATIVES = 5
_LEAST_PROBABILITY = 0.01
_NOT_WORDS = {"<unk>", "<sil>", "!sil", "<noise>", "<spoken_noise>"}


class WordReader:
    """Knows how one search's lattices are timed and spelled. Threads can share it."""

    def __init__(self, model: Model, search: GraphSearch) -> None:
        self._transitions, self._frame_shift = model.transitions, search.notes.frame_shift
        self._outputs = {**search.outputs, model.facts.unknown_word: ""}
        self._words = search.words
        self._phones = _phone_table(model, search)
        self._boundaries = word_boundaries(self._phones)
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
        words = []
        for found in recognized_words(lattice, self._transitions, self._boundaries):
            text, start, end = self._spell(found.word), seconds(found.start), seconds(found.end)
            if text and end > start:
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


def _phone_table(model: Model, search: GraphSearch) -> SymbolTable:
    """An old Kaldi experiment folder leaves its phones to the graph's."""
    folder = search.folder
    if folder and (folder / "phones.txt").exists():
        return SymbolTable.read(folder / "phones.txt")
    return model.phones


def _align_lexicon(model: Model, search: GraphSearch) -> AlignLexicon:
    """Phones without word positions do not show where words end, so pronunciations must."""
    folder, words = search.folder, search.words
    if folder and (path := folder / "phones/align_lexicon.int").exists():
        return read_align_lexicon(path)
    lexicon = (search.lexicon or model.lexicon).restricted_to(words)
    entries = defaultdict(list)
    for entry, phones in zip(lexicon.entries, number_lexicon(lexicon, model.phones).spellings):
        entries[words[entry.word]].append((words[entry.word], phones))
    if lexicon.optional_silence:
        entries[0].append((0, (model.phones[lexicon.optional_silence],)))
    return entries
