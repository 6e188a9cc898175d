"""HMM topologies: the states and transitions of each phone, in Kaldi's `topo` format."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.errors import KaldipyError
from kaldipy.io.serial import Reader, Writer

NO_PDF = -1
MAX_PHONE = 65_535
MAX_STATES = 256


class TopologyError(KaldipyError):
    """A topology is malformed, or does not fit the tree or model it is used with."""


class HmmState(NamedTuple):
    """A state. It emits as it is left, from the pdf-class of the transition taken."""

    forward_class: int = NO_PDF
    self_loop_class: int = NO_PDF
    transitions: tuple[tuple[int, float], ...] = ()  # (destination, probability)

    @property
    def emits(self) -> bool:
        """Whether leaving the state takes a frame."""
        return self.forward_class != NO_PDF


Hmm = tuple[HmmState, ...]
"""A phone's states: paths run from the first to the last, which neither emits nor leads on."""


class FlatTopology(NamedTuple):
    """A topology for kernels. State `s` of a phone is row `first_state[phone] + s`."""

    first_state: Ints  # (largest phone + 2,)
    forward_class: Ints  # (rows,)
    self_loop_class: Ints  # (rows,)
    self_loop: Ints  # (rows,) which of the state's transitions is its self-loop, or -1
    first_transition: Ints  # (rows + 1,)
    destination: Ints  # (transitions,)
    log_prob: Floats  # (transitions,)


@dataclass(frozen=True)
class Topology:
    """The HMM of each phone. Phones share the entries of `hmms`."""

    hmms: tuple[Hmm, ...]
    hmm_index: Mapping[int, int]  # by phone

    def __post_init__(self) -> None:
        """Refuse what no graph or alignment could be built from."""
        if not self.hmms or set(self.hmm_index.values()) != set(range(len(self.hmms))):
            raise TopologyError("a topology needs entries, and each entry needs phones")
        if min(self.hmm_index) < 1 or max(self.hmm_index) > MAX_PHONE:
            raise TopologyError(f"phones must be numbered from 1 to {MAX_PHONE}")
        for number, hmm in enumerate(self.hmms, 1):
            if problem := _hmm_problem(hmm):
                raise TopologyError(f"topology entry {number}: {problem}")

    @classmethod
    def from_entries(cls, entries: Iterable[tuple[Iterable[int], Sequence[HmmState]]]) -> Topology:
        """Build a topology from pairs of phones and the HMM that they have."""
        hmms: list[Hmm] = []
        hmm_index: dict[int, int] = {}
        for phones, hmm in entries:
            for phone in phones:
                if phone in hmm_index:
                    raise TopologyError(f"phone {phone} is listed twice in the topology")
                hmm_index[phone] = len(hmms)
            hmms.append(tuple(hmm))
        return cls(tuple(hmms), hmm_index)

    @cached_property
    def phones(self) -> tuple[int, ...]:
        """The phones, in rising order."""
        return tuple(sorted(self.hmm_index))

    @property
    def has_self_loop_classes(self) -> bool:
        """Whether any state emits from one pdf when it loops and another when it moves on."""
        return any(s.forward_class != s.self_loop_class for hmm in self.hmms for s in hmm)

    def hmm(self, phone: int) -> Hmm:
        """Return the states of `phone`."""
        if phone not in self.hmm_index:
            raise TopologyError(f"phone {phone} is not in the topology")
        return self.hmms[self.hmm_index[phone]]

    def num_pdf_classes(self, phone: int) -> int:
        """Count the pdf-classes of `phone`."""
        return 1 + max(max(state.forward_class, state.self_loop_class) for state in self.hmm(phone))

    @cached_property
    def flat(self) -> FlatTopology:
        """The topology as arrays."""
        sizes = np.zeros(self.phones[-1] + 2, np.int32)
        sizes[np.add(self.phones, 1)] = [len(self.hmm(phone)) for phone in self.phones]
        rows = [row for phone in self.phones for row in enumerate(self.hmm(phone))]
        targets = [[target for target, _ in state.transitions] for _, state in rows]
        loops = [to.index(s) if s in to else -1 for (s, _), to in zip(rows, targets, strict=True)]
        return FlatTopology(
            first_state=np.cumsum(sizes, dtype=np.int32),
            forward_class=np.array([state.forward_class for _, state in rows], np.int32),
            self_loop_class=np.array([state.self_loop_class for _, state in rows], np.int32),
            self_loop=np.array(loops, np.int32),
            first_transition=np.cumsum([0, *map(len, targets)], dtype=np.int32),
            destination=np.array([target for to in targets for target in to], np.int32),
            log_prob=np.log([p for _, s in rows for _, p in s.transitions]).astype(np.float32),
        )

    @classmethod
    def read(cls, reader: Reader) -> Topology:
        """Read Kaldi's text or binary form."""
        reader.expect("<Topology>")
        try:
            return _read_binary(reader) if reader.binary else cls.from_entries(_read_text(reader))
        except TopologyError as error:
            raise reader.error(str(error)) from error

    def write(self, writer: Writer) -> None:
        """Write Kaldi's text or binary form."""
        writer.token("<Topology>")
        (_write_binary if writer.binary else _write_text)(self, writer)
        writer.token("</Topology>")
        writer.text("\n")


def _hmm_problem(hmm: Hmm) -> str | None:
    if not 1 < len(hmm) <= MAX_STATES:
        return f"an HMM has 2 to {MAX_STATES} states, counting the last, but this has {len(hmm)}"
    if hmm[-1] != HmmState():
        return "the last state must have no pdf-class and no transitions"
    for number, state in enumerate(hmm[:-1]):
        if problem := _state_problem(state, last=len(hmm) - 1):
            return f"state {number} {problem}"
    entered = {target for state in hmm for target, _ in state.transitions}
    if unreached := set(range(1, len(hmm))) - entered:
        return f"no transition enters state {min(unreached)}"
    classes = {number for state in hmm if state.emits for number in state[:2]}
    if classes != set(range(len(classes))):
        return "pdf-classes must be numbered from 0 with no gaps"
    silent = {number for number, state in enumerate(hmm) if not state.emits}
    while leaving := {s for s in silent if silent.isdisjoint(dict(hmm[s].transitions))}:
        silent -= leaving
    return "non-emitting states form a loop" if silent else None


def _state_problem(state: HmmState, last: int) -> str | None:
    targets = dict(state.transitions)
    if not targets or len(targets) < len(state.transitions):
        return "must have transitions, each to a different state"
    if min(targets) < 0 or max(targets) > last:
        return "has a transition to a state that does not exist"
    if not all(0 < probability < math.inf for probability in targets.values()):
        return "has a transition whose probability is not positive"
    if not state.emits and (last in targets or state.self_loop_class != NO_PDF):
        return "does not emit, so it can have no self-loop class and cannot lead to the last state"
    return None


def _read_text(reader: Reader) -> Iterable[tuple[list[int], list[HmmState]]]:
    while reader.one_of("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        reader.expect("<ForPhones>")
        phones = list(iter(reader.token, "</ForPhones>"))
        if bad := [word for word in phones if not (word.isdecimal() and len(word) < 10)]:
            raise TopologyError(f"expected a phone's number, found {bad[0][:20]!r}")
        states: list[HmmState] = []
        while reader.one_of("<State>", "</TopologyEntry>") == "<State>":
            if (number := reader.int32()) != len(states):
                raise TopologyError(f"expected state {len(states)}, found state {number}")
            states.append(_read_text_state(reader))
        yield [int(word) for word in phones], states


def _read_text_state(reader: Reader) -> HmmState:
    forward = self_loop = NO_PDF
    transitions = []
    tokens = "<PdfClass>", "<ForwardPdfClass>", "<Transition>", "</State>"
    while (token := reader.one_of(*tokens)) != "</State>":
        if token == "<Transition>":
            transitions.append((reader.int32(), float(np.float32(reader.real()))))
        else:
            forward = self_loop = reader.int32()
        if token == "<ForwardPdfClass>":
            reader.expect("<SelfLoopPdfClass>")
            self_loop = reader.int32()
    return HmmState(forward, self_loop, tuple(transitions))


def _read_binary(reader: Reader) -> Topology:
    phones, index = reader.int_vector().tolist(), reader.int_vector().tolist()
    hmm_index = {phone: entry for phone, entry in enumerate(index) if entry != -1}
    if phones != list(hmm_index):
        raise TopologyError("the topology's two lists of phones disagree")
    count = reader.int32()
    two_classes = count == -1

    def read_state() -> HmmState:
        forward = reader.int32()
        self_loop = reader.int32() if two_classes else forward
        transitions = tuple((reader.int32(), reader.real()) for _ in range(reader.size()))
        return HmmState(forward, self_loop, transitions)

    hmms = tuple(
        tuple(read_state() for _ in range(reader.size()))
        for _ in range(reader.int32() if two_classes else count)
    )
    reader.expect("</Topology>")
    return Topology(hmms, hmm_index)


def _write_text(topology: Topology, writer: Writer) -> None:
    two_classes = topology.has_self_loop_classes
    writer.text("\n")
    for entry, hmm in enumerate(topology.hmms):
        phones = [str(phone) for phone in topology.phones if topology.hmm_index[phone] == entry]
        lines = ["<TopologyEntry>", "<ForPhones>", " ".join(phones), "</ForPhones>"]
        for number, state in enumerate(hmm):
            line = f"<State> {number} "
            if state.emits and two_classes:
                line += f"<ForwardPdfClass> {state.forward_class} "
                line += f"<SelfLoopPdfClass> {state.self_loop_class} "
            elif state.emits:
                line += f"<PdfClass> {state.forward_class} "
            line += "".join(f"<Transition> {to} {p:.7g} " for to, p in state.transitions)
            lines.append(line + "</State>")
        writer.raw("".join(f"{line} \n" for line in [*lines, "</TopologyEntry>"]).encode())


def _write_binary(topology: Topology, writer: Writer) -> None:
    two_classes = topology.has_self_loop_classes
    writer.int_vector(topology.phones)
    writer.int_vector([topology.hmm_index.get(p, -1) for p in range(topology.phones[-1] + 1)])
    if two_classes:
        writer.int32(-1)
    writer.int32(len(topology.hmms))
    for hmm in topology.hmms:
        writer.int32(len(hmm))
        for state in hmm:
            writer.int32(state.forward_class)
            if two_classes:
                writer.int32(state.self_loop_class)
            writer.int32(len(state.transitions))
            for destination, probability in state.transitions:
                writer.int32(destination)
                writer.real(probability)
