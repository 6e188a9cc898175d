"""The flat start: a random path through a graph, with the frames shared out evenly along it."""

import zlib

import numpy as np

from kaldipy.arrays import Doubles, Ints
from kaldipy.fst.core import NO_STATE, Fst
from kaldipy.hmm.alignment import AlignmentError, share_frames
from kaldipy.kernels.containers import scramble
from kaldipy.kernels.jit import kernel

_TRIES = 10


def align_equally(graph: Fst, num_frames: int, seed: int | str = 0) -> Ints:
    """Return `num_frames` transition-ids that spend the same time in each state of a path.

    Optional silences and pronunciations are drawn at random from `seed`, which may be the
    utterance's name.
    """
    if graph.start == NO_STATE:
        raise AlignmentError("the graph is empty")
    remaining = frames_to_end(graph)
    if remaining[graph.start] == np.inf:
        raise AlignmentError("the graph has no complete path")
    if remaining[graph.start] > num_frames:
        raise AlignmentError(
            f"the transcript needs at least {remaining[graph.start]:.0f} frames, "
            f"but the audio has {num_frames}"
        )
    number = zlib.crc32(str(seed).encode(errors="replace"))
    labels, is_loop = (np.empty(3 * (num_frames + graph.num_states), np.int32) for _ in range(2))
    for attempt in range(_TRIES):
        length = _walk(graph, remaining, num_frames, number + attempt, labels, is_loop)
        loops = is_loop[:length] != 0
        if length >= 0 and (loops.any() or length == num_frames):
            return share_frames(labels[:length], loops, num_frames)
    raise AlignmentError(f"found no path with self-loops to fill {num_frames} frames")


def frames_to_end(graph: Fst) -> Doubles:
    """Count the fewest frames from each state to a final one; infinite if there is no way."""
    remaining = np.where(np.isfinite(graph.final), 0.0, np.inf)
    _relax(graph, remaining)
    return remaining


@kernel
def _relax(graph: Fst, remaining: Doubles) -> None:
    # Most arcs lead to a later state, so a few backward sweeps settle everything.
    changed = True
    while changed:
        changed = False
        for state in range(len(remaining) - 1, -1, -1):
            for arc in range(graph.offsets[state], graph.offsets[state + 1]):
                frames = remaining[graph.next_state[arc]] + (graph.ilabel[arc] != 0)
                if frames < remaining[state]:
                    remaining[state], changed = frames, True


@kernel
def _walk(
    graph: Fst, remaining: Doubles, frames: int, seed: int, labels: Ints, is_loop: Ints
) -> int:
    """Wander to a final state within `frames`, noting labels and each state's self-loop.

    Return how many were noted, or -1 if the walk got lost among epsilons.
    """
    state, length, random = graph.start, 0, scramble(seed)
    for _ in range(len(labels) // 2):
        # Reservoir sampling gives stopping and each way on that still fits an equal chance.
        chosen, choices, loop = -1, int(graph.final[state] < np.inf), 0
        for arc in range(graph.offsets[state], graph.offsets[state + 1]):
            if graph.next_state[arc] == state:
                loop = max(loop, graph.ilabel[arc])
            elif remaining[graph.next_state[arc]] + (graph.ilabel[arc] != 0) <= frames:
                choices, random = choices + 1, scramble(random)
                if random % choices == 0:
                    chosen = arc
        if loop != 0:
            labels[length], is_loop[length] = loop, 1
            length += 1
        if chosen < 0:
            return length
        if graph.ilabel[chosen] != 0:
            labels[length], is_loop[length] = graph.ilabel[chosen], 0
            length, frames = length + 1, frames - 1
        state = graph.next_state[chosen]
    return -1
