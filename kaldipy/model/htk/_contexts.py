"""A list of HMMs by context as Kaldi's topology, tree and transition model.

Kaldi gives a phone one topology, and a transition's probability depends only on the phone, the
state and its pdf. So a phone gets every arc that any of its HMMs has, and HMMs that share a state
but not their transitions get the average.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Ints
from kaldipy.errors import MismatchError
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.hmm.topology import HmmState, Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.nodes import PDF_CLASS, NodeBuilder

_LEAST_PROBABILITY = 1e-10  # of an arc that only other contexts of the phone have
_LEFT, _CENTRE, _RIGHT = range(3)


class PhoneTable(NamedTuple):
    """One phone's HMM in each left and right context, where 0 is the edge of the utterance.

    Attributes:
        pdfs: (contexts, contexts, n), of the n emitting states.
        probabilities: (contexts, contexts, n + 1, n + 1), from the entry and the emitting states
            to the emitting states and the exit.
    """

    pdfs: Ints
    probabilities: Doubles

    @property
    def skip_probability(self) -> float:
        """The chance that the phone takes no frame: above 0 for a tee model."""
        return float(self.probabilities[..., 0, -1].mean())


def tabulate(models: PhoneModels, phone: str, *, pauses: Sequence[int] = ()) -> PhoneTable:
    """Look a phone up in every context. Where that fails, one pause may stand for another."""
    size = len(models.phones) + 1
    left, right = np.indices((size, size)).reshape(2, -1)
    wanted = np.column_stack([left, np.full_like(left, models.phones[phone]), right])
    rows, missing = models.find(wanted.astype(np.int32))
    for pause in pauses:
        contexts = wanted[:, ::2]
        contexts[np.isin(contexts, [0, *pauses])] = pause
        other, also_missing = models.find(wanted.astype(np.int32))
        rows = np.where((missing & ~also_missing)[:, None], other, rows)
        missing &= also_missing
    lengths = np.unique((rows >= 0).sum(axis=1))
    if len(lengths) > 1:
        raise MismatchError(
            f"the HMMs of {phone} differ in their numbers of states, which a Kaldi topology "
            "cannot; decode this model with --decoder=two-pass"
        )
    rows = rows[:, : lengths[0]].reshape(size, size, -1)
    log_probs = np.roll(models.states.log_probs[rows, : lengths[0]], -1, axis=-1)
    return PhoneTable(models.states.index[rows[..., 1:]], np.exp(log_probs, dtype=np.float64))


def build_transitions(
    tables: Sequence[PhoneTable], variants: Sequence[Sequence[int]]
) -> TransitionModel:
    """`variants` has the Kaldi phone-ids of each table's phone."""
    hmms = [_hmm(table) for table in tables]
    log_probs: dict[tuple[int, int, int, int], Doubles] = {}
    for table, hmm, phones in zip(tables, hmms, variants):
        first = int(not hmm[0].emits)
        for number, state in enumerate(hmm[first:-1]):
            pdfs = table.pdfs[..., number]
            columns = [target - first for target, _ in state.transitions]
            for pdf in np.unique(pdfs).tolist():
                average = table.probabilities[pdfs == pdf, number + 1].mean(axis=0)[columns]
                values = np.log(np.clip(average, _LEAST_PROBABILITY, 1))
                log_probs |= {(phone, number + first, pdf, pdf): values for phone in phones}
    tuples = sorted(log_probs)
    values = np.concatenate([[0.0], *(log_probs[entry] for entry in tuples)])
    return TransitionModel(Topology.from_entries(zip(variants, hmms)), tuples, values)


def _hmm(table: PhoneTable) -> list[HmmState]:
    """Leave out a tee model's arc from entry to exit, which the lexicon takes over."""
    average = table.probabilities.mean(axis=(0, 1))
    entry = average[0, :-1] / average[0, :-1].sum()
    first = int(entry[1:].any())  # several ways in need a state that does not emit

    def arcs(row: Doubles) -> tuple[tuple[int, float], ...]:
        return tuple((int(to) + first, float(np.float32(row[to]))) for to in np.flatnonzero(row))

    emitting = [HmmState(number, number, arcs(row)) for number, row in enumerate(average[1:])]
    return [HmmState(transitions=arcs(entry))] * first + emitting + [HmmState()]


def build_tree(
    tables: Sequence[PhoneTable], variants: Sequence[Sequence[int]]
) -> ContextDependency:
    """Ask for the phone and the state, then for left and right contexts that give one answer."""
    builder, contexts = NodeBuilder(), [[0], *variants]
    has_contexts = any((table.pdfs != table.pdfs[0, 0]).any() for table in tables)

    def choose(key: int, branches: Sequence[tuple[Sequence[int], int]]) -> int:
        *others, (_, node) = sorted(branches, key=lambda branch: len(branch[0]))
        for phones, branch in others:
            node = builder.split(key, phones, branch, node)
        return node

    def by_context(key: int, answers: Array, below: Callable[[Array], int]) -> int:
        groups = _equal_rows(answers).values()
        return choose(
            key,
            [
                ([p for row in rows for p in contexts[row]], below(answers[rows[0]]))
                for rows in groups
            ],
        )

    def by_right(pdfs: Array) -> int:
        return by_context(_RIGHT, pdfs, lambda pdf: builder.leaf(int(pdf)))

    def by_state(table: PhoneTable) -> int:
        states = np.moveaxis(table.pdfs, -1, 0)
        return builder.table(PDF_CLASS, [by_context(_LEFT, pdfs, by_right) for pdfs in states])

    centre = _CENTRE if has_contexts else 0
    choose(centre, [(phones, by_state(table)) for table, phones in zip(tables, variants)])
    return ContextDependency(2 * centre + 1, centre, builder.finish())


def _equal_rows(answers: Array) -> Mapping[bytes, list[int]]:
    groups: dict[bytes, list[int]] = {}
    for row, answer in enumerate(answers):
        groups.setdefault(answer.tobytes(), []).append(row)
    return groups
