"""Context-dependent phone HMMs, for decoders that have no compiled graph.

`PhoneModels` is the seam. `TreePhoneModels` answers from a Kaldi tree and transition model, and
`ListedPhoneModels` from HMMs that are listed by names such as ``k-a+t``, as HTK's are.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Bools, Doubles, Floats, Ints, Longs
from kaldipy.errors import MismatchError
from kaldipy.hmm.context import ContextHmms
from kaldipy.hmm.topology import Hmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.tree.context import ContextDependency

_LOGICAL_NAME = re.compile(r"(?:([^-+]+)-)?([^-+]+)(?:\+([^-+]+))?")


@dataclass(frozen=True, eq=False)
class HmmStates:
    """The states of all of a model's HMMs, one in each row.

    An HMM is a sequence of rows: its entry, which does not emit, and then its emitting states.

    Attributes:
        index: int32 (rows,), the Decodable index that scores the state; -1 for an entry.
        log_probs: float32 (rows, width). Column ``j`` leads to the HMM's emitting state ``j``,
            counted from 1, and column 0 out of the HMM; from an entry, that makes it a tee model.
        labels: int32 (rows, width), what a lattice holds for a frame that ends in that transition.
    """

    index: Ints
    log_probs: Floats
    labels: Ints


class PhoneModels(ABC):
    """The HMMs of an acoustic model. It is never changed, so threads can share it.

    Attributes:
        phones: the id of each phone's name, from 1. As a context, 0 is the utterance's edge.
        states: the rows that `find` refers to.
        has_contexts: whether any phone's HMM depends on its neighbours.
        silences: the phones that may fill a pause, where the vocabulary has no word for one.
        silence_probability: of such a pause, after a word.
        transitions_are_acoustic: whether transitions weigh as log-likelihoods do, as in HTK, or
            as the language model does, as in Kaldi.
    """

    phones: Mapping[str, int]
    states: HmmStates
    has_contexts: bool = True
    silences: tuple[str, ...]
    silence_probability: float = 0.5
    transitions_are_acoustic: bool = True

    def spell(self, pronunciation: Sequence[str]) -> list[int]:
        """Return the phone-ids of one word. A phone that the model lacks raises `KeyError`."""
        return [self.phones[phone] for phone in pronunciation]

    @abstractmethod
    def find(self, triphones: Ints) -> tuple[Ints, Bools]:
        """Look up (n, 3) phone-ids: the left context, the phone and the right context.

        Returns:
            The rows of each one's HMM, int32 (n, width) padded with -1, and whether the model
            lacks that triphone, so that the HMM only stands in for it. The set of models for an
            unknown context is what this finds, and does not lack, over all contexts.
        """


class PhoneHmm(NamedTuple):
    """An HMM as HTK writes it.

    Attributes:
        indices: the Decodable index of each of its n emitting states.
        transitions: (n + 2, n + 2) probabilities, from the entry in row 0 to the exit, last.
    """

    indices: Sequence[int]
    transitions: Array


class ListedPhoneModels(PhoneModels):
    """HMMs listed by logical name. A frame's label is its Decodable index plus 1.

    A missing ``l-p+r`` backs off to ``l-p``, ``p+r``, ``p``, and then to any HMM of ``p``.
    """

    def __init__(self, hmms: Sequence[PhoneHmm], names: Mapping[str, int]) -> None:
        """Take the physical HMMs, and the place among them of each logical name."""
        parts = [_split_name(name) for name in names]
        self.phones = {name: n for n, name in enumerate(sorted({part[1] for part in parts}), 1)}
        self.silences = tuple(name for name in ("sil", "silB", "silE") if name in self.phones)
        self.states, self._rows = _listed_states(hmms)
        ids: dict[str | None, int] = {None: 0}
        ids.update(self.phones.items())
        triphones = np.array([[ids.get(name, -1) for name in part] for part in parts])
        usable = (triphones >= 0).all(axis=1)
        triphones, physical = triphones[usable], np.array(list(names.values()))[usable]
        self._keys, first = np.unique(self._key(triphones), return_index=True)
        self._physical = physical[first]
        self._any = np.zeros(len(ids), np.int64)
        self._any[[ids[part[1]] for part in parts]] = list(names.values())
        self._has_contexts = np.zeros(len(ids), np.bool_)
        self._has_contexts[triphones[triphones[:, ::2].any(axis=1), 1]] = True
        self.has_contexts = bool(self._has_contexts.any())

    def find(self, triphones: Ints) -> tuple[Ints, Bools]:
        physical = self._any[triphones[:, 1]]
        for kept in ((0, 1, 0), (0, 1, 1), (1, 1, 0), (1, 1, 1)):
            keys = self._key(triphones * kept)
            places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
            listed = self._keys[places] == keys
            physical = np.where(listed, self._physical[places], physical)
        return self._rows[physical], ~listed & self._has_contexts[triphones[:, 1]]

    def _key(self, triphones: Array) -> Longs:
        size = len(self.phones) + 1
        keys: Longs = triphones.astype(np.int64) @ np.array([size * size, size, 1])
        return keys


def _split_name(name: str) -> tuple[str | None, str, str | None]:
    found = _LOGICAL_NAME.fullmatch(name)
    return (found[1], found[2], found[3]) if found else (None, name, None)


def _listed_states(hmms: Sequence[PhoneHmm]) -> tuple[HmmStates, Ints]:
    """Give each HMM rows of its own; return them all, and each HMM's."""
    sizes = np.array([len(hmm.indices) + 1 for hmm in hmms])
    first, columns = np.cumsum(sizes) - sizes, np.arange(sizes.max())
    index = np.array([index for hmm in hmms for index in (-1, *hmm.indices)], np.int32)
    probabilities = np.zeros((len(index), len(columns)), np.float32)
    for hmm, row, size in zip(hmms, first.tolist(), sizes.tolist()):
        probabilities[row : row + size, 1:size] = hmm.transitions[:-1, 1:-1]
        probabilities[row : row + size, 0] = hmm.transitions[:-1, -1]
    with np.errstate(divide="ignore"):
        log_probs = np.log(probabilities)
    labels = np.repeat(index[:, None] + 1, len(columns), axis=1)
    rows = np.where(columns < sizes[:, None], first[:, None] + columns, -1)
    return HmmStates(index, log_probs, labels), rows.astype(np.int32)


class TreePhoneModels(PhoneModels):
    """The HMMs of a Kaldi model, weighed as HCLG weighs them. Labels are transition-ids."""

    transitions_are_acoustic = False

    def __init__(
        self,
        model: TransitionModel,
        tree: ContextDependency,
        phones: Mapping[str, int],
        *,
        silence: str | None = None,
        silence_probability: float = 0.5,
        transition_scale: float = 1.0,
        self_loop_scale: float = 0.1,
    ) -> None:
        """Take `phones` from ``phones.txt`` and `silence` from ``optional_silence.txt``."""
        before, after = tree.central_position, tree.context_width - tree.central_position - 1
        if max(before, after) > 1 or model.topology.has_self_loop_classes:
            raise MismatchError(
                "the two-pass search takes one phone of context on each side and one pdf for each "
                "HMM state, and this model has more; decode it with a graph"
            )
        self.phones = {name: n for name, n in phones.items() if n in model.topology.hmm_index}
        if silence is not None and silence not in self.phones:
            raise MismatchError(f"the model has no phone {silence} to use as optional silence")
        if not 0 <= silence_probability < 1:
            raise MismatchError(f"the silence probability is {silence_probability}, not in [0, 1)")
        self.silences = (silence,) if silence and silence_probability else ()
        self.silence_probability = silence_probability
        self._model, self._hmms = model, ContextHmms(model, tree)
        self.has_contexts = tree.context_width > 1
        self._window = slice(1 - before, 2 + after)
        self.states = _tree_states(model, transition_scale, self_loop_scale)
        self._placed = [
            self.phones | {name[:-2]: n for name, n in self.phones.items() if name.endswith(mark)}
            for mark in ("_B", "_I", "_E", "_S")
        ]

    def spell(self, pronunciation: Sequence[str]) -> list[int]:
        """Return the phone-ids of one word, marked by their place in it if the model's are."""
        begin, inside, end, single = self._placed
        if len(pronunciation) == 1:
            return [single[pronunciation[0]]]
        middle = [inside[phone] for phone in pronunciation[1:-1]]
        return [begin[pronunciation[0]], *middle, end[pronunciation[-1]]]

    def find(self, triphones: Ints) -> tuple[Ints, Bools]:
        model = self._model
        states = model.transition_state[self._hmms.first_ids(triphones[:, self._window])]
        if any(not state.emits for hmm in model.topology.hmms for state in hmm[:-1]):
            states = np.take_along_axis(states, np.argsort(states == 0, 1, kind="stable"), 1)
        entries = model.num_transition_states + triphones[:, 1]
        return np.column_stack([entries, states - 1]), np.zeros(len(states), np.bool_)


def _tree_states(model: TransitionModel, scale: float, self_loop_scale: float) -> HmmStates:
    """Make a row for each transition-state, and after them one for the entry of each phone."""
    topology, count = model.topology, model.num_transition_states
    width = max(map(len, topology.hmms))
    reach = np.full((topology.phones[-1] + 1, width, width), -np.inf)
    for number, hmm in enumerate(topology.hmms):
        users = [phone for phone in topology.phones if topology.hmm_index[phone] == number]
        reach[users] = _free_moves(hmm, width, scale)
    ids = np.arange(1, model.num_transition_ids + 1)
    scores = reach[model.phone[ids], model.destination[ids]]
    scores -= model.scaled_costs(scale, self_loop_scale)[ids, None]
    rows = model.transition_state[ids] - 1
    log_probs = np.concatenate([np.full((count, width), -np.inf), reach[:, 0]])
    np.maximum.at(log_probs, rows, scores)
    labels = np.zeros(log_probs.shape, np.int32)
    winners, columns = np.nonzero(scores == log_probs[rows])
    labels[rows[winners], columns] = ids[winners]
    index = np.concatenate([model.tuples[:, 2], np.full(len(reach), -1, np.int32)])
    return HmmStates(index, log_probs.astype(np.float32), labels)


def _free_moves(hmm: Hmm, width: int, scale: float) -> Doubles:
    """Score the way from each state to each column of `HmmStates` that takes no frame."""
    reach = np.full((width, width), -np.inf)
    emitting = [number for number, state in enumerate(hmm) if state.emits]
    reach[[len(hmm) - 1, *emitting], np.arange(len(emitting) + 1)] = 0.0
    for _ in hmm:
        for number, state in enumerate(hmm):
            for target, probability in () if state.emits else state.transitions:
                onward = reach[target] + scale * np.log(probability)
                reach[number] = np.maximum(reach[number], onward)
    return reach
