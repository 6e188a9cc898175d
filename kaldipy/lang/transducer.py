"""L, the lexicon as a transducer from phones to words, and the way back to a lexicon."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, pairwise

import numpy as np

from kaldipy.fst.core import EPSILON, NO_STATE, Arc, Fst, offsets_of
from kaldipy.fst.labels import add_pass_through_loops
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import MAX_PHONES, Lexicon, LexiconError, Pronunciation
from kaldipy.lang.phones import has_positions, real_phones, strip_position

BACKOFF = "#0"
_START, _BETWEEN_WORDS, _BEFORE_SILENCE, _AFTER_SILENCE = range(4)


@dataclass(frozen=True, eq=False, repr=False)
class NumberedLexicon:
    """A lexicon in the terms of one phone table and one word table. `number_lexicon` makes it.

    Attributes:
        phones: the phone table, with the disambiguation symbols ``#0``, ``#1``… that L needs.
        words: the word table, with ``#0``.
        spellings: the phone-ids of each entry of `lexicon`.
        marks: for each entry, which disambiguation symbol ends it; 0 for none.
        disambig: the phone-ids of ``#0``, ``#1``… The last follows optional silence.
    """

    lexicon: Lexicon
    phones: SymbolTable
    words: SymbolTable
    spellings: list[tuple[int, ...]]
    marks: list[int]
    disambig: list[int]

    @cached_property
    def lexicon_fst(self) -> Fst:
        """L.fst, for training and alignment."""
        return _sorted_by_word(self._transducer(self.spellings, None))

    @cached_property
    def lexicon_disambig_fst(self) -> Fst:
        """L_disambig.fst, for decoding graphs: composed with a grammar, it can be determinized."""
        spellings = [
            (*spelling, self.disambig[mark]) if mark else spelling
            for spelling, mark in zip(self.spellings, self.marks)
        ]
        fst = self._transducer(spellings, self.disambig[-1])
        return _sorted_by_word(
            add_pass_through_loops(fst, self.disambig[:1], [self.words[BACKOFF]])
        )

    def _transducer(self, spellings: list[tuple[int, ...]], silence_mark: int | None) -> Fst:
        """Make a chain of arcs for each spelling, from the state between words and back to it."""
        frame, endings = self._silence_arcs(silence_mark)
        home = endings[0][0]
        bounds = offsets_of(np.array([len(spelling) for spelling in spellings], np.int64))
        first, last = bounds[:-1], bounds[1:] - 1
        ilabel = np.fromiter(chain.from_iterable(spellings), np.int32)
        olabel, weight = np.zeros_like(ilabel), np.zeros(len(ilabel))
        olabel[first] = [self.words[entry.word] for entry in self.lexicon.entries]
        weight[first] -= np.log([entry.probability for entry in self.lexicon.entries])

        inner = np.delete(np.arange(len(ilabel)), last)
        num_fixed = 1 + max([home, *(arc.next_state for arc in frame)])
        inner_states = num_fixed + np.arange(len(inner))
        source = np.full(len(ilabel), home)
        source[inner + 1] = inner_states
        parts = [np.array(frame).reshape(-1, len(Arc._fields)).T]
        parts.append(
            np.array([source[inner], inner_states, ilabel[inner], olabel[inner], weight[inner]])
        )
        for state, cost in endings:
            targets = np.full(len(last), state)
            parts.append(
                np.array([source[last], targets, ilabel[last], olabel[last], weight[last] + cost])
            )
        final = np.full(num_fixed + len(inner), np.inf)
        final[home] = 0
        return Fst.from_arrays(**dict(zip(Arc._fields, np.hstack(parts))), final=final, start=0)

    def _silence_arcs(self, mark: int | None) -> tuple[list[Arc], list[tuple[int, float]]]:
        """Return the arcs of optional silence, and the states where words end with their costs."""
        phone, probability = self.lexicon.optional_silence, self.lexicon.silence_probability
        if phone is None or probability == 0:
            return [], [(_START, 0.0)]
        endings = [
            (_BETWEEN_WORDS, -math.log1p(-probability)),
            (_BEFORE_SILENCE, -math.log(probability)),
        ]
        arcs = [Arc(_START, state, EPSILON, EPSILON, cost) for state, cost in endings]
        if mark is None:
            arcs.append(Arc(_BEFORE_SILENCE, _BETWEEN_WORDS, self.phones[phone], EPSILON))
        else:
            arcs.append(Arc(_BEFORE_SILENCE, _AFTER_SILENCE, self.phones[phone], EPSILON))
            arcs.append(Arc(_AFTER_SILENCE, _BETWEEN_WORDS, mark, EPSILON))
        return arcs, endings


def number_lexicon(
    lexicon: Lexicon, phones: SymbolTable, words: SymbolTable | None = None
) -> NumberedLexicon:
    """Spell a lexicon with a model's phone table. Neither table is changed.

    Args:
        lexicon: its phones get marks of their position in the word if `phones` has such marks.
        phones: the disambiguation symbols in it are replaced by those that this lexicon needs.
        words: word-ids to keep; other words get the next ones. By default, words are numbered in
            sorted order as Kaldi does it.
    """
    real = real_phones(phones)
    silence = lexicon.optional_silence
    if silence is not None and lexicon.silence_probability and silence not in real:
        raise LexiconError(f"{phones.source} lacks {silence}; name another optional silence phone")
    spellings = list(_spell(lexicon, real, phones.source))
    marks = _disambiguation_marks(spellings)
    first = max(max(real.values(), default=0) + 1, phones.get(BACKOFF, 0))
    disambig = {f"#{mark}": first + mark for mark in range(max(marks, default=0) + 2)}
    numbers = dict(words or {"<eps>": EPSILON})
    listed = [*sorted({entry.word: None for entry in lexicon.entries}), BACKOFF, "<s>", "</s>"]
    numbers.update(zip([w for w in listed if w not in numbers], count(max(numbers.values()) + 1)))
    word_table = SymbolTable(numbers, source="the word table")
    phone_table = SymbolTable({"<eps>": EPSILON, **real, **disambig}, source=phones.source)
    return NumberedLexicon(lexicon, phone_table, word_table, spellings, marks, [*disambig.values()])


def _spell(lexicon: Lexicon, phones: dict[str, int], source: str) -> Iterator[tuple[int, ...]]:
    marks = ("_B", "_I", "_E", "_S") if has_positions(phones) else ("",) * 4
    begin, inside, end, single = (
        {name.removesuffix(mark): phones[name] for name in phones if name.endswith(mark)}
        for mark in marks
    )
    for word, names, _ in lexicon.entries:
        try:
            if len(names) == 1:
                yield (single[names[0]],)
            else:
                yield begin[names[0]], *map(inside.__getitem__, names[1:-1]), end[names[-1]]
        except KeyError as error:
            known = sorted({strip_position(name) for name in phones})
            raise LexiconError(
                f"{word} has the phone {error.args[0]}, which {source} lacks; "
                f"spell it with {' '.join(known[:100])}"
            ) from None


def _disambiguation_marks(spellings: Sequence[tuple[int, ...]]) -> list[int]:
    """Number, from 1, the spellings that are shared or that begin a longer one."""
    ordered = sorted(spellings)
    ambiguous = {one for one, two in pairwise(ordered) if two[: len(one)] == one}
    used: Counter[tuple[int, ...]] = Counter()
    marks = []
    for spelling in spellings:
        if spelling in ambiguous:
            used[spelling] += 1
        marks.append(used.get(spelling, 0))
    return marks


def _sorted_by_word(fst: Fst) -> Fst:
    return fst.select_arcs(np.lexsort((fst.olabel, fst.sources())), fst.offsets)


def recover_lexicon(fst: FstLike, phones: SymbolTable, words: SymbolTable) -> Lexicon:
    """Read pronunciations, their probabilities and the optional silence off an L.fst.

    Where silence depends on the words around it, as it can in Kaldi's lexicons, the result has the
    probability of silence at the start, and each word's likeliest pronunciation gets 1.
    """
    fst = as_fst(fst)
    homes = np.flatnonzero(np.isfinite(fst.final)).tolist()
    if fst.start == NO_STATE or not homes:
        raise LexiconError("the lexicon FST accepts nothing")
    silence, probability = _optional_silence(fst)
    marked = has_positions(phones)
    names = {number: strip_position(name) if marked else name for name, number in phones.items()}
    if unknown := set(fst.ilabel.tolist()) - names.keys():
        raise LexiconError(f"the lexicon FST has phone {min(unknown)}, which {phones.source} lacks")
    costs: dict[tuple[int, tuple[int, ...]], float] = {}
    for word, spelling, cost in _word_chains(fst, homes[0]):
        costs[word, spelling] = -float(np.logaddexp(-costs.get((word, spelling), np.inf), -cost))
    best: dict[int, float] = {}
    for (word, _), cost in costs.items() if len(homes) > 1 else ():
        best[word] = min(cost, best.get(word, cost))
    entries = [
        Pronunciation(
            words.symbol(word),
            tuple([names[phone] for phone in spelling]),
            float(f"{math.exp(min(0.0, best.get(word, 0.0) - cost)):.5g}"),
        )
        for (word, spelling), cost in costs.items()
    ]
    return Lexicon(entries, names[silence] if silence else None, probability)


def _optional_silence(fst: Fst) -> tuple[int, float]:
    """Find the phone that can come before any word, and its probability; else zeros."""
    for arc in fst.arcs(fst.start) if np.isinf(fst.final[fst.start]) else ():
        for step in [arc] if arc.ilabel else fst.arcs(arc.next_state)[:1]:
            if step.ilabel and step.olabel == EPSILON:
                return step.ilabel, float(f"{math.exp(-max(arc.weight, 1e-5)):.5g}")
    return EPSILON, 0.0


def _word_chains(fst: Fst, home: int) -> Iterator[tuple[int, tuple[int, ...], float]]:
    """Follow each word from its first arc to the fork where silence may come or not."""
    offsets, ilabel, next_state = fst.offsets.tolist(), fst.ilabel.tolist(), fst.next_state.tolist()
    ends = set(np.flatnonzero(np.isfinite(fst.final)).tolist())
    ends |= {arc.next_state for arc in fst.arcs(fst.start) if arc.olabel == EPSILON}
    for first in fst.arcs(home):
        spelling, state = [first.ilabel], first.next_state
        while first.olabel and state not in ends:
            arcs = range(offsets[state], offsets[state + 1])
            if not 0 < len(arcs) <= 2 or len(spelling) > MAX_PHONES:
                raise LexiconError("the lexicon FST is not a list of pronunciations")
            spelling.append(min(ilabel[arcs[0]], ilabel[arcs[-1]]))
            state = next_state[arcs[0]]
        if first.olabel:
            yield first.olabel, tuple(filter(None, spelling)), first.weight
