"""Word and phone alignment: the same paths, with arcs that begin and end where the units do.

Each frame gets a letter, so that a regular expression finds the end of the first unit: ``l`` for a
self-loop, ``m`` for a move within a phone, and ``f`` for a phone's final transition, or ``w`` if
that also ends a word. A pause's letters are capitals. In a reordered alignment the last state's
self-loops come after the final transition, so a unit's end shows only when the next one begins.
"""

import logging
import re
from dataclasses import dataclass, replace

import numpy as np

from kaldipy.arrays import Bytes
from kaldipy.hmm.alignment import checked_ids
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lattice._recut import Cut, Cutter, Pending, recut
from kaldipy.lattice.boundaries import INSIDE, AlignLexicon, WordBoundaries, phone_roles
from kaldipy.lattice.core import Lattice, LatticeError
from kaldipy.lattice.costs import add_word_penalty
from kaldipy.options import option

_log = logging.getLogger(__name__)

_LETTERS = np.frombuffer(b"LMFlmflmw", np.uint8).reshape(3, 3)  # by role and kind of transition
_PHONE_END = {False: re.compile(b"[fF]"), True: re.compile(b"fl*|FL*")}
_WORD_END = {False: re.compile(b"w"), True: re.compile(b"wl*")}


@dataclass(frozen=True)
class WordAlignOptions:
    """How to cut a lattice into words."""

    reorder: bool = option(True, "Whether the graph was built with reordering, as is the default.")
    partial_word_label: int = option(0, "The label of a cut-off word that has none of its own.")
    max_expand: float = option(0.0, "If positive, fail a lattice that grows by this factor.")
    output_error_lats: bool = option(True, "Keep lattices whose paths break off inside a word.")


def align_words(
    lattice: Lattice,
    transitions: TransitionModel,
    boundaries: WordBoundaries,
    options: WordAlignOptions | None = None,
    *,
    silence_label: int = 0,
) -> Lattice:
    """Give each word an arc with exactly its frames, and each pause one with `silence_label`.

    The phones must be word-position dependent; otherwise use `align_words_by_lexicon`.
    """
    options = options or WordAlignOptions()
    broken = False

    def cut(pending: Pending, ended: bool) -> list[Cut] | None:
        nonlocal broken
        is_pause = pending.marks[:1].isupper()
        size = _unit_end(_PHONE_END if is_pause else _WORD_END, pending, 0, ended, options.reorder)
        if size and is_pause:
            return [Cut(size, 0, silence_label)]
        if size and pending.words:
            return [Cut(size, 1, pending.words[0])]
        if not ended:
            return None
        broken = True
        unnamed = silence_label if is_pause else options.partial_word_label
        return [Cut(len(pending.marks), 1, pending.words[0] if pending.words else unnamed)]

    roles = phone_roles(transitions, boundaries)
    aligned = _cut_words(lattice, _marks(lattice, transitions, roles), cut, options)
    if broken and not options.output_error_lats:
        raise LatticeError("a path breaks off inside a word, or the lang folder is another model's")
    if broken:
        _log.debug("a path breaks off inside a word")
    return aligned


def align_words_by_lexicon(
    lattice: Lattice,
    transitions: TransitionModel,
    lexicon: AlignLexicon,
    options: WordAlignOptions | None = None,
) -> Lattice:
    """Do as `align_words` does, by matching pronunciations, which works for any phone set.

    A path that the lexicon can divide in several ways comes out once for each. Paths that break
    off inside a word are kept only if there are no others.
    """
    options = options or WordAlignOptions()
    marks = _marks(lattice, transitions)
    for forgiving in (False, True)[: 1 + options.output_error_lats]:
        cutter = _LexiconCutter(transitions, lexicon, options, forgiving)
        if not (aligned := _cut_words(lattice, marks, cutter, options)).is_empty:
            return aligned
    raise LatticeError("no path fits the lexicon; use the lang folder that the graph came from")


def align_phones(
    lattice: Lattice, transitions: TransitionModel, *, relabel: bool = False, reorder: bool = True
) -> Lattice:
    """Give each phone an arc with exactly its frames. `relabel` writes phone-ids for the words."""

    def cut(pending: Pending, ended: bool) -> list[Cut] | None:
        size = _unit_end(_PHONE_END, pending, 0, ended, reorder)
        if not (size or ended):
            return None
        word = pending.words[0] if pending.words else 0
        label = transitions.phone.item(pending.id_at(0)) if relabel else word
        return [Cut(size or len(pending.marks), 1, label)]

    notes = replace(lattice.notes, word_aligned=relabel)
    if relabel:
        notes = replace(notes, words=None, word_penalty=0.0)
        lattice = replace(add_word_penalty(lattice), word=np.zeros_like(lattice.word))
    return recut(lattice, _marks(lattice, transitions), cut).with_notes(notes)


@dataclass(frozen=True)
class _LexiconCutter:
    transitions: TransitionModel
    lexicon: AlignLexicon
    options: WordAlignOptions
    forgiving: bool

    def __call__(self, pending: Pending, ended: bool) -> list[Cut] | None:
        if not (pending.words or ended):
            return None
        cuts, unfinished = [], False
        for word in (0, *pending.words[:1]):
            for label, phones in self.lexicon.get(word, ()):
                size = self._match(phones, pending, ended)
                unfinished |= size is None
                if size is not None and size >= 0:
                    cuts.append(Cut(size, int(word != 0), label))
        if unfinished and not ended:
            return None
        if ended and self.forgiving and not cuts and len(pending.words) <= 1:
            label = pending.words[0] if pending.words else self.options.partial_word_label
            return [Cut(len(pending.marks), 1, label)] if unfinished or not pending.words else []
        return cuts

    def _match(self, phones: tuple[int, ...], pending: Pending, ended: bool) -> int | None:
        """Return how many frames these phones take; -1 if others come, or None if too few do."""
        size = 0
        for phone in phones:
            if size < len(pending.marks) and self.transitions.phone[pending.id_at(size)] != phone:
                return -1
            if not (size := _unit_end(_PHONE_END, pending, size, ended, self.options.reorder)):
                return None
        return size


def _unit_end(
    ends: dict[bool, re.Pattern[bytes]], pending: Pending, start: int, ended: bool, reorder: bool
) -> int:
    """Return where the unit that begins at `start` ends, or 0 if that cannot be told yet."""
    match = ends[reorder].search(pending.marks, start)
    if match is None or (reorder and not ended and match.end() == len(pending.marks)):
        return 0
    return match.end()


def _marks(lattice: Lattice, transitions: TransitionModel, roles: Bytes | None = None) -> Bytes:
    ids = checked_ids(transitions, lattice.transition_ids)
    kinds = np.where(transitions.is_self_loop[ids], 0, 1 + transitions.is_final[ids])
    return _LETTERS[INSIDE if roles is None else roles[transitions.phone[ids]], kinds]


def _cut_words(
    lattice: Lattice, marks: Bytes, cutter: Cutter, options: WordAlignOptions
) -> Lattice:
    limit = 1000 + options.max_expand * lattice.num_states if options.max_expand > 0 else np.inf
    aligned = recut(lattice, marks, cutter, limit)
    return aligned.with_notes(replace(lattice.notes, word_aligned=True))
