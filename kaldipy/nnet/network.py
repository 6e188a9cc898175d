"""A network as a front end: audio in, log-posteriors out, a window at a time."""

from collections.abc import Callable

import numpy as np

from kaldipy.arrays import Floats, Seconds
from kaldipy.feat.frames import Framing
from kaldipy.feat.frontend import FrontEnd, as_samples
from kaldipy.feat.streaming import FeatureStream, join


class CtcNetwork(FrontEnd):
    """Runs `forward`, from samples to (frames, dim), on audio of any length.

    Attention costs the square of its input's length, so long audio goes in windows of `window`
    seconds. They overlap, and the `margin` at an inner edge serves only as context.
    """

    def __init__(
        self,
        forward: Callable[[Floats], Floats],
        framing: Framing,
        *,
        sample_rate: float,
        dim: int,
        window: Seconds = 20.0,
        margin: Seconds = 2.0,
    ) -> None:
        super().__init__(framing, sample_rate=sample_rate, dim=dim)
        self.forward = forward
        self.margin_frames = round(margin / self.frame_shift)
        self.window_frames = max(round(window / self.frame_shift), 2 * self.margin_frames + 1)

    def stream(self, *, key: str = "") -> FeatureStream:
        return _Windows(self)


class _Windows:
    """Windows begin on a frame's first sample, so their frames are those of the whole."""

    def __init__(self, network: CtcNetwork) -> None:
        self._network = network
        self._held = np.empty(0, np.float32)
        self._num_given = 0  # how many of the held frames remain only as left context
        self._nothing = np.empty((0, network.dim), np.float32)

    def accept(self, chunk: Floats, /) -> Floats:
        network, framing = self._network, self._network.framing
        size = (network.window_frames - 1) * framing.shift + framing.length
        end = network.window_frames - network.margin_frames
        self._held = np.concatenate([self._held, as_samples(chunk)])
        blocks = [self._nothing]
        while len(self._held) >= size + framing.shift:
            blocks.append(network.forward(self._held[:size])[self._num_given : end])
            self._num_given = network.margin_frames
            self._held = self._held[(end - self._num_given) * framing.shift :]
        return join(blocks)

    def finish(self) -> Floats:
        if len(self._held) < self._network.framing.length:
            return self._nothing
        return self._network.forward(self._held)[self._num_given :]
