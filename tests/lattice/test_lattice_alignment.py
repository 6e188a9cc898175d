"""Lattices made from known phones, with their arcs cut at random places."""

import numpy as np
import pytest

from kaldipy.errors import MismatchError
from kaldipy.lattice.align import (
    WordAlignOptions,
    align_phones,
    align_words,
    align_words_by_lexicon,
)
from kaldipy.lattice.confidence import recognized_words
from kaldipy.lattice.core import END, Lattice, LatticeArc, LatticeError
from kaldipy.lattice.paths import best_path, nbest_paths
from kaldipy.lattice.timing import arc_spans, timed_phones, timed_words
from tests.lattice.toys import MODEL, ways

BOUNDARIES = {1: "nonword", 2: "begin", 3: "internal", 4: "end", 5: "singleton"}
PHONES = {0: (1,), 7: (5,), 8: (2, 4), 9: (2, 3, 3, 4)}
LEXICON = {word: [(word, phones)] for word, phones in PHONES.items()}


def speak(random, reorder):
    """Return transition-ids, and the spans of the words and pauses and of the phones."""
    ids, units, phones = [], [], []
    for word in random.choice(list(PHONES), 5).tolist():
        start = len(ids)
        for phone in PHONES[word]:
            first = len(ids)
            for loop in (4 * phone - 3, 4 * phone - 1):
                visit = [loop] * random.integers(3) + [loop + 1]
                ids += visit[::-1] if reorder else visit
            phones.append((phone, first, len(ids)))
        units.append((word, start, len(ids)))
    return ids, units, phones


def sentences(seed, reorder=True):
    """Return a lattice whose path number n costs n, and the truth about each path."""
    random, arcs, truths = np.random.default_rng(seed), [], []
    for number in range(3):
        ids, units, phones = speak(random, reorder)
        labels = [0, *(word for word, _, _ in units), 0]
        pieces = np.split(ids, np.sort(random.integers(len(ids), size=len(labels) - 1)))
        states = [0, *range(10 * number + 1, 10 * number + len(labels)), END]
        costs = [number] + [0] * len(labels)
        arcs += map(
            LatticeArc, states, states[1:], labels, costs, costs, [p.tolist() for p in pieces]
        )
        truths.append((units, phones))
    return Lattice.from_arcs(arcs), truths


@pytest.mark.parametrize("reorder", [True, False])
def test_arcs_come_to_match_words_and_phones(reorder):
    options = WordAlignOptions(reorder=reorder)
    for seed in range(15):
        lattice, truths = sentences(seed, reorder)
        units, phones = map(list, zip(*truths))
        for aligned in (
            align_words(lattice, MODEL, BOUNDARIES, options),
            align_words_by_lexicon(lattice, MODEL, LEXICON, options),
        ):
            assert ways(aligned) == ways(lattice)
            assert list(map(arc_spans, nbest_paths(aligned, 9))) == units
        assert ways(align_phones(lattice, MODEL, reorder=reorder)) == ways(lattice)
        by_phone = align_phones(lattice, MODEL, relabel=True, reorder=reorder)
        assert list(map(arc_spans, nbest_paths(by_phone, 9))) == phones
        path = best_path(lattice)
        assert timed_words(path, MODEL, BOUNDARIES) == [unit for unit in units[0] if unit[0]]
        assert timed_phones(path, MODEL) == phones[0]


def test_a_word_that_breaks_off_keeps_its_frames():
    lattice, expected = Lattice.linear([7, 9], [18, 20, 6, 8, 10]), [(7, 0, 2), (9, 2, 5)]
    assert timed_words(best_path(lattice), MODEL, BOUNDARIES) == expected
    for align, table in ((align_words, BOUNDARIES), (align_words_by_lexicon, LEXICON)):
        assert arc_spans(best_path(align(lattice, MODEL, table))) == expected
        with pytest.raises(LatticeError):
            align(lattice, MODEL, table, WordAlignOptions(output_error_lats=False))


def test_another_lang_folder_is_refused():
    with pytest.raises(MismatchError, match="phone 2"):
        align_words(sentences(0)[0], MODEL, {1: "nonword"})
    with pytest.raises(LatticeError, match="no path fits"):
        align_words_by_lexicon(Lattice.linear([8], [18, 20]), MODEL, LEXICON)


def test_recognized_words_have_times_confidences_and_rivals():
    lattice = Lattice.from_arcs(
        [
            LatticeArc(0, 1, 7, 0, 0, [2, 4, 18]),
            LatticeArc(1, END, 8, -np.log(0.75), 0, [20, 6, 8, 14, 16]),
            LatticeArc(1, END, 7, -np.log(0.25), 0, [20, 18, 17, 17, 20]),
        ]
    )
    first, second = recognized_words(lattice, MODEL, BOUNDARIES, calibration=None)
    assert first == (7, 2, 4, pytest.approx(1), [])
    assert second == (8, 4, 8, pytest.approx(0.75), [(7, pytest.approx(0.25))])
    sure, unsure = recognized_words(align_words(lattice, MODEL, BOUNDARIES))
    assert (sure[:3], unsure[:3]) == (first[:3], second[:3])
    assert 0 < unsure.confidence < sure.confidence < 1
