"""Pruned determinization: one path for each word sequence, the best that it had."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from kaldipy.arrays import Longs
from kaldipy.lattice._determinize_kernels import build_subsets
from kaldipy.lattice._determinize_work import ARCS, Input, Work, new_input, new_work
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.minimize import minimize
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import Path, best_path
from kaldipy.lattice.pruning import prune
from kaldipy.lattice.state_level import split_frames
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

_FRAMES_PER_BUDGET = 3000
_FIRST_SIZE = 1 << 26
_LARGEST_SIZE = 1 << 33  # places in the work space are int32
_WIDEST_RETRY = 40.0
_NARROWING = 0.75
_NARROWEST_BEAM = 0.01
_ROUNDING = 1e-4


@dataclass(frozen=True)
class DeterminizeLatticeOptions:
    """The limits of determinization."""

    max_mem: int = option(
        50_000_000,
        "Bytes of work space for determinizing each 3,000 frames, or 0 for no limit. "
        "A lattice that needs more is pruned with a narrower beam.",
    )
    max_states: int = option(-1, "If positive, narrow the beam to leave at most this many states.")
    max_arcs: int = option(-1, "If positive, narrow the beam to leave at most this many arcs.")
    delta: float = option(
        1 / 1024, "Costs this close count as equal. Larger merges more states, less exactly."
    )
    minimize: bool = option(False, "Also merge equivalent states: a smaller lattice, but slower.")

    def __post_init__(self) -> None:
        require(self.delta >= 0, f"--delta is {self.delta}; give 0 or more")


def determinize(
    lattice: Lattice,
    *,
    beam: float = np.inf,
    acoustic_scale: float | None = None,
    options: DeterminizeLatticeOptions | None = None,
    is_pruned: bool = False,
) -> Lattice:
    """Keep the best path of every word sequence that is within `beam` of the best.

    Paths are compared at `acoustic_scale`, by default the noted one; stored costs are not scaled.
    In the result, no state has two arcs with one word, and only arcs to the end have no word. Each
    arc lies on a path within the beam, though arcs may also combine into paths beyond it.

    Where a limit in `options` would be passed, the beam is narrowed, with a warning. The best path
    always survives. `is_pruned` saves a pass if the lattice has been pruned to `beam` already.
    """
    require(beam >= 0, f"the lattice beam is {beam}; give 0 or more")
    if lattice.is_empty:
        return lattice
    options = options or DeterminizeLatticeOptions()
    weights = lattice.notes.weights(acoustic_scale=acoustic_scale, word_penalty=0.0)
    pruned, narrowed = lattice if is_pruned else prune(lattice, beam, weights), beam
    while (result := _within_limits(pruned, narrowed, weights, options)) is None:
        if narrowed < _NARROWEST_BEAM:
            result = _as_one_path(best_path(pruned, weights))
            break
        narrowed = _NARROWING * min(narrowed, _WIDEST_RETRY)
        pruned = prune(pruned, narrowed, weights)
    if result.is_empty:  # costs so large that rounding exceeds the beam
        result = _as_one_path(best_path(lattice, weights))
    if narrowed < beam:
        _log.warning(
            "the lattice beam was narrowed from %g to %.2f to keep within the limits on "
            "determinization, such as --max-mem; the best path is the same",
            beam,
            narrowed,
        )
    return minimize(result, options.delta) if options.minimize else result


def restore_frame_costs(determinized: Lattice, raw: Lattice) -> Lattice:
    """Split `determinized` into one-frame arcs, with the acoustic costs they had in `raw`.

    Where `raw` is not state-level it has no such costs, and each stays on its word's first frame.
    """
    frames = split_frames(determinized)
    if (raw.id_counts > 1).any() or raw.acoustic_cost[raw.id_counts == 0].any():
        return frames
    known, first = np.unique(_frame_keys(raw), return_index=True)
    places = first[np.searchsorted(known, _frame_keys(frames))]
    costs = np.zeros(frames.num_arcs, np.float32)
    costs[frames.id_counts == 1] = raw.acoustic_cost[raw.id_counts == 1][places]
    return replace(frames, acoustic_cost=costs)


def _frame_keys(lattice: Lattice) -> Longs:
    """Pack the frame and the transition-id of each one-frame arc into one number."""
    times = lattice.state_times[lattice.source[lattice.id_counts == 1]]
    return (times << 32) + lattice.transition_ids


def _as_one_path(path: Path) -> Lattice:
    return Lattice.linear(
        path.words,
        path.transition_ids,
        graph_cost=path.graph_cost,
        acoustic_cost=path.acoustic_cost,
        notes=replace(path.lattice.notes, word_aligned=False),
    )


def _within_limits(
    lattice: Lattice, beam: float, weights: Weights, options: DeterminizeLatticeOptions
) -> Lattice | None:
    """Determinize a pruned lattice, or return None if that passes a limit."""
    budget = int(options.max_mem * max(1.0, lattice.num_frames / _FRAMES_PER_BUDGET))
    limit = min(budget, _LARGEST_SIZE) if budget > 0 else _LARGEST_SIZE
    arrays = new_input(lattice, weights)
    cutoff = arrays.to_end[0] + beam + _ROUNDING
    size = min(limit, max(_FIRST_SIZE, 256 * lattice.num_arcs))
    while not build_subsets(arrays, work := new_work(arrays, size), cutoff, float(options.delta)):
        if size == limit:
            return None
        size = min(limit, 4 * size)
    result = _collect(lattice, arrays, work, weights)
    num_words = np.count_nonzero(result.word)
    if 0 < options.max_states < result.num_states - 1 or 0 < options.max_arcs < num_words:
        return None
    return result


def _collect(lattice: Lattice, arrays: Input, work: Work, weights: Weights) -> Lattice:
    """Turn the kernel's arcs into a lattice."""
    arcs = work.arcs[: work.used[ARCS]]
    arcs = arcs[np.argsort(arcs["word"], kind="stable")]  # so homophones tie as they do in Kaldi
    word_ids = np.zeros(arrays.arcs["word"].max() + 1, np.int32)
    word_ids[arrays.arcs["word"]] = lattice.word
    counts = arcs["num_ids"]
    places = np.repeat(arcs["first_id"] - (np.cumsum(counts) - counts), counts)
    return Lattice.from_arrays(
        source=arcs["source"],
        target=arcs["target"],
        word=word_ids[arcs["word"]],
        graph_cost=arcs["cost"] - weights.acoustic_scale * arcs["acoustic"],
        acoustic_cost=arcs["acoustic"],
        id_counts=counts,
        transition_ids=work.ids[places + np.arange(len(places))],
        notes=replace(lattice.notes, word_aligned=False),
    )
