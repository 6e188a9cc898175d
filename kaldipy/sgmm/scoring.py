"""Log-likelihoods under an SGMM, for decoding and alignment."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kaldipy.arrays import Array, Floats, Longs
from kaldipy.gmm.full_scoring import TiledDecodable, TileScorer
from kaldipy.sgmm.frames import CHUNK, FrameTerms, SgmmFrames
from kaldipy.sgmm.model import AmSgmm, Speaker


class SgmmScorer:
    """Scores frames against a model. Threads can share one."""

    def __init__(self, model: AmSgmm) -> None:
        self.model = model

    def decodable(
        self, features: Array, selection: Array | None = None, speaker: Speaker | None = None
    ) -> SgmmDecodable:
        """Wrap one utterance for a decoder; the arguments are those of `SgmmFrames`."""
        return SgmmDecodable(self, SgmmFrames(self.model, features, selection, speaker))

    @cached_property
    def _all_laid_out(self) -> tuple[Floats, Floats]:
        return self._laid_out(np.arange(self.model.num_substates))

    def _laid_out(self, substates: Longs) -> tuple[Floats, Floats]:
        from kaldipy.sgmm._scoring_kernel import lay_out  # imports numba

        return lay_out(self.model.vectors, substates), lay_out(self.model.normalizers, substates)


class SgmmDecodable(TiledDecodable):
    """One utterance, scored when it is asked for. Made by `SgmmScorer.decodable`."""

    def __init__(self, scorer: SgmmScorer, frames: SgmmFrames) -> None:
        model = scorer.model
        log_weights = model.term_log_weights(frames.speaker)
        super().__init__(len(frames), model.term_offsets, model.term_substates, log_weights)
        self._scorer, self._frames = scorer, frames
        self._held: tuple[int, FrameTerms] | None = None

    def _tile_scorer(self, components: Longs | None) -> TileScorer:
        from kaldipy.sgmm._scoring_kernel import score_substates

        scorer = self._scorer
        tables = scorer._all_laid_out if components is None else scorer._laid_out(components)
        return lambda rows: score_substates(*self._terms(rows), *tables)

    def _terms(self, rows: slice) -> FrameTerms:
        """Frames are asked for in order, so their terms are worked out well ahead."""
        held = self._held
        if held is None or not held[0] <= rows.start <= rows.stop <= held[0] + CHUNK:
            held = self._held = (
                rows.start,
                self._frames.terms(slice(rows.start, rows.start + CHUNK)),
            )
        first, terms = held
        return FrameTerms._make(part[rows.start - first : rows.stop - first] for part in terms)
