"""Alignment steps of a shard: Viterbi, equal, converted to a new tree, or read from files."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeVar

from kaldipy.arrays import Floats, Ints
from kaldipy.decodable import Decodable
from kaldipy.decoder.align import ViterbiAligner
from kaldipy.decoder.align_equal import align_equally
from kaldipy.errors import KaldipyError
from kaldipy.fst.core import Fst
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.graph.training import TrainingGraphCompiler
from kaldipy.hmm.alignment import checked_ids
from kaldipy.hmm.convert import AlignmentConverter
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import INT_VECTOR, MATRIX, Codec
from kaldipy.io.tables import TableWriter, read_table
from kaldipy.train.shard import Shard, Utterance, with_features

T = TypeVar("T")


class AlignmentScorer(Protocol):
    """An acoustic model, ready to align with. A cluster must be able to pickle it."""

    def decodable(self, features: Floats) -> Decodable:
        """Score one utterance's features."""


def align(
    shard: Shard,
    transitions: TransitionModel,
    compiler: TrainingGraphCompiler,
    aligner: ViterbiAligner,
    scorer: AlignmentScorer,
    only_missing: bool,
) -> Shard:
    """Viterbi-align each utterance to its graph, or only those that have no alignment."""

    def search(utterance: Utterance, graph: Fst) -> Ints:
        decodable = scorer.decodable(shard.features[utterance.frames])
        return aligner.align(graph, decodable).transition_ids

    return through_graphs(shard, transitions, compiler, search, only_missing)


def align_evenly(
    shard: Shard, transitions: TransitionModel, compiler: TrainingGraphCompiler
) -> Shard:
    """Equal alignment for a flat start: spread the frames over a random path of each graph."""

    def spread(utterance: Utterance, graph: Fst) -> Ints:
        return align_equally(graph, len(shard.alignment[utterance.frames]), seed=utterance.key)

    return through_graphs(shard, transitions, compiler, spread, only_missing=False)


def convert(shard: Shard, transitions: TransitionModel, converter: AlignmentConverter) -> Shard:
    """Move the alignments to a new tree's transition model, and drop the old tree's graphs."""

    def converted(utterance: Utterance) -> Ints:
        return converter.convert(shard.alignment[utterance.frames])

    return _realign(replace(shard, graphs={}), transitions, shard.aligned(), converted)


def read_alignments(
    shard: Shard,
    transitions: TransitionModel,
    folder: Path,
    num_jobs: int | None,
    failures: Mapping[str, str],
) -> Shard:
    """Take those of a folder's alignments that fit the shard's utterances.

    `num_jobs` is the folder's, or None if it was split as the shards are.
    """
    found = _read_jobs(shard, folder, "ali.{}.gz", num_jobs, INT_VECTOR, "key")
    fitting = [
        utterance
        for utterance in shard.utterances
        if len(found.get(utterance.key, ())) == len(shard.alignment[utterance.frames])
    ]
    known = {each.key: failures[each.key] for each in shard.utterances if each.key in failures}
    shard = replace(shard, unaligned=known)
    return _realign(
        shard, transitions, fitting, lambda each: checked_ids(transitions, found[each.key])
    )


def read_transforms(shard: Shard, folder: Path, num_jobs: int | None) -> Shard:
    """Take a folder's transforms for the shard's speakers."""
    transforms = _read_jobs(shard, folder, "trans.{}", num_jobs, MATRIX, "speaker")
    return with_features(shard, shard.pipeline, transforms) if transforms else shard


def write_job(shard: Shard, folder: Path, with_transforms: bool) -> None:
    """Write the shard's `ali.N.gz` and, if asked, its `trans.N`, each sorted by key."""
    with TableWriter(f"ark:{folder}/ali.{shard.plan.job}.gz", INT_VECTOR) as table:
        for utterance in sorted(shard.aligned(), key=lambda each: each.key):
            table.write(utterance.key, shard.alignment[utterance.frames])
    if with_transforms:
        with TableWriter(f"ark:{folder}/trans.{shard.plan.job}", MATRIX) as table:
            for speaker in sorted(shard.transforms):
                table.write(speaker, shard.transforms[speaker])


def through_graphs(
    shard: Shard,
    transitions: TransitionModel,
    compiler: TrainingGraphCompiler,
    find_path: Callable[[Utterance, Fst], Ints],
    only_missing: bool,
) -> Shard:
    """Align each utterance by ``find_path(utterance, graph)``, compiling graphs as needed."""
    graphs = dict(shard.graphs)

    def path(utterance: Utterance) -> Ints:
        graph = graphs.get(utterance.key) or compiler.compile(utterance.words)
        if shard.plan.spill_folder is None:  # else memory is short, and compiling is cheap
            graphs[utterance.key] = graph
        return find_path(utterance, graph)

    done = {each.key for each in shard.aligned()} if only_missing else set()
    wanted = [each for each in shard.utterances if each.key not in done]
    return replace(_realign(shard, transitions, wanted, path), graphs=graphs)


def _realign(
    shard: Shard,
    transitions: TransitionModel,
    utterances: Sequence[Utterance],
    find: Callable[[Utterance], Ints],
) -> Shard:
    """Replace these utterances' alignments; one that fails has none until the next attempt."""
    alignment, unaligned = shard.alignment.copy(), dict(shard.unaligned)
    for utterance in utterances:
        try:
            alignment[utterance.frames] = find(utterance)
            unaligned.pop(utterance.key, None)
        except KaldipyError as error:
            alignment[utterance.frames] = 0
            unaligned[utterance.key] = str(error)
    posteriors = PdfPosteriors.from_alignment(transitions.pdf[alignment], alignment != 0)
    return replace(shard, alignment=alignment, posteriors=posteriors, unaligned=unaligned)


def _read_jobs(
    shard: Shard, folder: Path, pattern: str, num_jobs: int | None, codec: Codec[T], keyed_by: str
) -> dict[str, T]:
    wanted = {getattr(utterance, keyed_by) for utterance in shard.utterances}
    jobs = [shard.plan.job] if num_jobs is None else range(1, num_jobs + 1)
    paths = [path for job in jobs if (path := folder / pattern.format(job)).exists()]
    return {
        key: value
        for path in paths
        for key, value in read_table(f"ark:{path}", codec)
        if key in wanted
    }
