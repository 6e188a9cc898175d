"""A shard: some speakers' features, graphs and alignments, held by one worker.

Shards never change. The functions here and in `kaldipy.train.aligning` and
`kaldipy.train.gathering` take one and return a new shard or a result, so an executor can run
them anywhere, and rebuild a lost shard from its plan and its snapshot.
"""

from __future__ import annotations

import hashlib
import itertools
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Doubles, Floats, Ints
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.feat.context import transform_features
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.fst.core import Fst
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.io.codecs import DOUBLE_MATRIX, MATRIX
from kaldipy.io.tables import read_entry
from kaldipy.transform.affine import compose_transforms


class Entry(NamedTuple):
    """An utterance as the data folder lists it: word-ids, and where its features are."""

    key: str
    speaker: str
    words: Ints
    location: str


@dataclass(frozen=True)
class ShardPlan:
    """All that a worker needs to load a shard.

    Attributes:
        job: The number in the names of its files, from 1.
        entries: Its utterances, each speaker's together.
        cmvn_locations: Where each speaker's CMVN statistics are.
        shared_speakers: Those who have utterances in other shards too.
        raw_dim: The dimension of the stored features.
        spill_folder: Where to map features from, if the corpus is too large for memory.
    """

    job: int
    entries: Sequence[Entry]
    cmvn_locations: Mapping[str, str]
    shared_speakers: frozenset[str]
    raw_dim: int
    spill_folder: Path | None


class Utterance(NamedTuple):
    """An utterance of a shard; `frames` are its rows in the shard's arrays."""

    key: str
    speaker: str
    words: Ints
    frames: slice


@dataclass(frozen=True, eq=False)
class Shard:
    """The utterances of a `ShardPlan` that could be read, end to end.

    Attributes:
        raw: (frames, raw_dim), the features as stored.
        cmvn: Each speaker's CMVN statistics.
        unreadable: Why each of the other utterances was left out.
        pipeline: What turns `raw` into speaker-independent features.
        transforms: Each speaker's affine transform of those, once there are any.
        features: (frames, dim), after both.
        graphs: The training graphs for the current tree, as far as they are held.
        alignment: (frames,) transition-ids; 0 throughout an utterance that has none.
        posteriors: The same alignment by pdf.
        unaligned: Why the last attempt to align an utterance failed.
    """

    plan: ShardPlan
    utterances: Sequence[Utterance]
    raw: Floats
    cmvn: Mapping[str, Doubles]
    unreadable: Mapping[str, str]
    features: Floats
    alignment: Ints
    posteriors: PdfPosteriors
    pipeline: FeaturePipeline = FeaturePipeline()
    transforms: Mapping[str, Floats] = field(default_factory=dict)
    graphs: Mapping[str, Fst] = field(default_factory=dict)
    unaligned: Mapping[str, str] = field(default_factory=dict)

    def speakers(self) -> Iterator[tuple[str, slice]]:
        """Each speaker, with its rows."""
        for speaker, group in itertools.groupby(self.utterances, lambda each: each.speaker):
            spoken = list(group)
            yield speaker, slice(spoken[0].frames.start, spoken[-1].frames.stop)

    def aligned(self) -> list[Utterance]:
        """The utterances that have an alignment."""
        return [each for each in self.utterances if self.alignment[each.frames.start]]

    def compute(
        self, pipeline: FeaturePipeline, transforms: Mapping[str, Floats] | None = None
    ) -> Floats:
        """Compute all frames' features by `pipeline`, and apply any speaker transforms."""
        features = _allocate(self.plan, len(self.raw), pipeline.output_dim(self.plan.raw_dim))
        for _, speaker, _, frames in self.utterances:
            values = pipeline.apply(self.raw[frames], self.cmvn[speaker])
            if transforms and speaker in transforms:
                values = transform_features(values, transforms[speaker])
            features[frames] = values
        return features

    def snapshot(self) -> Callable[[Shard], Shard] | None:
        """Return what makes this shard from a newly loaded one. Features and graphs stay out."""
        if type(self) is not Shard or self.features is self.raw:
            return None
        pdf_of_id = np.zeros(self.alignment.max(initial=0) + 1, np.int32)
        pdf_of_id[self.alignment[self.posteriors.frames]] = self.posteriors.pdfs
        state = self.pipeline, self.transforms, self.alignment, pdf_of_id, self.unaligned
        return partial(_restored, *state)


def _restored(
    pipeline: FeaturePipeline,
    transforms: Mapping[str, Floats],
    alignment: Ints,
    pdf_of_id: Ints,
    unaligned: Mapping[str, str],
    shard: Shard,
) -> Shard:
    posteriors = PdfPosteriors.from_alignment(pdf_of_id[alignment], alignment != 0)
    shard = replace(shard, alignment=alignment, posteriors=posteriors, unaligned=unaligned)
    return with_features(shard, pipeline, transforms)


def load_shard(plan: ShardPlan) -> Shard:
    """Read the features. An utterance that cannot be used is left out, with the reason."""
    utterances, matrices, cmvn, unreadable = [], [], {}, {}
    num_frames = 0
    for key, speaker, words, location in plan.entries:
        try:
            if speaker not in cmvn:
                cmvn[speaker] = _read_cmvn(plan, speaker)
            matrix = _read_features(location, plan.raw_dim)
        except KaldipyError as error:
            unreadable[key] = str(error)
            continue
        frames = slice(num_frames, num_frames + len(matrix))
        utterances.append(Utterance(key, speaker, words, frames))
        matrices.append(matrix)
        num_frames = frames.stop
    raw = _allocate(plan, num_frames, plan.raw_dim)
    for utterance, matrix in zip(utterances, matrices):
        raw[utterance.frames] = matrix
    nothing = np.zeros(num_frames, np.int32)
    posteriors = PdfPosteriors.from_entries(num_frames, [], [], [])
    return Shard(plan, utterances, raw, cmvn, unreadable, raw, nothing, posteriors)


def with_features(
    shard: Shard, pipeline: FeaturePipeline, transforms: Mapping[str, Floats] | None = None
) -> Shard:
    """Switch to other features; speakers' transforms are dropped unless they are given.

    Features always come from the raw ones, so that a resumed run has the same to the last bit.
    """
    given = transforms or {}
    own = {name: given[name] for name, _ in shard.speakers() if name in given}
    return replace(shard, pipeline=pipeline, transforms=own, features=shard.compute(pipeline, own))


def with_further_transforms(shard: Shard, further: Mapping[str, Floats]) -> Shard:
    """Apply an affine transform for each speaker, on top of any that the speaker has."""
    transforms = {name: further[name] for name, _ in shard.speakers()}
    for name, earlier in shard.transforms.items():
        transforms[name] = compose_transforms(further[name], earlier, inner_is_affine=True)
    return with_features(shard, shard.pipeline, transforms)


def content_digest(shard: Shard) -> str:
    """A digest of all that was read for the shard."""
    digest = hashlib.sha1(shard.raw.data, usedforsecurity=False)
    for key, speaker, words, frames in shard.utterances:
        digest.update(f"{key} {speaker} {frames} {words.tolist()}\n".encode(errors="replace"))
    for stats in shard.cmvn.values():
        digest.update(stats.tobytes())
    return digest.hexdigest()


def _read_features(location: str, dim: int) -> Floats:
    matrix: Floats = read_entry(location, MATRIX)
    if not len(matrix):
        raise KaldipyError("the features have no frames")
    if matrix.shape[1] != dim:
        raise MismatchError(f"the features have dimension {matrix.shape[1]}, and others {dim}")
    if not np.abs(matrix).max() < 1e15:
        raise KaldipyError("the features hold a value that is not finite, or far too large")
    return matrix


def _read_cmvn(plan: ShardPlan, speaker: str) -> Doubles:
    stats: Doubles = read_entry(plan.cmvn_locations[speaker], DOUBLE_MATRIX)
    if stats.shape != (2, plan.raw_dim + 1) or not (np.isfinite(stats).all() and stats[0, -1] > 0):
        raise MismatchError(
            f"the CMVN statistics of {speaker} do not fit the features; compute them again"
        )
    return stats


def _allocate(plan: ShardPlan, num_frames: int, dim: int) -> Floats:
    """Room for features: in memory, or mapped from a file that vanishes with the array."""
    if plan.spill_folder is None or not num_frames:
        return np.empty((num_frames, dim), np.float32)
    with tempfile.TemporaryFile(dir=plan.spill_folder) as file:
        # Real writes claim the blocks now: a full disk is then an error, not a crash later.
        block = bytes(1 << 20)
        for _ in range(4 * num_frames * dim // len(block) + 1):
            file.write(block)
        file.flush()
        return np.asarray(np.memmap(file, np.float32, "r+", shape=(num_frames, dim)))
