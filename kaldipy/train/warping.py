"""VTLN stages: training with warped features, linear VTLN or the exponential transform.

They keep their source's tree, and so its decoding graphs.
"""

from __future__ import annotations

import logging
import operator
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.feat.cmvn import cmvn_stats
from kaldipy.feat.config import FrontEndConfig
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import gaussian_posteriors
from kaldipy.io.datadir import DataDir
from kaldipy.io.serial import read_object, write_object
from kaldipy.options import option, require
from kaldipy.parallel.shards import sum_pairwise
from kaldipy.train.clips import find_front_end, read_clips, warped
from kaldipy.train.continuing import ContinuingStage
from kaldipy.train.experiment import System
from kaldipy.train.gathering import Weighting
from kaldipy.train.gmm_stage import GmmSystem
from kaldipy.train.options import parse_iterations
from kaldipy.train.session import Session
from kaldipy.train.shard import Shard, with_features
from kaldipy.transform.exponential import ExponentialTransform
from kaldipy.transform.fmllr import FmllrStats, accumulate_fmllr
from kaldipy.transform.lvtln import LinearVtln, LvtlnOptions, WarpGrid, fit_warp, warp_moments
from kaldipy.transform.warping import WarpEstimate

W = TypeVar("W", LinearVtln, ExponentialTransform)

_log = logging.getLogger(__name__)
_CLIP_SECONDS = 3.0
_ET_ROUNDS = 3  # updates of the shared matrices from one pass over the data
_LVTLN = LvtlnOptions(logdet_scale=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class WarpedSystem(System[AmDiagGmm], Generic[W]):
    """A system with the `warps` that each speaker's transform is chosen from."""

    warps: W


@dataclass(frozen=True, kw_only=True)
class VtlnStage(ContinuingStage):
    """Training on features that the front end has warped, by the data folder's ``spk2warp``.

    The result also gets linear warps, with which it decodes features that were not warped.
    """

    grid: WarpGrid = WarpGrid()
    num_utt_lvtln_init: int = option(100, "Utterances whose audio the linear warps are fitted to.")
    feature_config: str = option("", "The front end's conf file, if DATA does not record it.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.num_utt_lvtln_init > 0, "--num-utt-lvtln-init must be positive")

    def start(self, session: Session) -> GmmSystem:
        data = DataDir.read(session.data)
        self._check_data(data)
        front_end = find_front_end(data.settings, self.feature_config)
        if (dim := warped(front_end, 1.0).dim) != session.raw_dim:
            raise MismatchError(
                f"the front end gives {dim} dimensions, but the features in {session.data} have "
                f"{session.raw_dim}; give the --feature-config that made them"
            )
        source = super().start(session)
        keys, warps = sorted(data.utt2spk), self.grid.warps
        sample = data.subset(keys[:: -(-len(keys) // self.num_utt_lvtln_init)])
        speech = session.weighting(source.transitions, silence_weight=0.0)
        moments = session.total(_warp_moments, sample, front_end, warps, speech)
        if not moments.any():
            raise KaldipyError(f"no speech could be read from {session.data}/wav.scp; check it")
        matrices = np.array([fit_warp(each, "variances") for each in moments], np.float32)
        linear = LinearVtln(matrices, np.array(warps, np.float32), warps.index(1.0))
        return WarpedSystem(**vars(source), warps=linear)

    def write(self, system: GmmSystem, folder: Path) -> None:
        super().write(system, folder)
        write_object(folder / "final.lvtln", _warps(system, LinearVtln).write)

    def read(self, folder: Path) -> GmmSystem:
        warps = read_object(folder / "final.lvtln", LinearVtln.read)
        return WarpedSystem(**vars(super().read(folder)), warps=warps)

    def other_inputs(self) -> list[Path]:
        return [Path(self.feature_config)] if self.feature_config else []

    def _check_data(self, data: DataDir) -> None:
        require(
            _is_warped(data),
            f"{data.source} has no spk2warp; write one with estimate-warps, then run make-features",
        )


@dataclass(frozen=True, kw_only=True)
class _AdaptiveStage(ContinuingStage):
    """Speaker-adaptive training, with each speaker's transform chosen anew now and then."""

    warp_iters: str = option("1 2 3 5 8 12", "Iterations that estimate the speakers' warps.")

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_iterations(self.warp_iters, "--warp-iters")

    @abstractmethod
    def _estimate(
        self, session: Session, system: GmmSystem, speech: Weighting
    ) -> tuple[GmmSystem, Mapping[str, WarpEstimate]]:
        """Give each speaker a warp, and the system with any change to what they share."""

    def iterate(
        self, session: Session, system: GmmSystem, iteration: int
    ) -> tuple[GmmSystem, float]:
        if iteration in parse_iterations(self.warp_iters, "--warp-iters"):
            speech = session.weighting(system.transitions, silence_weight=0.0)
            system, found = self._estimate(session, system, speech)
            _, warps, gains, counts = zip(*found.values())
            gain = sum(gains) / (sum(counts) or 1)
            _log.info("warps from %.2f to %.2f gain %.3f a frame", min(warps), max(warps), gain)
            transforms = {speaker: each.transform for speaker, each in found.items()}
            session.shards.update(with_features, system.pipeline, transforms)
        return super().iterate(session, system, iteration)

    def finish(self, session: Session, system: GmmSystem) -> GmmSystem:
        """Add the alignment model (``final.alimdl``), estimated on unwarped features."""
        return self._with_alignment_model(session, system)


@dataclass(frozen=True, kw_only=True)
class LvtlnStage(_AdaptiveStage, VtlnStage):
    """Speaker-adaptive training with linear VTLN."""

    def _estimate(
        self, session: Session, system: GmmSystem, speech: Weighting
    ) -> tuple[GmmSystem, Mapping[str, WarpEstimate]]:
        choose = partial(_warps(system, LinearVtln).estimate, options=_LVTLN)
        return system, session.by_speaker(_unwarped_stats, choose, system.model, speech)

    def _check_data(self, data: DataDir) -> None:
        require(not _is_warped(data), f"{data.source} is warped already; use train-vtln for it")


@dataclass(frozen=True, kw_only=True)
class EtStage(_AdaptiveStage):
    """Speaker-adaptive training with the exponential transform, which is learned on the way."""

    def start(self, session: Session) -> GmmSystem:
        source = super().start(session)
        return WarpedSystem(**vars(source), warps=ExponentialTransform.random(source.model.dim))

    def write(self, system: GmmSystem, folder: Path) -> None:
        super().write(system, folder)
        write_object(folder / "final.et", _warps(system, ExponentialTransform).write)

    def read(self, folder: Path) -> GmmSystem:
        warps = read_object(folder / "final.et", ExponentialTransform.read)
        return WarpedSystem(**vars(super().read(folder)), warps=warps)

    def _estimate(
        self, session: Session, system: GmmSystem, speech: Weighting
    ) -> tuple[GmmSystem, Mapping[str, WarpEstimate]]:
        assert isinstance(system, WarpedSystem)
        shared: ExponentialTransform = system.warps
        stats = session.by_speaker(_unwarped_stats, _as_they_are, system.model, speech)
        for _ in range(_ET_ROUNDS):
            parts = (shared.accumulate(own, name=name) for name, own in stats.items())
            shared = shared.updated(sum_pairwise(parts, operator.add))[0]
        found = {name: shared.estimate(own, name=name) for name, own in stats.items()}
        return replace(system, warps=shared), found


def _warps(system: GmmSystem, kind: type[W]) -> W:
    assert isinstance(system, WarpedSystem) and isinstance(system.warps, kind)
    return system.warps


def _is_warped(data: DataDir) -> bool:
    return "spk2warp" in data.tables or "utt2warp" in data.tables


def _as_they_are(stats: FmllrStats) -> FmllrStats:
    return stats


def _unwarped_stats(
    shard: Shard, speaker: str, frames: slice, gmm: AmDiagGmm, weighting: Weighting
) -> FmllrStats:
    """A speaker's statistics of unwarped features, with Gaussian posteriors of the warped ones."""
    by_pdf = weighting.posteriors(shard.alignment[frames])
    posteriors = gaussian_posteriors(gmm, shard.features[frames], by_pdf)
    spoken = (shard.raw[each.frames] for each in shard.utterances if each.speaker == speaker)
    plain = np.vstack([shard.pipeline.apply(raw, shard.cmvn[speaker]) for raw in spoken])
    return accumulate_fmllr(gmm, plain, posteriors)


def _warp_moments(
    shard: Shard, sample: DataDir, front_end: FrontEndConfig, warps: list[float], speech: Weighting
) -> Doubles:
    """The `warp_moments` of each warp, over those of the sample's utterances that are here."""
    rows = {each.key: each.frames for each in shard.aligned() if each.key in sample.utt2spk}
    size = 2 * shard.features.shape[1] + 1
    moments = np.zeros((len(warps), size, size))

    def features(samples: Floats, warp: float) -> Floats:
        raw = warped(front_end, warp).compute(samples)
        return shard.pipeline.apply(raw, cmvn_stats(raw))

    for key, samples in read_clips(sample, rows, warped(front_end, 1.0), _CLIP_SECONDS):
        plain = features(samples, 1.0)
        weights = speech.weights[shard.alignment[rows[key]]][: len(plain)]
        used = np.flatnonzero(weights)
        for total, warp in zip(moments, warps):
            total += warp_moments(plain[used], features(samples, warp)[used])
    return moments
