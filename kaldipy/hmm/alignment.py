"""Alignments: one transition-id for each frame.

The frames of a visit to an HMM state are its self-loops and the transition that leaves it. In a
reordered alignment, which is what graphs give by default, the leaving transition comes first.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Bools, Floats, Ints
from kaldipy.errors import KaldipyError
from kaldipy.hmm.transitions import TransitionModel


class AlignmentError(KaldipyError):
    """An utterance cannot be aligned, or its alignment does not fit the model."""


class PhoneSegments(NamedTuple):
    """The phones of an alignment, in order."""

    phones: Ints
    starts: Ints  # in frames
    lengths: Ints
    complete: bool  # whether every phone runs from the start of its HMM to the end


def checked_ids(model: TransitionModel, transition_ids: ArrayLike) -> Ints:
    """Return the transition-ids as an int32 array, once sure that they are the model's."""
    ids = np.asarray(transition_ids, np.int32)
    if len(ids) and not (ids.min() >= 1 and ids.max() <= model.num_transition_ids):
        raise AlignmentError(
            f"transition-id {ids.min() if ids.min() < 1 else ids.max()} is not among the "
            f"model's 1 to {model.num_transition_ids}; it comes from another model"
        )
    return ids


def is_reordered(model: TransitionModel, alignment: Ints) -> bool:
    """Tell whether self-loops end their visits, rather than begin them."""
    loops = model.is_self_loop[alignment]
    edges = np.ones(len(alignment) + 1, bool)
    states = model.transition_state[alignment]
    edges[1:-1] = states[1:] != states[:-1]
    return bool(np.count_nonzero(loops & edges[:-1]) <= np.count_nonzero(loops & edges[1:]))


def split_phones(model: TransitionModel, alignment: ArrayLike) -> PhoneSegments:
    """Find where each phone starts, whether or not the alignment is reordered."""
    ids = checked_ids(model, alignment)
    phones = model.phone[ids]
    moves = np.flatnonzero(~model.is_self_loop[ids])
    visit_ends = (
        np.append(moves[1:], len(ids))[: len(moves)] if is_reordered(model, ids) else moves + 1
    )
    is_edge = np.zeros(len(ids) + 1, bool)
    is_edge[0] = is_edge[visit_ends[model.is_final[ids[moves]]]] = True
    changes = np.flatnonzero(phones[1:] != phones[:-1]) + 1
    complete = is_edge[-1] and is_edge[changes].all()
    is_edge[-1] = is_edge[changes] = True
    edges = np.flatnonzero(is_edge).astype(np.int32)
    starts = edges[:-1]
    flat = model.topology.flat
    opens_emitting = flat.forward_class[flat.first_state[phones[starts]]] >= 0
    complete = complete and not model.hmm_state[ids[starts[opens_emitting]]].any()
    return PhoneSegments(phones[starts], starts, np.diff(edges), bool(complete))


def whole_phones(model: TransitionModel, alignment: ArrayLike) -> PhoneSegments:
    """Split an alignment into phones, and refuse it if any of them is cut short."""
    segments = split_phones(model, alignment)
    if not segments.complete:
        raise AlignmentError("the alignment breaks off inside a phone, or is from another model")
    return segments


def frame_weights(
    model: TransitionModel, alignment: ArrayLike, silence_phones: Iterable[int], weight: float
) -> Floats:
    """Give `weight` to the transition-ids of silence phones, and 1 to the rest."""
    silent = np.isin(model.phone[checked_ids(model, alignment)], list(silence_phones))
    return np.where(silent, np.float32(weight), np.float32(1))


def share_frames(path: Ints, is_self_loop: Bools, num_frames: int) -> Ints:
    """Stretch a path to `num_frames` by taking each of its self-loops about equally often."""
    loops = np.flatnonzero(is_self_loop)
    repeats = np.ones(len(path), np.int64)
    if len(loops):
        spare = num_frames - (len(path) - len(loops))
        repeats[loops] = np.diff(np.arange(len(loops) + 1) * spare // len(loops))
    return np.repeat(path, repeats)


def map_phones(phones: Ints, phone_map: Mapping[int, int] | None) -> Ints:
    """Rename phones, if there is a map."""
    if phone_map is None:
        return phones
    try:
        return np.array([phone_map[phone] for phone in phones.tolist()], np.int32)
    except KeyError as error:
        raise AlignmentError(f"the phone map lacks phone {error}") from None
