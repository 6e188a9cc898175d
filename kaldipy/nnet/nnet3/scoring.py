"""A network's scores for a stream of features, or for an utterance in Kaldi's chunks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Floats
from kaldipy.errors import LimitError, MismatchError, UsageError
from kaldipy.kernels._memory import aligned
from kaldipy.nnet.nnet3.network import Nnet3Network
from kaldipy.nnet.nnet3.program import NEVER, MemoryPlan, NetworkProgram
from kaldipy.nnet.nnet3.steps import NetworkError
from kaldipy.options import option, require

Precision = Literal["float32", "int8"]

MAX_SUBSAMPLING = 60
MAX_EXTRA_CONTEXT = 100_000

_SMALLEST_PRIOR = 1e-20
_IVECTOR_SLACK = 50  # the frames by which online i-vectors may end early
_SPARE_MEMORIES = 4


@dataclass(frozen=True)
class ChunkOptions:
    """How an utterance is cut up. It matters to recurrent networks, and with online i-vectors."""

    frames_per_chunk: int = option(
        50, "Input frames in each chunk, rounded up to a multiple of the subsampling factor."
    )
    extra_left_context: int = option(0, "Frames before each chunk, beyond the network's context.")
    extra_right_context: int = option(0, "Frames after each chunk, beyond the network's context.")
    extra_left_context_initial: int = option(
        -1, "If 0 or more, the extra left context of the first chunk."
    )
    extra_right_context_final: int = option(
        -1, "If 0 or more, the extra right context of the last chunk."
    )

    def __post_init__(self) -> None:
        require(self.frames_per_chunk > 0, "--frames-per-chunk must be positive")
        usual = self.extra_left_context, self.extra_right_context
        most = max(*usual, self.extra_left_context_initial, self.extra_right_context_final)
        require(
            min(usual) >= 0 and most <= MAX_EXTRA_CONTEXT,
            f"an extra context must be from 0 to {MAX_EXTRA_CONTEXT} frames",
        )


@functools.cache
def _kernel() -> Callable[..., None]:
    from kaldipy.nnet.nnet3._kernel import run

    return run


def _floats(values: ArrayLike) -> Floats:
    """Give the one type of array that the kernel is compiled for."""
    array = np.ascontiguousarray(values, np.float32)
    return array if array.flags.behaved else array.copy()


class _Times(NamedTuple):
    """One run of the kernel, in input frames."""

    clock: int
    stop: int
    longest_move: int
    first_output: int
    last_output: int
    first_row_of_features: int = 0
    first_row_of_out: int = 0


class NetworkScorer:
    """A network made ready to run. Threads may share it, and it needs the `Nnet3Network` no more.

    Args:
        subsampling: Scores are for every so-manyth frame, from the first; 3 for chain models.
        use_priors: Subtract the logarithms of the priors, if the network has any.
        scale: Multiplies the scores.
        precision: ``int8`` rounds the large matrices to 8 bits, which is faster and less exact.
    """

    def __init__(
        self,
        network: Nnet3Network,
        subsampling: int = 1,
        *,
        use_priors: bool = True,
        scale: float = 1.0,
        precision: Precision = "float32",
    ) -> None:
        require(
            1 <= subsampling <= MAX_SUBSAMPLING,
            f"--frame-subsampling-factor is {subsampling}; choose from 1 to {MAX_SUBSAMPLING}",
        )
        require(
            precision in ("float32", "int8"), f"no precision {precision!r}; use float32 or int8"
        )
        self.source, self.subsampling = network.source, int(subsampling)
        self.input_dim, self.ivector_dim = network.input_dim, network.ivector_dim
        self.output_dim = network.output_dim
        self.left_context, self.right_context = network.left_context, network.right_context
        self._modulus = math.lcm(network.modulus, subsampling)
        priors = network.priors if use_priors else None
        offset = 0.0 if priors is None else -scale * np.log(priors.clip(_SMALLEST_PRIOR))
        try:
            with np.errstate(all="ignore"):
                output = network.last_step(scale, offset)
                self._program = NetworkProgram(
                    output, self.subsampling, quantised=precision == "int8"
                )
        except NetworkError as error:
            raise self._too_large(error) from None
        self._spare: list[Floats] = []

    @property
    def can_stream(self) -> bool:
        """Whether no recurrence runs backwards, as one does in a bidirectional LSTM."""
        return not self._program.runs_backwards

    def stream(self, extra_left_context_initial: int = 0) -> NetworkStream:
        """Start an utterance. Its scores are those of one chunk that holds all of it."""
        if not self.can_stream:
            raise UsageError(
                f"{self.source}: a bidirectional network cannot score a stream; "
                "decode in chunks, with nnet3-latgen-faster"
            )
        ChunkOptions(extra_left_context=extra_left_context_initial)
        return NetworkStream(self, self._layout(extra_left_context_initial, 0, 0))

    def compute(
        self,
        features: Array,
        options: ChunkOptions | None = None,
        *,
        ivector: Array | None = None,
        online_ivectors: Array | None = None,
        online_ivector_period: int = 0,
    ) -> Floats:
        """Score an utterance (frames, input_dim) as ``nnet3-compute`` does.

        Each chunk takes `ivector`, or that row of `online_ivectors` which is at its middle.
        """
        options, step = options or ChunkOptions(), self.subsampling
        require(ivector is None or online_ivectors is None, "give only one kind of i-vectors")
        features, ivectors = self._checked(
            features, ivector if online_ivectors is None else online_ivectors
        )
        if online_ivectors is None and len(ivectors) > 1:
            raise MismatchError("expected one i-vector; give several as online_ivectors")
        out = np.empty((-(-len(features) // step), self.output_dim), np.float32)
        length = -(-options.frames_per_chunk // self._modulus) * self._modulus
        last = (len(out) - 1) * step
        chunks = [(first, min(first + length - step, last)) for first in range(0, last + 1, length)]

        def ivector_row(chunk: tuple[int, int]) -> int:
            if online_ivectors is None:
                return 0
            require(online_ivector_period > 0, "online i-vectors need --online-ivector-period")
            row = sum(chunk) // 2 // online_ivector_period
            if (row - len(ivectors) + 1) * online_ivector_period > _IVECTOR_SLACK and row >= len(
                ivectors
            ):
                raise MismatchError(
                    f"{len(ivectors)} i-vectors are too few for {len(features)} frames; "
                    "check --online-ivector-period"
                )
            return min(row, len(ivectors) - 1)

        for row, group in groupby(chunks, ivector_row):
            spans = list(group)
            if self._program.ignores_edges:
                spans = [(spans[0][0], spans[-1][1])]
            for first, end in spans:
                left, right = options.extra_left_context, options.extra_right_context
                if first == 0 and options.extra_left_context_initial >= 0:
                    left = options.extra_left_context_initial
                if end == last and options.extra_right_context_final >= 0:
                    right = options.extra_right_context_final
                layout = self._layout(left, right, 0 if self.can_stream else end - first + 1)
                times = _Times(first + layout.start, end + layout.end, layout.block, first, end)
                memory = self._borrow(layout)
                self._run(layout, memory, features, ivectors[row : row + 1], out, times)
                self._give_back(memory)
        return out

    def _run(
        self,
        layout: MemoryPlan,
        memory: Floats,
        features: Floats,
        ivectors: Floats,
        out: Floats,
        times: _Times,
    ) -> None:
        arrays = layout.spans, memory, features, ivectors, out
        _kernel()(*self._program.tables, *arrays, (*times, self.subsampling))

    def _layout(self, extra_left: int, extra_right: int, frames: int) -> MemoryPlan:
        try:
            left, right = self.left_context + extra_left, self.right_context + extra_right
            return self._program.layout(left, right, frames)
        except NetworkError as error:
            raise self._too_large(error) from None

    def _too_large(self, error: NetworkError) -> LimitError:
        return LimitError(f"{self.source}: {error}; use a smaller network or smaller chunks")

    def _borrow(self, layout: MemoryPlan) -> Floats:
        """Take working memory that was used before if there is some: new pages are slow."""
        try:
            if len(memory := self._spare.pop()) >= layout.size:
                return memory
        except IndexError:
            pass
        return aligned(layout.size, np.float32)

    def _give_back(self, memory: Floats) -> None:
        if len(self._spare) < _SPARE_MEMORIES:
            self._spare.append(memory)

    def _checked(self, features: Array, ivectors: Array | None) -> tuple[Floats, Floats]:
        """Return both as the kernel takes them. With features, there is at least one i-vector."""
        features = _floats(features)
        if features.ndim != 2 or (len(features) and features.shape[1] != self.input_dim):
            raise MismatchError(
                f"{self.source} takes frames of {self.input_dim} features, but their shape is "
                f"{features.shape}; make them as they were made for training"
            )
        rows = _floats([[]] if ivectors is None else ivectors)
        rows = rows[None] if rows.ndim == 1 else rows
        given = rows.shape[1] if rows.ndim == 2 and len(rows) else -1
        if len(features) and given != self.ivector_dim:
            raise MismatchError(
                f"{self.source} takes i-vectors of dimension {self.ivector_dim}, not "
                f"{max(given, 0)}; give those of its own extractor, if it has one"
            )
        return features, rows


class NetworkStream:
    """One utterance, scored as it arrives. The scores do not depend on how it is cut up.

    Each row of each layer is computed once, and kept only while a later one needs it.
    """

    def __init__(self, scorer: NetworkScorer, layout: MemoryPlan) -> None:
        self._scorer, self._layout = scorer, layout
        self._memory: Floats | None = scorer._borrow(layout)
        self._clock = layout.start
        self._frames = self._rows = 0
        self._kept: tuple[Floats, Floats] | None = None  # the last frame, and any still unused

    def accept(self, features: Array, ivectors: Array | None = None) -> Floats:
        """Take features (frames, input_dim), and return the rows of scores that are newly ready.

        `ivectors` has a row for each frame, or is one vector for them all.
        """
        features, ivectors = self._scorer._checked(features, ivectors)
        if not len(features):
            return self._no_rows()
        if len(ivectors) not in (1, len(features)):
            raise MismatchError(f"{len(features)} frames came with {len(ivectors)} i-vectors")
        origin, self._frames = self._frames, self._frames + len(features)
        if self._kept and self._clock < origin:
            ivectors = np.broadcast_to(ivectors, (len(features), ivectors.shape[1]))
            pairs = zip(self._kept, (features, ivectors))
            features, ivectors = (_floats(np.concatenate(pair)) for pair in pairs)
            origin -= len(self._kept[0])
        # If the utterance ended now, frames past its last output's context would go unused.
        stop = min(self._frames - 1, self._last_output + self._scorer.right_context)
        count = max(self._frames - 1 - stop, 1)
        recent = ivectors.repeat(count, 0) if len(ivectors) == 1 else ivectors[-count:].copy()
        self._kept = features[-count:].copy(), recent
        return self._advance(features, ivectors, origin, stop, NEVER)

    def finish(self) -> Floats:
        """End the utterance, as if its last frame went on, and return the remaining rows."""
        scores, last = self._no_rows(), self._last_output
        if self._kept and self._memory is not None:
            origin = self._frames - len(self._kept[0])
            scores = self._advance(*self._kept, origin, last + self._layout.end, last)
        if self._memory is not None:
            self._scorer._give_back(self._memory)
        self._memory = None
        return scores

    @property
    def _last_output(self) -> int:
        return self._frames - 1 - (self._frames - 1) % self._scorer.subsampling

    def _no_rows(self) -> Floats:
        return np.empty((0, self._scorer.output_dim), np.float32)

    def _advance(
        self, features: Floats, ivectors: Floats, origin: int, stop: int, last: int
    ) -> Floats:
        if self._memory is None:
            raise UsageError("the stream is finished; start another")
        scorer, layout, step = self._scorer, self._layout, self._scorer.subsampling
        ready = max(min(stop - scorer._program.lag, last) // step + 1, self._rows)
        out = np.empty((ready - self._rows, scorer.output_dim), np.float32)
        times = _Times(self._clock, stop, layout.block, 0, last, origin, self._rows * step)
        scorer._run(layout, self._memory, features, ivectors, out, times)
        self._clock, self._rows = max(stop + 1, self._clock), ready
        return out
