"""Forced alignment: the best path through one utterance's training graph."""

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.decodable import Decodable, check_decodable
from kaldipy.decoder import align_kernels as kernels
from kaldipy.decoder.align_equal import frames_to_end
from kaldipy.decoder.align_kernels import (
    FRAME,
    STEPS,
    TOKENS,
    WANTED,
    AlignmentGraph,
    AlignmentSearch,
)
from kaldipy.fst.core import NO_STATE, Fst
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.hmm.alignment import AlignmentError
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.options import option, require

_BLOCK_FRAMES = 64
# Speech spends about three frames in a state, so this many states nearly always last a block.
_LOOKAHEAD = 22
_INITIAL_STEPS = 1 << 16


@dataclass(frozen=True)
class AlignOptions:
    """How hard the aligner looks, and how it weighs its scores."""

    beam: float = option(200.0, "Search width; a wider beam is slower and fails less often.")
    retry_beam: float = option(0.0, "Wider beam for a second try after a failure; 0 for none.")
    careful: bool = option(
        False, "Fail on audio that goes on after its transcript, instead of absorbing the rest."
    )
    min_active: int = option(20, "Widen the beam on frames where it keeps fewer states than this.")
    acoustic_scale: float = option(1.0, "Weight of the acoustic scores against the graph's costs.")
    transition_scale: float = option(1.0, "Weight of the HMMs' forward transitions.")
    self_loop_scale: float = option(1.0, "Weight of the choice between staying and moving on.")

    def __post_init__(self) -> None:
        """Refuse beams and scales that cannot work."""
        require(self.beam > 0, "--beam must be positive")
        require(0 < self.acoustic_scale < np.inf, "--acoustic-scale must be positive")
        require(
            self.retry_beam == 0 or self.retry_beam > self.beam,
            f"--retry-beam={self.retry_beam:g} must be 0 or wider than --beam={self.beam:g}",
        )


@dataclass(frozen=True)
class Alignment:
    """The best path of one utterance."""

    transition_ids: Ints  # (frames,)
    words: Ints  # the graph's output labels along the path
    frame_log_likelihoods: Floats  # (frames,) unscaled
    cost: float  # graph, transition and scaled acoustic costs together
    retried: bool  # whether it took the retry beam

    @property
    def log_likelihood(self) -> float:
        """The unscaled acoustic log-likelihood of the whole utterance."""
        return float(self.frame_log_likelihoods.sum(dtype=np.float64))


class ViterbiAligner:
    """Aligns utterances to graphs that lack transition costs. Threads may share it."""

    def __init__(self, model: TransitionModel, options: AlignOptions | None = None) -> None:
        """Take the transition costs from `model`."""
        self.options = options or AlignOptions()
        self._model = model
        self._costs = model.scaled_costs(
            self.options.transition_scale, self.options.self_loop_scale
        )

    def align(self, graph: FstLike, decodable: Decodable) -> Alignment:
        """Find the best path that takes all the frames, or raise `AlignmentError` to say why."""
        graph = as_fst(graph)
        check_decodable(decodable)
        if graph.start == NO_STATE:
            raise AlignmentError("the graph is empty")
        if decodable.num_frames_ready == 0:
            raise AlignmentError("the utterance has no frames")
        if decodable.num_indices < self._model.num_pdfs:
            raise AlignmentError(
                f"there are scores for {decodable.num_indices} pdfs, "
                f"but the transition model has {self._model.num_pdfs}"
            )
        searched = _with_blind_alley(graph) if self.options.careful else graph
        network = self._network(searched)
        beams = [beam for beam in (self.options.beam, self.options.retry_beam) if beam]
        for attempt, beam in enumerate(beams):
            search = self._search(network, searched.start, decodable, beam)
            if alignment := _best_path(searched, search, retried=attempt > 0):
                return alignment
        raise AlignmentError(_why_no_path(graph, decodable.num_frames_ready, search, beams[-1]))

    def _network(self, graph: Fst) -> AlignmentGraph:
        network = AlignmentGraph(
            offsets=graph.offsets,
            next_state=graph.next_state,
            pdf=np.empty(graph.num_arcs, np.int32),
            cost=np.empty(graph.num_arcs, np.float32),
            skips=np.zeros(graph.num_states, np.int32),
        )
        pdfs = self._model.pdf
        if label := kernels.prepare_network(network, graph.ilabel, graph.weight, pdfs, self._costs):
            raise AlignmentError(
                f"the graph has transition-id {label}, but the model has only "
                f"{self._model.num_transition_ids}; compile the graph with this model"
            )
        return network

    def _search(
        self, network: AlignmentGraph, start: int, decodable: Decodable, beam: float
    ) -> AlignmentSearch:
        """Pass tokens to the last frame, or until there are none."""
        search = _new_search(len(network.skips), self._model.num_pdfs, start)
        counters, num_frames = search.counters, decodable.num_frames_ready
        settings = float(self.options.acoustic_scale), float(beam), self.options.min_active
        buffer = np.empty(_BLOCK_FRAMES * self._model.num_pdfs, np.float32)
        scores = buffer[:0].reshape(1, 0)
        while True:
            status = kernels.advance(network, search, scores, *settings, _LOOKAHEAD)
            if status == kernels.NEGATIVE_CYCLE:
                raise AlignmentError("the graph has a cycle of epsilon arcs with a negative cost")
            if status == kernels.NEEDS_ROOM:
                search = _with_room(search)
            if status == kernels.NO_TOKENS:
                counters[TOKENS] = 0
            frame, wanted = int(counters[FRAME]), int(counters[WANTED])
            if frame == num_frames or status == kernels.NO_TOKENS:
                return search
            frames = min(_BLOCK_FRAMES, num_frames - frame)
            scores = buffer[: frames * wanted].reshape(frames, wanted)
            decodable.fill(frame, scores, search.wanted[:wanted])


def _new_search(num_states: int, num_pdfs: int, start: int) -> AlignmentSearch:
    num_steps = _INITIAL_STEPS + 2 * num_states
    search = AlignmentSearch(
        counters=np.array([-1, 0, 0, 0], np.int64),
        state=np.empty(num_states, np.int32),
        cost=np.empty(num_states, np.float64),
        step=np.empty(num_states, np.int32),
        new_state=np.empty(num_states + 1, np.int32),
        new_cost=np.empty(num_states, np.float64),
        arrival=np.full(num_states, np.inf),
        winner=np.zeros(num_states, np.int64),
        candidate=np.full(num_states, -1, np.int32),
        queue=np.empty(num_states, np.int32),
        wanted=np.empty(num_pdfs, np.int32),
        column=np.full(num_pdfs, -1, np.int32),
        previous=np.empty(num_steps, np.int32),
        arc=np.empty(num_steps, np.int32),
        score=np.empty(num_steps, np.float32),
    )
    search.new_state[0], search.new_cost[0], search.previous[0] = start, 0.0, -1
    return search


def _with_room(search: AlignmentSearch) -> AlignmentSearch:
    """Free the steps of paths that died, and grow if that leaves under half of them free."""
    size = len(search.previous)
    kernels.drop_dead_steps(search, np.full(size, -1, np.int32))
    if 2 * (search.counters[STEPS] + len(search.state)) <= size:
        return search
    return search._replace(
        previous=np.resize(search.previous, 2 * size),
        arc=np.resize(search.arc, 2 * size),
        score=np.resize(search.score, 2 * size),
    )


def _best_path(graph: Fst, search: AlignmentSearch, *, retried: bool) -> Alignment | None:
    tokens = search.counters[TOKENS]
    costs = search.cost[:tokens] + graph.final[search.state[:tokens]]
    if not np.isfinite(costs).any():
        return None
    best = costs.argmin()
    steps = kernels.trace_back(search.previous, int(search.step[best]))
    arcs = search.arc[steps]
    labels, words = graph.ilabel[arcs], graph.olabel[arcs]
    emitting = labels != 0
    scores = search.score[steps[emitting]]
    return Alignment(labels[emitting], words[words != 0], scores, float(costs[best]), retried)


def _why_no_path(graph: Fst, num_frames: int, search: AlignmentSearch, beam: float) -> str:
    needed = frames_to_end(graph)[graph.start]
    if needed == np.inf:
        return "the graph has no complete path"
    if needed > num_frames:
        return f"the transcript needs at least {needed:.0f} frames, but the audio has {num_frames}"
    if search.counters[TOKENS] == 0:
        return f"no path has a finite score at frame {search.counters[FRAME]}"
    return (
        f"no path within beam {beam:g} ends the transcript with the last of {num_frames} frames; "
        "check the transcript, or widen the beam"
    )


def _with_blind_alley(graph: Fst) -> Fst:
    """Let paths go on from the end into a copy of the graph in which they cannot stop.

    Speech beyond the transcript draws the search into the copy, and the alignment fails.
    """
    sources, shift = graph.sources(), graph.num_states
    ends = np.flatnonzero(np.isfinite(graph.final))
    epsilons = np.zeros_like(ends)
    return Fst.from_arrays(
        source=np.r_[sources, sources + shift, ends],
        next_state=np.r_[
            graph.next_state, graph.next_state + shift, epsilons + graph.start + shift
        ],
        ilabel=np.r_[graph.ilabel, graph.ilabel, epsilons],
        olabel=np.r_[graph.olabel, graph.olabel, epsilons],
        weight=np.r_[graph.weight, graph.weight, graph.final[ends]],
        final=np.r_[graph.final, np.full(shift, np.inf)],
        start=graph.start,
    )
