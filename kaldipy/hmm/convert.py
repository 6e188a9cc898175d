"""Convert alignments to another tree, topology, phone set or frame rate."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Ints
from kaldipy.hmm.alignment import (
    AlignmentError,
    PhoneSegments,
    is_reordered,
    map_phones,
    share_frames,
    whole_phones,
)
from kaldipy.hmm.context import ContextHmms, phone_windows
from kaldipy.hmm.topology import Hmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.options import option, require
from kaldipy.tree.context import ContextDependency


@dataclass(frozen=True)
class ConvertOptions:
    """The form of the new alignments."""

    reorder: bool = option(
        True, "Put each self-loop after its state's forward transition, as graphs do by default."
    )
    frame_subsampling_factor: int = option(1, "Keep one frame in this many.")
    repeat_frames: bool = option(
        False, "When subsampling, interleave all the shifts, so that the length stays the same."
    )

    def __post_init__(self) -> None:
        require(self.frame_subsampling_factor >= 1, "--frame-subsampling-factor must be 1 or more")


class AlignmentConverter:
    """Converts alignments from one model to another. Threads may share it.

    A phone that keeps its HMM and its length keeps its path. Any other gets a path that spends
    equal time in each state.
    """

    def __init__(
        self,
        old: TransitionModel,
        new: TransitionModel,
        tree: ContextDependency,
        options: ConvertOptions | None = None,
        phone_map: Mapping[int, int] | None = None,
    ) -> None:
        """`tree` is the new model's, and `phone_map` takes old phones to new ones."""
        self._old, self._new, self._tree = old, new, tree
        self._options = options or ConvertOptions()
        self._phone_map = phone_map
        self._hmms = ContextHmms(new, tree)
        self._changed = np.zeros(old.topology.phones[-1] + 1, bool)
        for phone in old.topology.phones:
            target = phone_map.get(phone, 0) if phone_map else phone
            if target in new.topology.hmm_index:
                shapes = _shape(old.topology.hmm(phone)), _shape(new.topology.hmm(target))
                self._changed[phone] = shapes[0] != shapes[1]

    def convert(self, alignment: ArrayLike) -> Ints:
        """Return the new model's transition-ids, or raise `AlignmentError`."""
        old_ids = np.asarray(alignment, np.int32)
        segments = whole_phones(self._old, old_ids)
        if is_reordered(self._old, old_ids) != self._options.reorder:
            old_ids = _flip_visits(self._old, old_ids, to_reordered=self._options.reorder)
        phones = map_phones(segments.phones, self._phone_map)
        windows = phone_windows(phones, self._tree.context_width, self._tree.central_position)
        first_ids = self._hmms.first_ids(windows)
        factor = self._options.frame_subsampling_factor
        if factor == 1 and not self._changed[segments.phones].any():
            return self._relabel(old_ids, first_ids, segments.lengths)
        if not self._options.repeat_frames:
            return self._rebuild(old_ids, segments, phones, first_ids, 0)
        new_ids = np.empty_like(old_ids)
        for offset in range(min(factor, len(old_ids))):
            new_ids[offset::factor] = self._rebuild(old_ids, segments, phones, first_ids, offset)
        return new_ids

    def _relabel(self, old_ids: Ints, first_ids: Ints, lengths: Ints) -> Ints:
        """Take the same transitions of the same HMM states."""
        old = self._old
        segment = np.repeat(np.arange(len(lengths)), lengths)
        index = old_ids - old.first_id[old.transition_state[old_ids]]
        new_ids: Ints = first_ids[segment, old.hmm_state[old_ids]] + index
        return new_ids

    def _rebuild(
        self, old_ids: Ints, segments: PhoneSegments, phones: Ints, first_ids: Ints, offset: int
    ) -> Ints:
        """Convert phone by phone, for the frames `offset`, `offset + factor` and so on."""
        factor = self._options.frame_subsampling_factor
        hmms = [self._new.topology.hmm(phone) for phone in phones.tolist()]
        edges = (np.append(segments.starts, len(old_ids)) - offset + factor - 1) // factor
        lengths = _fit_lengths(np.diff(edges), np.array([_min_length(hmm) for hmm in hmms]))
        parts = [old_ids[:0]]
        for number, (hmm, length) in enumerate(zip(hmms, lengths.tolist(), strict=True)):
            if length == segments.lengths[number] and not self._changed[segments.phones[number]]:
                kept = old_ids[segments.starts[number] :][:length]
                parts.append(self._relabel(kept, first_ids[[number]], lengths[[number]]))
            else:
                states, indices = _even_path(hmm, length, self._options.reorder).T
                parts.append(first_ids[number, states] + indices)
        return np.concatenate(parts)


def _shape(hmm: Hmm) -> list[tuple[bool, list[int]]]:
    return [(state.emits, [target for target, _ in state.transitions]) for state in hmm]


def _flip_visits(model: TransitionModel, ids: Ints, *, to_reordered: bool) -> Ints:
    """Move the leaving transition of each visit to the other side of its self-loops."""
    moves = np.flatnonzero(~model.is_self_loop[ids])
    if to_reordered:
        other_ends = np.append(0, moves + 1)[:-1]
    else:
        other_ends = np.append(moves, len(ids))[1:] - 1
    flipped = ids.copy()
    flipped[moves], flipped[other_ends] = ids[other_ends], ids[moves]
    return flipped


def _fit_lengths(lengths: Ints, least: Ints) -> Ints:
    """Lengthen the phones that are too short with frames from the nearest that can spare them."""
    if lengths.sum() < least.sum():
        raise AlignmentError(
            f"the new topology needs {least.sum()} frames, but there are only {lengths.sum()}"
        )
    for short in np.flatnonzero(lengths < least):
        while lengths[short] < least[short]:
            donors = np.flatnonzero(lengths > least)
            lengths[donors[np.abs(donors - short).argmin()]] -= 1
            lengths[short] += 1
    return lengths


def _ending_in(hmm: Hmm, length: int) -> list[set[int]]:
    """List, for 0 to `length` frames, the states from which the HMM can end in just so many."""
    targets = [set(dict(state.transitions)) for state in hmm]
    layers = [{len(hmm) - 1}]
    for _ in range(length):
        layer = {n for n, state in enumerate(hmm) if state.emits and targets[n] & layers[-1]}
        while (
            silent := {n for n, s in enumerate(hmm) if not s.emits and targets[n] & layer} - layer
        ):
            layer |= silent
        layers.append(layer)
    return layers


@functools.lru_cache(maxsize=256)
def _min_length(hmm: Hmm) -> int:
    return next((n for n, states in enumerate(_ending_in(hmm, len(hmm))) if 0 in states), len(hmm))


@functools.lru_cache(maxsize=4096)
def _even_path(hmm: Hmm, length: int, reorder: bool) -> Ints:
    """Find a path of `length` frames through many states: (length, 2) state and transition."""
    ending_in = _ending_in(hmm, length)
    if 0 not in ending_in[length]:
        raise AlignmentError(f"a phone of the new topology cannot last {length} frames")
    steps: list[tuple[int, int, bool]] = []  # state, transition, whether it is a self-loop
    state, left, visited = 0, length, set()
    while left:
        visited.add(state)
        left -= hmm[state].emits
        targets = [target for target, _ in hmm[state].transitions]
        # Best is a new state, then staying, and going back only if nothing else fits.
        target = min((t in visited, t != state, t) for t in targets if t in ending_in[left])[-1]
        if hmm[state].emits and target != state:
            visit = [(state, targets.index(t), t == state) for t in (state, target) if t in targets]
            steps += reversed(visit) if reorder else visit
        state = target
    table = np.array(steps, np.int32)
    return table[share_frames(np.arange(len(table), dtype=np.int32), table[:, 2] != 0, length), :2]
