"""The transition model: what each transition-id stands for, and its probability.

A transition-state is a phone, one of its HMM states, and the pdfs that the tree gives that state
in some context. A transition-id is one of the transitions that leave it. Both count from 1, so
that a transition-id can label an arc, where 0 is epsilon.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kaldipy.arrays import Bools, Floats, Ints
from kaldipy.hmm.topology import NO_PDF, Topology, TopologyError
from kaldipy.io.serial import Reader, Writer
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.nodes import MAX_PDFS
from kaldipy.tree.regions import PdfRegions

_Scalar = TypeVar("_Scalar", bound=np.generic)

_MIN_LEAVING_PROBABILITY = 1e-10
_PACKED_INT = np.dtype([("size", "i1"), ("value", "<i4")])


class TransitionModel:
    """Transition-ids and their probabilities. Treat the arrays as constant.

    Attributes:
        tuples: (transition-states, 4) phone, HMM state, forward pdf and self-loop pdf, sorted.
            Row 0 is transition-state 1.
        pdf, phone, hmm_state, pdf_class, destination, transition_state: int32 by transition-id.
        is_self_loop, is_final: bool by transition-id; a final transition ends its phone.
        log_probs: float32 by transition-id.
        first_id: by transition-state, with one more at the end; state `s` has the transition-ids
            `first_id[s]:first_id[s + 1]`.
        self_loop_id: by transition-state; 0 if it has no self-loop.
        non_self_loop_log_probs: by transition-state, the log probability of leaving it.

    Place 0 of the arrays is unused and holds zero.
    """

    def __init__(
        self, topology: Topology, tuples: ArrayLike, log_probs: ArrayLike | None = None
    ) -> None:
        """Number the transitions of `tuples`; without `log_probs` they get the topology's."""
        self.topology = topology
        self.tuples: Ints = np.array(tuples, np.int32).reshape(-1, 4)
        flat = topology.flat
        rows = _topology_rows(topology, self.tuples)
        counts = np.diff(flat.first_transition)[rows]
        if log_probs is not None and np.size(log_probs) != counts.sum() + 1:
            raise TopologyError(
                f"the model has {counts.sum()} transition-ids "
                f"but {np.size(log_probs) - 1} probabilities"
            )
        self.first_id: Ints = _from_one(1 + np.cumsum(np.r_[0, counts], dtype=np.int32))
        owner = np.repeat(np.arange(len(rows), dtype=np.int32), counts)
        index = np.arange(1, len(owner) + 1) - self.first_id[owner + 1]
        row = rows[owner]
        transition = flat.first_transition[row] + index
        phone, hmm_state, forward_pdf, self_loop_pdf = self.tuples[owner].T
        destination = flat.destination[transition]
        loops = destination == hmm_state

        self.transition_state: Ints = _from_one(owner + 1)
        self.phone: Ints = _from_one(phone)
        self.hmm_state: Ints = _from_one(hmm_state)
        self.destination: Ints = _from_one(destination)
        self.pdf: Ints = _from_one(np.where(loops, self_loop_pdf, forward_pdf))
        self.pdf_class: Ints = _from_one(
            np.where(loops, flat.self_loop_class[row], flat.forward_class[row])
        )
        self.is_self_loop: Bools = _from_one(loops)
        self.is_final: Bools = _from_one(destination == np.diff(flat.first_state)[phone] - 1)
        self.self_loop_id: Ints = np.zeros(len(rows) + 1, np.int32)
        self.self_loop_id[owner[loops] + 1] = np.flatnonzero(self.is_self_loop)
        self.num_pdfs = int(self.tuples[:, 2:].max()) + 1

        given = _from_one(flat.log_prob[transition]) if log_probs is None else log_probs
        self.log_probs: Floats = np.array(given, np.float32)
        if not (np.isfinite(self.log_probs).all() and self.log_probs.max() <= 0):
            raise TopologyError("a transition's probability is not above 0 and at most 1")
        staying = np.where(self.self_loop_id, np.exp(self.log_probs[self.self_loop_id]), 0)
        self.non_self_loop_log_probs: Floats = np.log(
            np.maximum(1 - staying, _MIN_LEAVING_PROBABILITY)
        ).astype(np.float32)

    @classmethod
    def from_tree(cls, tree: ContextDependency, topology: Topology) -> TransitionModel:
        """Make a model with a transition-state for all that `tree` can answer."""
        regions = PdfRegions(tree)
        tuples = []
        for phone in topology.phones:
            for number, state in enumerate(topology.hmm(phone)):
                if not state.emits:
                    continue
                pairs = regions.pdf_pairs(phone, state.forward_class, state.self_loop_class)
                if not pairs:
                    raise TopologyError(
                        f"the tree has no pdf for state {number} of phone {phone}; "
                        "it was built for another topology or phone set"
                    )
                tuples += [(phone, number, *pair) for pair in pairs]
        return cls(topology, tuples)

    @property
    def num_transition_ids(self) -> int:
        """The largest transition-id."""
        return len(self.pdf) - 1

    @property
    def num_transition_states(self) -> int:
        """The largest transition-state."""
        return len(self.tuples)

    def with_log_probs(self, log_probs: ArrayLike) -> TransitionModel:
        """Make the same model with other log probabilities, by transition-id."""
        return TransitionModel(self.topology, self.tuples, log_probs)

    def scaled_costs(self, transition_scale: float, self_loop_scale: float) -> Floats:
        """Compute the cost of each transition-id, and 0 for epsilon.

        `self_loop_scale` weighs the choice between staying in a state and leaving it, and
        `transition_scale` the choice of where to go once it is left.
        """
        leaving = self.non_self_loop_log_probs[self.transition_state]
        forward = self_loop_scale * leaving + transition_scale * (self.log_probs - leaving)
        scaled = np.where(self.is_self_loop, self_loop_scale * self.log_probs, forward)
        return _from_one((0 - scaled[1:]).astype(np.float32))

    def pdfs_of_phones(self, phones: Iterable[int]) -> Ints:
        """List, in rising order, the pdfs that any of `phones` uses."""
        return np.unique(self.tuples[np.isin(self.tuples[:, 0], list(phones)), 2:])

    @classmethod
    def read(cls, reader: Reader) -> TransitionModel:
        """Read Kaldi's text or binary form, with which every acoustic model's file begins."""
        reader.expect("<TransitionModel>")
        topology = Topology.read(reader)
        opening = reader.one_of("<Triples>", "<Tuples>")
        columns = [0, 1, 2, 2] if opening == "<Triples>" else [0, 1, 2, 3]
        tuples = _read_rows(reader, reader.size(), columns[-1] + 1)[:, columns]
        reader.expect("</" + opening[1:], "<LogProbs>")
        log_probs = reader.vector()
        reader.expect("</LogProbs>", "</TransitionModel>")
        try:
            return cls(topology, tuples, log_probs)
        except TopologyError as error:
            raise reader.error(str(error)) from error

    def write(self, writer: Writer) -> None:
        """Write Kaldi's text or binary form."""
        name, width = ("Tuples", 4) if self.topology.has_self_loop_classes else ("Triples", 3)
        writer.token("<TransitionModel>")
        writer.text("\n")
        self.topology.write(writer)
        writer.token(f"<{name}>")
        writer.int32(len(self.tuples))
        writer.text("\n")
        _write_rows(writer, self.tuples[:, :width])
        for token in (f"</{name}>", "<LogProbs>"):
            writer.token(token)
            writer.text("\n")
        writer.vector(self.log_probs)
        for token in ("</LogProbs>", "</TransitionModel>"):
            writer.token(token)
            writer.text("\n")


def _from_one(values: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Put a zero in front, for arrays indexed by ids that count from 1."""
    return np.concatenate([np.zeros(1, values.dtype), values])


def _topology_rows(topology: Topology, tuples: Ints) -> Ints:
    """Check the tuples, and find the row of each one's HMM state in the flat topology."""
    if len(tuples) == 0:
        raise TopologyError("the model has no transition-states")
    flat = topology.flat
    phones, states, pdfs = tuples[:, 0], tuples[:, 1], tuples[:, 2:]
    if not np.isin(phones, topology.phones).all():
        raise TopologyError("a transition-state has a phone that is not in the topology")
    rows: Ints = flat.first_state[phones] + states
    exists = (states >= 0) & (states < np.diff(flat.first_state)[phones])
    if not exists.all() or (flat.forward_class[rows] == NO_PDF).any():
        raise TopologyError("a transition-state is not an emitting state of its phone")
    if pdfs.min() < 0 or pdfs.max() >= MAX_PDFS:
        raise TopologyError(f"a pdf-id is not between 0 and {MAX_PDFS - 1}")
    steps = np.sign(np.diff(tuples, axis=0)) @ [8, 4, 2, 1]  # The first column to differ decides.
    if (steps <= 0).any():
        raise TopologyError("the transition-states are out of order or repeated")
    return rows


def _read_rows(reader: Reader, count: int, width: int) -> Ints:
    if not reader.binary:
        return np.array([reader.int32() for _ in range(count * width)], np.int32).reshape(-1, width)
    packed = np.frombuffer(reader.raw(count * width * _PACKED_INT.itemsize), _PACKED_INT)
    if (packed["size"] != np.int32().itemsize).any():
        raise reader.error("the transition-states are corrupt")
    return packed["value"].reshape(-1, width)


def _write_rows(writer: Writer, rows: Ints) -> None:
    if writer.binary:
        packed = np.empty(rows.shape, _PACKED_INT)
        packed["size"], packed["value"] = rows.itemsize, rows
        writer.raw(packed.tobytes())
    else:
        writer.raw("".join(" ".join(map(str, row)) + " \n" for row in rows.tolist()).encode())
