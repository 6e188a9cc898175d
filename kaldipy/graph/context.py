"""C, the transducer from phones in context to phones, built only where a graph needs it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Bools, Ints
from kaldipy.fst.buffers import (
    OUT_OF_ROOM,
    add_arc,
    blank_fst,
    blank_key_table,
    capacities,
    filled_part,
)
from kaldipy.fst.core import EPSILON, NO_STATE, Fst, GraphError
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.hmm.topology import MAX_PHONE
from kaldipy.io.serial import Reader, Writer
from kaldipy.kernels.containers import KeyTable, intern_key, intern_row
from kaldipy.kernels.jit import lean_kernel
from kaldipy.tree.context import check_context

_END = MAX_PHONE + 1  # fills the right context after the last phone


class ContextLabels(NamedTuple):
    """What the input labels of CLG mean: Kaldi's `ilabels` file.

    Row `i` of `windows`, shape (labels, width), holds the phones of label `i`, with 0 beyond the
    ends of the utterance. A label without a central phone takes no time, and has zeros there.
    `disambig[i]` is then the disambiguation symbol that it stands for, or 0 if it marks the wait
    for the first phone's right context. Label 0 is epsilon.
    """

    windows: Ints
    disambig: Ints

    @property
    def timeless(self) -> Ints:
        """The labels that stand for no phone, epsilon aside."""
        return np.flatnonzero(~self.windows.any(axis=1))[1:].astype(np.int32)

    @classmethod
    def read(cls, reader: Reader) -> ContextLabels:
        """Read Kaldi's text or binary form."""
        rows = [reader.int_vector().tolist() for _ in range(reader.size())]
        phones = {n: row for n, row in enumerate(rows) if len(row) > 1 or sum(row) > 0}
        widths = {len(row) for row in phones.values()} or {1}
        valid = all(min(row) >= 0 and max(row) > 0 for row in phones.values())
        if not (valid and rows[:1] == [[]] and all(rows[1:]) and len(widths) == 1):
            raise reader.error("these are not the input labels that fstcomposecontext writes")
        windows = np.zeros((len(rows), *widths), np.int32)
        windows[list(phones)] = np.reshape(list(phones.values()), (-1, *widths))
        disambig = [0 if n in phones else min(-sum(row), 2**31 - 1) for n, row in enumerate(rows)]
        return cls(windows, np.array(disambig, np.int32))

    def write(self, writer: Writer) -> None:
        """Write Kaldi's text or binary form."""
        writer.int32(len(self.windows))
        writer.int_vector([])
        for window, symbol in zip(self.windows[1:], self.disambig[1:]):
            writer.int_vector(window if window.any() else [-symbol])


class _Work(NamedTuple):
    is_phone: Bools  # by input label
    pairs: KeyTable  # the states of the result: input state << 32 | history
    histories: Ints  # (histories, width - 1) the last phones read
    slots: Ints  # the hash table of `histories`
    steps: KeyTable  # history << 32 | phone; a symbol that is no phone has history 0
    next_history: Ints  # by step


def compose_context(
    fst: FstLike, disambig: Sequence[int], context_width: int, central_position: int
) -> tuple[Fst, ContextLabels]:
    """Give each phone on the input side of `fst` its neighbours; return CLG and its labels.

    A phone's label comes once its right context is known, and so later than in `fst`. The symbols
    in `disambig` pass through, and are no context to anything.
    """
    fst = as_fst(fst)
    check_context(context_width, central_position)
    if fst.ilabel.max(initial=0) > MAX_PHONE:
        raise GraphError(f"the input labels must be phones, up to {MAX_PHONE}; is this LG?")
    if fst.start == NO_STATE:
        return fst, ContextLabels(np.zeros((1, context_width), np.int32), np.zeros(1, np.int32))
    is_phone = ~np.isin(np.arange(_END + 1), [EPSILON, *disambig])
    padded = _with_ending(fst, context_width - 1 - central_position)
    for capacity in capacities(4 * context_width * padded.num_arcs):
        result, work = (
            blank_fst(capacity // 2, capacity),
            _allocate(is_phone, context_width, capacity),
        )
        num_states = _compose_context(padded, work, result)
        if num_states != OUT_OF_ROOM:
            break
    labels, label_of_step = _label_steps(work, central_position, mark_wait=len(disambig) > 0)
    result = filled_part(result, num_states)
    return result._replace(ilabel=label_of_step[result.ilabel]), labels


def _with_ending(fst: Fst, length: int) -> Fst:
    """Make every path end in `length` more arcs, which push its last phones to the centre."""
    if length == 0:
        return fst
    finals = np.flatnonzero(np.isfinite(fst.final))
    chain = fst.num_states + np.arange(length)
    count = len(finals) + length - 1
    return Fst.from_arrays(
        source=np.r_[fst.sources(), finals, chain[:-1]],
        next_state=np.r_[fst.next_state, np.full(len(finals), chain[0]), chain[1:]],
        ilabel=np.r_[fst.ilabel, np.full(count, _END, np.int32)],
        olabel=np.r_[fst.olabel, np.zeros(count, np.int32)],
        weight=np.r_[fst.weight, fst.final[finals], np.zeros(length - 1, np.float32)],
        final=np.r_[np.full(chain[-1], np.inf), 0],
        start=fst.start,
    )


def _allocate(is_phone: Bools, width: int, capacity: int) -> _Work:
    most_steps = capacity // 8
    return _Work(
        is_phone=is_phone,
        pairs=blank_key_table(capacity // 2),
        histories=np.zeros((most_steps + 2, width - 1), np.int32),
        slots=np.full(2 << most_steps.bit_length(), -1, np.int32),
        steps=blank_key_table(most_steps),
        next_history=np.empty(most_steps, np.int32),
    )


def _label_steps(work: _Work, centre: int, *, mark_wait: bool) -> tuple[ContextLabels, Ints]:
    """Turn steps into windows, and merge those that mean the same."""
    keys = np.r_[0, work.steps.keys[: work.steps.size[0]]]
    symbol = keys & 0xFFFFFFFF
    windows = np.column_stack([work.histories[keys >> 32], symbol])
    windows[windows == _END] = 0
    is_phone = work.is_phone[symbol]
    waits = is_phone & (windows[:, centre] == 0)
    windows[waits | ~is_phone] = 0
    rows = np.column_stack([windows, np.where(is_phone, 0, symbol), waits & mark_wait])
    rows, label = distinct_rows(rows.astype(np.int32))
    return ContextLabels(rows[:, :-2], rows[:, -2]), label[1:]


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Do as `np.unique` does with an axis and an inverse, several times as fast."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    inverse = np.empty(len(rows), np.int32)
    inverse[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], inverse


@lean_kernel
def _compose_context(fst: Fst, work: _Work, result: Fst) -> int:
    """Fill `result`, with steps as its input labels; return its number of states."""
    histories = work.histories
    state = intern_key(work.pairs, fst.start << 32)  # state 0, with history 0: no phones yet
    num_histories = 1 + intern_row(histories, work.slots, state)
    while state < work.pairs.size[0]:
        old, history = work.pairs.keys[state] >> 32, work.pairs.keys[state] & 0xFFFFFFFF
        result.offsets[state + 1], result.final[state] = result.offsets[state], fst.final[old]
        for arc in range(fst.offsets[old], fst.offsets[old + 1]):
            symbol, known = fst.ilabel[arc], work.steps.size[0]
            is_phone = work.is_phone[symbol]
            step = intern_key(work.steps, (history if is_phone else 0) << 32 | symbol)
            if step < 0:
                return OUT_OF_ROOM
            if is_phone and step == known:
                for place in range(histories.shape[1]):
                    last = place + 1 == histories.shape[1]
                    histories[num_histories, place] = (
                        symbol if last else histories[history, place + 1]
                    )
                work.next_history[step] = intern_row(histories, work.slots, num_histories)
                num_histories += work.next_history[step] == num_histories
            later = work.next_history[step] if is_phone else history
            target = intern_key(work.pairs, fst.next_state[arc] << 32 | later)
            if not add_arc(result, state, target, step, fst.olabel[arc], fst.weight[arc]):
                return OUT_OF_ROOM
        state += 1
    return state
