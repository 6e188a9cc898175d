"""Accumulate statistics from a shard's aligned frames. The results add with `+`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kaldipy.arrays import Doubles, Floats, Ints
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.estimation import ModelStats
from kaldipy.gmm.initial import frame_moments
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import PdfPosteriors, gaussian_posteriors
from kaldipy.gmm.stats import accumulate
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.train.shard import Shard
from kaldipy.transform.fmllr import FmllrStats, accumulate_fmllr
from kaldipy.transform.lda import LdaStats, accumulate_lda
from kaldipy.transform.mllt import MlltStats, accumulate_mllt
from kaldipy.tree.stats import TreeAccumulator, TreeStats, TreeStatsOptions

S = TypeVar("S")
E = TypeVar("E")


class Weighting(NamedTuple):
    """The pdf and the weight of each transition-id. Id 0, an unaligned frame, weighs nothing."""

    pdfs: Ints
    weights: Floats

    def posteriors(self, alignment: Ints) -> PdfPosteriors:
        """Weigh the frames of an alignment."""
        return PdfPosteriors.from_alignment(self.pdfs[alignment], self.weights[alignment])


def transition_counts(shard: Shard, num_transition_ids: int) -> Doubles:
    """How often each transition-id is taken, (num_transition_ids + 1,)."""
    counts = np.bincount(shard.alignment, minlength=num_transition_ids + 1).astype(np.float64)
    counts[0] = 0
    return counts


def global_moments(shard: Shard) -> Doubles:
    """The moments of all frames, aligned or not."""
    return frame_moments(shard.features)


def model_stats(
    shard: Shard, gmm: AmDiagGmm, num_transition_ids: int, unadapted: bool = False
) -> ModelStats:
    """Statistics for an EM step; `unadapted` sums the features without speakers' transforms."""
    targets = shard.compute(shard.pipeline) if unadapted else None
    gaussians = accumulate(gmm, shard.features, shard.posteriors, targets=targets)
    return ModelStats(transition_counts(shard, num_transition_ids), gaussians)


def tree_stats(
    shard: Shard, transitions: TransitionModel, options: TreeStatsOptions, silence: Sequence[int]
) -> TreeStats:
    """Statistics for growing a tree; `silence` lists the phones that take no context."""
    accumulator = TreeAccumulator(transitions, options, ci_phones=silence)
    for utterance in shard.aligned():
        accumulator.add(shard.features[utterance.frames], shard.alignment[utterance.frames])
    return accumulator.stats()


def lda_stats(
    shard: Shard, splicing: FeaturePipeline, weighting: Weighting, rand_prune: float
) -> LdaStats:
    """LDA statistics of the features that `splicing` gives."""
    posteriors = weighting.posteriors(shard.alignment).pruned(rand_prune, seed=shard.plan.job)
    return accumulate_lda(shard.compute(splicing), posteriors, int(weighting.pdfs.max()) + 1)


def mllt_stats(
    shard: Shard, gmm: AmDiagGmm, weighting: Weighting, rand_prune: float, iteration: int
) -> MlltStats:
    """MLLT statistics, from other randomly chosen frames in each iteration."""
    posteriors = gaussian_posteriors(gmm, shard.features, weighting.posteriors(shard.alignment))
    seed = (iteration << 20) + shard.plan.job
    return accumulate_mllt(gmm, shard.features, posteriors.pruned(rand_prune, seed=seed))


def fmllr_stats(
    shard: Shard,
    speaker: str,
    frames: slice,
    gmm: AmDiagGmm,
    scoring: AmDiagGmm,
    weighting: Weighting,
) -> FmllrStats:
    """One speaker's fMLLR statistics, with Gaussian posteriors from the model `scoring`."""
    features, by_pdf = shard.features[frames], weighting.posteriors(shard.alignment[frames])
    return accumulate_fmllr(gmm, features, gaussian_posteriors(scoring, features, by_pdf))


def by_speaker(
    shard: Shard, gather: Callable[..., S], estimate: Callable[[S], E], *args: Any
) -> tuple[dict[str, E], dict[str, S]]:
    """Estimates for the speakers that are wholly here, and statistics for the others."""
    whole, partial = {}, {}
    for speaker, frames in shard.speakers():
        stats = gather(shard, speaker, frames, *args)
        if speaker in shard.plan.shared_speakers:
            partial[speaker] = stats
        else:
            whole[speaker] = estimate(stats)
    return whole, partial
