"""Forced alignment of the links of a word graph, each between its own times and contexts."""

import math

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.kernels.jit import kernel
from kaldipy.twopass._tables import Hmms, TreeLexicon, record
from kaldipy.twopass.network import Network

STEP = record(ints="unit place state to", floats="emission transition")
"""One frame: its phone, its state's `place` in the HMM and row in the table, and where it goes.

`to` is 0 where the phone ends. `transition` has the score of leaving, and of entering a word.
"""


def align_links(network: Network, hmms: Hmms, scores: Floats, links: Array) -> Array:
    """Return a STEP for each frame of each link, one link after another."""
    steps = np.zeros((links["end"] - links["start"]).sum(), STEP)
    _align(network.lexicon, hmms, scores, links, steps)
    return steps


def lattice_labels(network: Network, steps: Array) -> Ints:
    """Return each frame's label. As in Kaldi, a state's self-loops follow the way out of it."""
    labels = network.models.states.labels[network.model_rows[steps["state"]], steps["to"]]
    last = np.flatnonzero(steps["to"] != steps["place"])
    first = np.append(0, last + 1)[:-1]
    labels[first], labels[last] = labels[last], labels[first]
    return np.maximum(labels, 1)


@kernel
def _align(lexicon: TreeLexicon, hmms: Hmms, scores: Floats, links: Array, steps: Array) -> None:
    done = 0
    for link in links:
        if link.arc < 0:
            continue
        arc, length = lexicon.arcs[link.arc], link.end - link.start
        chain = np.empty(arc.last_unit - arc.first_unit, np.int32)
        for phone in range(len(chain)):
            unit = lexicon.units[arc.first_unit + phone]
            chain[phone] = hmms.variants[
                unit.base + unit.per_left * link.left + unit.per_right * link.right
            ]
        rest, ways = _score_to_end(hmms, chain, scores, link.start, length)
        phone, place, above = 0, 0, rest[0, 0, 0]
        for time in range(length):
            while place == 0:  # in an entry: pass over the tee models that are skipped
                place = ways[time, phone, 0] if above > -math.inf else 1
                phone += place == 0
            step = steps[done + time]
            step.unit, step.place = arc.first_unit + phone, place
            step.state, step.to = hmms.chains[chain[phone], place], ways[time, phone, place]
            step.emission = scores[link.start + time, hmms.states[step.state].column]
            if above == -math.inf:  # pass 1's times may not fit the exact HMMs
                step.to = 1
                continue
            phone, place = phone + (step.to == 0), step.to
            below = rest[time + 1, phone, place] if time + 1 < length else 0.0
            step.transition, above = above - below - step.emission, below
        done += length


@kernel
def _score_to_end(
    hmms: Hmms, chain: Ints, scores: Floats, start: int, length: int
) -> tuple[Array, Ints]:
    """Find the best score from each time, phone and state to the end, and the move that has it."""
    chains, states, moves = hmms.chains, hmms.states, hmms.moves
    shape = (length + 1, len(chain) + 1, chains.shape[1])
    rest, ways = np.full(shape, -math.inf), np.zeros(shape, np.int32)
    rest[length, len(chain), 0] = 0.0
    for time in range(length, -1, -1):
        for phone in range(len(chain) - 1, -1, -1):
            for place in range(chains.shape[1] - 1 if time < length else 0, -1, -1):
                if chains[chain[phone], place] < 0:
                    continue
                state, then = states[chains[chain[phone], place]], time + (place > 0)
                best = state.leave + rest[then, phone + 1, 0]
                for move in range(state.first_move, state.last_move):
                    score = moves[move].log_prob + rest[then, phone, moves[move].to]
                    if score > best:
                        best, ways[time, phone, place] = score, moves[move].to
                if place > 0:
                    best += scores[start + time, state.column]
                rest[time, phone, place] = best
    return rest, ways
