"""A network's scores for a whole utterance, computed as they are read and in bounded memory."""

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.decodable import Decodable, MatrixDecodable
from kaldipy.errors import MismatchError
from kaldipy.feat.streaming import join
from kaldipy.nnet.nnet3.scoring import ChunkOptions, NetworkScorer

_BLOCK = 128  # frames of scores
_KEPT_BYTES = 1 << 26  # so that a second search of an utterance needs no second pass
_RUN_UP = 150  # frames beyond its context that a recurrent network hears after a jump


class NetworkDecodable(Decodable):
    """Scores (frames, input dim + i-vector dim) features. It is cheapest when read forwards."""

    def __init__(self, scorer: NetworkScorer, features: Floats, *, lead_in: int = 0) -> None:
        dim = scorer.input_dim + scorer.ivector_dim
        if len(features) and features.shape[1:] != (dim,):
            raise MismatchError(
                f"the features have dimension {features.shape[-1]} but the network takes {dim} "
                "with its i-vector; pass raw features through the speaker's normalize"
            )
        self._scorer, self._features, self._lead_in = scorer, features, lead_in
        self._blocks: dict[int, MatrixDecodable] = {}
        self._most_blocks = max(2, _KEPT_BYTES // (4 * _BLOCK * scorer.output_dim))
        self._next = -1  # the block that the present pass comes to next

    @property
    def num_indices(self) -> int:
        return self._scorer.output_dim

    @property
    def num_frames_ready(self) -> int:
        return -(-len(self._features) // self._scorer.subsampling)

    def log_likelihood(self, frame: int, index: int) -> float:
        self._check(frame, 1)
        return self._block(frame // _BLOCK).log_likelihood(frame % _BLOCK, index)

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        self._check(first_frame, len(out))
        done = 0
        while done < len(out):
            number, offset = divmod(first_frame + done, _BLOCK)
            self._block(number).fill(offset, out[done : done + _BLOCK - offset], indices)
            done += _BLOCK - offset

    def _check(self, frame: int, count: int) -> None:
        if not 0 <= frame <= self.num_frames_ready - count:
            raise IndexError(f"frames {frame} to {frame + count - 1} are not held")

    def _block(self, number: int) -> MatrixDecodable:
        if number not in self._blocks:
            if len(self._blocks) >= self._most_blocks:
                del self._blocks[next(iter(self._blocks))]
            if self._scorer.can_stream and number != self._next:
                self._restart(number)
            scores = (
                self._compute_next() if self._scorer.can_stream else self._compute_chunk(number)
            )
            self._blocks[number] = MatrixDecodable(scores)
        return self._blocks[number]

    def _compute_chunk(self, number: int) -> Floats:
        """Score a block on its own, as a bidirectional network must, with a run-up on each side."""
        scorer, step = self._scorer, self._scorer.subsampling
        margin = (max(scorer.left_context, scorer.right_context) + _RUN_UP) // step
        first = max(number * _BLOCK - margin, 0)
        rows = self._features[first * step : ((number + 1) * _BLOCK + margin) * step]
        ivector = rows[len(rows) // 2, scorer.input_dim :] if scorer.ivector_dim else None
        scores = scorer.compute(
            rows[:, : scorer.input_dim], ChunkOptions(len(rows)), ivector=ivector
        )
        return scores[number * _BLOCK - first :][:_BLOCK].copy()

    def _restart(self, number: int) -> None:
        """Begin a pass whose next block is `number`."""
        step = self._scorer.subsampling
        self._next = number
        self._num_unwanted = min(number * _BLOCK, (self._scorer.left_context + _RUN_UP) // step)
        self._num_fed = (number * _BLOCK - self._num_unwanted) * step
        self._stream = self._scorer.stream(extra_left_context_initial=self._lead_in)
        self._pending = np.empty((0, self.num_indices), np.float32)

    def _compute_next(self) -> Floats:
        scorer, end = self._scorer, self._num_unwanted + _BLOCK
        while len(self._pending) < end and self._num_fed < len(self._features):
            count = (end - len(self._pending)) * scorer.subsampling
            rows = self._features[self._num_fed :][: max(count, scorer.right_context)]
            self._num_fed += len(rows)
            ivectors = rows[:, scorer.input_dim :] if scorer.ivector_dim else None
            parts = [self._pending, self._stream.accept(rows[:, : scorer.input_dim], ivectors)]
            if self._num_fed == len(self._features):
                parts.append(self._stream.finish())
            self._pending = join(parts)
        block, self._pending = self._pending[self._num_unwanted : end], self._pending[end:]
        self._next, self._num_unwanted = self._next + 1, 0
        return block
