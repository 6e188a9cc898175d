"""The SGMM stage: subspace mixtures on a diagonal system's tree, starting from a UBM."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.decoder.align import ViterbiAligner
from kaldipy.errors import MismatchError
from kaldipy.fst.core import Fst
from kaldipy.gmm.full import FullGmm
from kaldipy.gmm.selection import SelectionOptions, select_in_two_steps
from kaldipy.graph.training import TrainingGraphCompiler
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import VECTOR
from kaldipy.io.serial import read_object
from kaldipy.io.tables import TableWriter, read_table
from kaldipy.options import option, require
from kaldipy.sgmm.adaptation import SpeakerStats, estimate_speaker_vector
from kaldipy.sgmm.files import read_sgmm_model, write_sgmm_model
from kaldipy.sgmm.frames import SgmmFrames
from kaldipy.sgmm.growth import (
    InitOptions,
    SplitOptions,
    check_subspace_dim,
    initial_sgmm,
    split_substates,
    with_phone_dim,
    with_speaker_dim,
)
from kaldipy.sgmm.model import AmSgmm
from kaldipy.sgmm.scoring import SgmmScorer
from kaldipy.sgmm.stats import SgmmAccumulator, SgmmStats
from kaldipy.sgmm.update import SgmmUpdateOptions, update_sgmm
from kaldipy.train.aligning import through_graphs
from kaldipy.train.experiment import System
from kaldipy.train.gathering import Weighting, transition_counts
from kaldipy.train.loop import Stage
from kaldipy.train.options import AlignmentOptions, Schedule, parse_iterations
from kaldipy.train.refining import RefinedSystem, read_refined, silence_factors, start_refining
from kaldipy.train.session import Session
from kaldipy.train.shard import Shard, Utterance

_log = logging.getLogger(__name__)

_SCHEDULE = Schedule(num_iters=17, max_iter_inc=9, realign_iters="8 13")
_SELECTION = SelectionOptions(diag_gmm_nbest=30, full_gmm_nbest=10)
_FIRST_MEAN_UPDATE = 3  # before it, the vectors have yet to spread out
_PERTURBATION = 0.1
_SILENCE_WEIGHT = 0.01
_SPEAKERS_PER_DIM = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class _SgmmSystem(RefinedSystem[AmSgmm]):
    vectors: Mapping[str, Floats] = field(default_factory=dict)  # of the training speakers


@dataclass(frozen=True, eq=False, kw_only=True)
class _SelectedShard(Shard):
    selection: Array  # (frames, n); it follows from the features and the UBM, which stay fixed


@dataclass(frozen=True, kw_only=True)
class SgmmStage(Stage[AmSgmm]):
    """An SGMM that grows to `num_substates`, from the UBM in the file `ubm`."""

    ubm: str = "final.ubm"
    num_substates: int = 8000
    phn_dim: int = option(0, "Dimension of the sub-states' vectors (0: the features' plus 1).")
    spk_dim: int = option(
        -1, "Dimension of the speakers' vectors: 0 for none, -1 for one per four speakers."
    )
    spk_dep_weights: bool = option(False, "Let a speaker's vector change the weights as well.")
    spkvec_iters: str = option("5 8 12", "Iterations that estimate the speakers' vectors.")
    increase_dim_iters: str = option(
        "6 10", "Iterations that enlarge the phonetic subspace, if --phn-dim is above the default."
    )
    power: float = option(0.25, "A pdf's share of the sub-states grows as its count to this power.")
    rand_prune: float = option(
        0.1, "Round smaller posteriors to this or to 0: faster, and noisier."
    )
    schedule: Schedule = _SCHEDULE
    selection: SelectionOptions = _SELECTION
    limits: SgmmUpdateOptions = SgmmUpdateOptions()
    alignment: AlignmentOptions = AlignmentOptions()

    def __post_init__(self) -> None:
        require(self.num_substates > 0, "the number of sub-states must be positive")
        require(0 <= self.power <= 1, "--power must lie between 0 and 1")
        check_subspace_dim("phonetic", 0, self.phn_dim)
        check_subspace_dim("speaker", -1, self.spk_dim)
        parse_iterations(self.spkvec_iters, "--spkvec-iters")
        parse_iterations(self.increase_dim_iters, "--increase-dim-iters")

    def other_inputs(self) -> list[Path]:
        return [Path(self.ubm)]

    def start(self, session: Session) -> System[AmSgmm]:
        ubm, source = read_object(self.ubm, FullGmm.read), start_refining(session)
        if ubm.dim != source.model.dim:
            raise MismatchError(
                f"{self.ubm} has dimension {ubm.dim} but {session.source} has "
                f"{source.model.dim}; run train-ubm from that system"
            )
        groups = np.arange(source.model.num_pdfs, dtype=np.int32)
        model = initial_sgmm(ubm, groups, InitOptions(min(self.phn_dim, ubm.dim + 1)))
        return _SgmmSystem(**source.with_model(model).parts())

    def iterate(
        self, session: Session, system: System[AmSgmm], iteration: int
    ) -> tuple[System[AmSgmm], float]:
        assert isinstance(system, _SgmmSystem)
        session.shards.update(_with_selection, system.model.ubm, self.selection)
        if self.spk_dim and iteration in parse_iterations(self.spkvec_iters, "--spkvec-iters"):
            system = self._with_vectors(session, system)
        weighting = session.weighting(system.transitions, silence_weight=1.0)
        stats = session.total(
            _model_stats, system.model, system.vectors, weighting, self.rand_prune
        )
        model, gains = update_sgmm(system.model, stats, self._flags(system, iteration), self.limits)
        _log.debug(
            "gains: %s", {name: round(gain / stats.num_frames, 4) for name, gain in gains.items()}
        )
        grown = self._grown(model, stats, iteration)
        system = replace(system, model=grown, occupancy=stats.occupancy.astype(np.float32))
        return system, stats.log_likelihood / stats.num_frames

    def scorer(self, session: Session, system: System[AmSgmm]) -> SgmmScorer:
        model, boost = system.model, self.alignment.boost_silence
        if boost != 1:
            factors = silence_factors(session, system, model.term_offsets, boost)
            model = replace(model, substate_weights=model.substate_weights * factors)
        return SgmmScorer(model)

    def realign(self, session: Session, system: System[AmSgmm], iteration: int) -> None:
        assert isinstance(system, _SgmmSystem)
        session.shards.update(_with_selection, system.model.ubm, self.selection)
        aligner = ViterbiAligner(system.transitions, self.alignment.search)
        tools = session.compiler(system), aligner, self.scorer(session, system)
        session.shards.update(_align, system.transitions, *tools, system.vectors)
        session.require_alignments()

    def write(self, system: System[AmSgmm], folder: Path) -> None:
        assert isinstance(system, _SgmmSystem)
        write_sgmm_model(folder / "final.mdl", system.transitions, system.model)
        system.write_support(folder)
        if system.vectors:
            with TableWriter(f"ark:{folder}/vecs.1", VECTOR) as table:
                for speaker in sorted(system.vectors):
                    table.write(speaker, system.vectors[speaker])

    def read(self, folder: Path) -> System[AmSgmm]:
        system, path = (
            read_refined(folder, read_sgmm_model(folder / "final.mdl")[1]),
            folder / "vecs.1",
        )
        vectors = dict(read_table(f"ark:{path}", VECTOR)) if path.exists() else {}
        return _SgmmSystem(**system.parts(), vectors=vectors)

    def _flags(self, system: _SgmmSystem, iteration: int) -> str:
        """The two kinds of projection take turns, for each would correct the same errors."""
        if system.vectors:
            return "vwSc" + "u" + ("N" if iteration % 2 else "M")
        return "vwSc" + ("M" if iteration >= _FIRST_MEAN_UPDATE else "")

    def _with_vectors(self, session: Session, system: _SgmmSystem) -> _SgmmSystem:
        model = system.model
        if not model.speaker_dim:
            speakers = set().union(*session.shards.map(_speakers))
            usual = min(max(len(speakers) // _SPEAKERS_PER_DIM, 1), model.dim)
            dim = self.spk_dim if self.spk_dim > 0 else usual
            model = with_speaker_dim(model, dim, weights=self.spk_dep_weights)
        weighting = session.weighting(system.transitions, _SILENCE_WEIGHT)
        estimate = partial(estimate_speaker_vector, model)
        arguments = model, system.vectors, weighting, self.rand_prune
        found = session.by_speaker(_speaker_stats, estimate, *arguments)
        return replace(
            system, model=model, vectors={name: each.value for name, each in found.items()}
        )

    def _grown(self, model: AmSgmm, stats: SgmmStats, iteration: int) -> AmSgmm:
        if iteration in parse_iterations(self.increase_dim_iters, "--increase-dim-iters"):
            dim = min(self.phn_dim, model.phone_dim + model.dim)
            model = with_phone_dim(model, dim) if dim > model.phone_dim else model
        size = self.schedule.size_at(iteration, model.num_groups, self.num_substates)
        options = SplitOptions(size, self.power, perturb_factor=_PERTURBATION)
        return split_substates(model, stats.occupancy, options, seed=iteration)


def _with_selection(shard: Shard, ubm: FullGmm, options: SelectionOptions) -> _SelectedShard:
    if isinstance(shard, _SelectedShard):
        return shard
    selection = select_in_two_steps(ubm, shard.features, options).gaussians
    parts = {each.name: getattr(shard, each.name) for each in fields(shard)}
    return _SelectedShard(
        **parts, selection=selection.astype(np.min_scalar_type(ubm.num_gaussians))
    )


def _speakers(shard: Shard) -> set[str]:
    return {speaker for speaker, _ in shard.speakers()}


def _frames(shard: Shard, rows: slice, model: AmSgmm, vector: Floats | None) -> SgmmFrames:
    assert isinstance(shard, _SelectedShard)
    return SgmmFrames(model, shard.features[rows], shard.selection[rows], model.speaker(vector))


def _model_stats(
    shard: Shard, model: AmSgmm, vectors: Mapping[str, Floats], weighting: Weighting, prune: float
) -> SgmmStats:
    accumulator = SgmmAccumulator(model)
    for speaker, rows in shard.speakers() if vectors else [("", slice(None))]:
        frames = _frames(shard, rows, model, vectors.get(speaker))
        accumulator.add(
            frames, *frames.posteriors(weighting.posteriors(shard.alignment[rows]), prune)
        )
    return accumulator.stats(transition_counts(shard, len(weighting.pdfs) - 1))


def _speaker_stats(
    shard: Shard,
    speaker: str,
    rows: slice,
    model: AmSgmm,
    vectors: Mapping[str, Floats],
    weighting: Weighting,
    prune: float,
) -> SpeakerStats:
    frames = _frames(shard, rows, model, vectors.get(speaker))
    by_pdf = weighting.posteriors(shard.alignment[rows]).pruned(prune)
    return SpeakerStats.gather(model, frames.features, frames.posteriors(by_pdf, prune)[0])


def _align(
    shard: Shard,
    transitions: TransitionModel,
    compiler: TrainingGraphCompiler,
    aligner: ViterbiAligner,
    scorer: SgmmScorer,
    vectors: Mapping[str, Floats],
) -> Shard:
    assert isinstance(shard, _SelectedShard)
    speakers = {name: scorer.model.speaker(vectors.get(name)) for name in _speakers(shard)}

    def search(utterance: Utterance, graph: Fst) -> Ints:
        rows, speaker = utterance.frames, speakers[utterance.speaker]
        decodable = scorer.decodable(shard.features[rows], shard.selection[rows], speaker)
        return aligner.align(graph, decodable).transition_ids

    return through_graphs(shard, transitions, compiler, search, only_missing=False)
