"""Small random lattices, a small model, and brute force over all paths."""

import io
from typing import NamedTuple

import numpy as np

from kaldipy.hmm.topology import Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Reader, Writer
from kaldipy.lattice.core import END, Lattice, LatticeArc
from kaldipy.lattice.files import LATTICE

TOPOLOGY = """<Topology> <TopologyEntry> <ForPhones> 1 2 3 4 5 </ForPhones>
<State> 0 <PdfClass> 0 <Transition> 0 0.5 <Transition> 1 0.5 </State>
<State> 1 <PdfClass> 1 <Transition> 1 0.5 <Transition> 2 0.5 </State>
<State> 2 </State> </TopologyEntry> </Topology>
"""
MODEL = TransitionModel(
    Topology.read(Reader.from_bytes(TOPOLOGY.encode(), "topo")),
    [(1 + pdf // 2, pdf % 2, pdf, pdf) for pdf in range(10)],
)


class Way(NamedTuple):
    words: tuple
    ids: tuple
    graph: float
    acoustic: float

    def cost(self, scale=1.0, penalty=0.0):
        return self.graph + scale * self.acoustic + penalty * len(self.words)


def random_arcs(seed, states=6, words=3):
    """Arcs between shuffled states, some wordless. All paths are equally long; costs are exact."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.integers(0, 3, states + 1))
    names = [0, *(1 + random.permutation(states - 1)).tolist(), END]
    pairs = [(state, state + 1) for state in range(states)]
    pairs += [sorted(random.choice(states + 1, 2, replace=False)) for _ in range(states + 2)]
    return [
        LatticeArc(
            names[first],
            names[last],
            int(random.integers(words + 1)),
            *(random.integers(-8, 64, 2) / 16).tolist(),
            tuple(random.integers(1, 21, times[last] - times[first]).tolist()),
        )
        for first, last in pairs
    ]


def random_lattice(seed, **sizes):
    return Lattice.from_arcs(random_arcs(seed, **sizes))


def arc_paths(arcs, state=0):
    if state == END:
        return [[]]
    leaving = [arc for arc in arcs if arc.source == state]
    return [[arc, *rest] for arc in leaving for rest in arc_paths(arcs, arc.target)]


def way_of(path):
    return Way(
        tuple(arc.word for arc in path if arc.word),
        tuple(label for arc in path for label in arc.transition_ids),
        sum(arc.graph_cost for arc in path),
        sum(arc.acoustic_cost for arc in path),
    )


def ways(lattice):
    """Every path of a lattice or a list of arcs, sorted."""
    return sorted(map(way_of, arc_paths(lattice if isinstance(lattice, list) else lattice.arcs())))


def probabilities(paths, scale=1.0):
    weights = np.exp([-path.cost(scale) for path in paths])
    return weights / weights.sum()


def distance(first, second):
    row = list(range(len(second) + 1))
    for index, one in enumerate(first):
        above, row = row, [index + 1]
        for place, other in enumerate(second):
            row.append(min(above[place] + (one != other), above[place + 1] + 1, row[-1] + 1))
    return row[-1]


def archive(codec=LATTICE, binary=True, **lattices):
    stream = io.BytesIO()
    for key, lattice in lattices.items():
        stream.write(key.encode() + b" ")
        codec.write(Writer(stream, binary=binary), lattice)
    return stream.getvalue()


def unarchive(data, codec=LATTICE):
    reader, lattices = Reader(io.BufferedReader(io.BytesIO(data)), "archive"), {}
    while key := reader.word()[0]:
        lattices[key.decode(errors="replace")] = codec.read(reader)
    return lattices
