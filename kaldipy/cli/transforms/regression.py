"""Build regression trees, estimate MLLR and fMLLR by their classes, and decode with the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.cli._decoding import (
    BestPathOptions,
    LatgenOptions,
    Outputs,
    TableDecoder,
)
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._phones import parse_phones
from kaldipy.cli._statistics import BINARY, SPK2UTT, by_speaker, log_average
from kaldipy.decodable import Decodable
from kaldipy.errors import FormatError
from kaldipy.gmm.files import read_model
from kaldipy.gmm.posteriors import PdfPosteriors, gaussian_posteriors
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.gmm.stats import accumulate
from kaldipy.io.codecs import INT_VECTOR, POSTERIOR, Codec, Posterior
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.options import option
from kaldipy.transform.class_scoring import ClassFmllrScorer
from kaldipy.transform.regression import (
    FMLLR_TRANSFORMS,
    MLLR_TRANSFORMS,
    ClassEstimate,
    ClassFmllrOptions,
    ClassTransforms,
    MllrOptions,
    estimate_class_fmllr,
    estimate_mllr,
)
from kaldipy.transform.regtree import RegressionTree, build_regression_tree

_Options = MllrOptions | ClassFmllrOptions

_UTT2SPK = option("", "Table of each utterance's speaker, if the transforms are by speaker.")


@command
def gmm_make_regtree(
    model: str,
    regtree_out: str,
    *,
    max_leaves: int = option(1, "The most classes; speakers with little speech use fewer."),
    state_occs: str = option("", "Each pdf's frame count, such as final.occs; else all are equal."),
    sil_phones: str = option("", "Phone-ids such as 1:2:3, whose Gaussians get one class."),
    binary: bool = BINARY,
) -> None:
    """Cluster a model's Gaussians into a regression tree.

    gmm-make-regtree --max-leaves=16 --state-occs=final.occs final.mdl final.regtree
    """
    transitions, gmm = read_model(model)
    occupancy = read_object(state_occs, Reader.vector) if state_occs else None
    silence = transitions.pdfs_of_phones(parse_phones(sil_phones, "--sil-phones"))
    tree = build_regression_tree(gmm, max_leaves, occupancy=occupancy, silence_pdfs=silence)
    write_object(regtree_out, tree.write, binary=binary)


@command
def gmm_est_regtree_mllr(
    model: str,
    features: str,
    posteriors: str,
    regtree: str,
    transforms_out: str,
    *,
    options: MllrOptions,
    spk2utt: str = SPK2UTT,
    binary: bool | None = no_effect(),
) -> None:
    """Estimate MLLR transforms of the means, one for each class that has enough speech."""
    _Setup(model, regtree).estimate(
        features, posteriors, POSTERIOR, spk2utt, transforms_out, options
    )


@command
def gmm_est_regtree_fmllr(
    model: str,
    features: str,
    posteriors: str,
    regtree: str,
    transforms_out: str,
    *,
    options: ClassFmllrOptions,
    spk2utt: str = SPK2UTT,
    binary: bool | None = no_effect(),
) -> None:
    """Estimate fMLLR transforms, one for each class that has enough speech."""
    _Setup(model, regtree).estimate(
        features, posteriors, POSTERIOR, spk2utt, transforms_out, options
    )


@command
def gmm_est_regtree_fmllr_ali(
    model: str,
    features: str,
    alignments: str,
    regtree: str,
    transforms_out: str,
    *,
    options: ClassFmllrOptions,
    spk2utt: str = SPK2UTT,
    binary: bool | None = no_effect(),
) -> None:
    """Estimate fMLLR transforms by class from alignments."""
    _Setup(model, regtree).estimate(
        features, alignments, INT_VECTOR, spk2utt, transforms_out, options
    )


@command
def gmm_decode_faster_regtree_mllr(
    model: str,
    graph: str,
    regtree: str,
    features: str,
    transforms: str,
    words: str,
    alignments: str = "",
    *,
    utt2spk: str = _UTT2SPK,
    options: BestPathOptions,
    binary: bool | None = no_effect(),
) -> None:
    """Decode to the best word sequence, with the transforms of gmm-est-regtree-mllr."""
    with _Setup(model, regtree).decoder(transforms, MLLR_TRANSFORMS, utt2spk, options) as decoder:
        decoder.run(graph, features, Outputs(words, alignments))


@command
def gmm_decode_faster_regtree_fmllr(
    model: str,
    graph: str,
    regtree: str,
    features: str,
    transforms: str,
    words: str,
    alignments: str = "",
    *,
    utt2spk: str = _UTT2SPK,
    options: BestPathOptions,
    binary: bool | None = no_effect(),
) -> None:
    """Decode to the best word sequence, with the transforms of gmm-est-regtree-fmllr."""
    with _Setup(model, regtree).decoder(transforms, FMLLR_TRANSFORMS, utt2spk, options) as decoder:
        decoder.run(graph, features, Outputs(words, alignments))


@command
def gmm_latgen_faster_regtree_fmllr(
    model: str,
    regtree: str,
    graph: str,
    features: str,
    transforms: str,
    lattices: str,
    words: str = "",
    alignments: str = "",
    *,
    utt2spk: str = _UTT2SPK,
    options: LatgenOptions,
) -> None:
    """Decode to lattices, with the transforms of gmm-est-regtree-fmllr."""
    with _Setup(model, regtree).decoder(transforms, FMLLR_TRANSFORMS, utt2spk, options) as decoder:
        decoder.run(graph, features, Outputs(words, alignments, lattices))


class _Setup:
    """A model and its regression tree."""

    def __init__(self, model: str, regtree: str) -> None:
        self._name = model
        self._transitions, self._gmm = read_model(model)
        self._tree = read_object(regtree, partial(RegressionTree.read, model=self._gmm))

    def estimate(
        self,
        features: str,
        labels: str,
        codec: Codec[Any],
        spk2utt: str,
        output: str,
        options: _Options,
    ) -> None:
        """Write each speaker's transforms; `labels` are posteriors or alignments."""
        written = MLLR_TRANSFORMS if isinstance(options, MllrOptions) else FMLLR_TRANSFORMS
        gain = count = 0.0
        with TableLookup(labels, codec) as table, TableWriter(output, written) as writer:

            def label(_: str, key: str, frames: Floats) -> tuple[Floats, PdfPosteriors]:
                given = table[key] if codec is POSTERIOR else Posterior.from_alignment(table[key])
                by_pdf = PdfPosteriors.from_posterior(given, self._transitions)
                self._gmm.check_features(frames)
                by_pdf.check(frames, self._gmm.num_pdfs)
                if not np.isfinite(frames).all():
                    raise FormatError("the features hold NaN or infinity; check the audio")
                return frames, by_pdf

            for name, parts in by_speaker(label, features, spk2utt):
                found = self._fit(parts, options, name)
                writer.write(name, found.transforms)
                gain, count = gain + found.gain, count + found.num_frames
        log_average("Overall objf improvement per frame is", gain, count)

    @contextmanager
    def decoder(
        self,
        transforms: str,
        codec: Codec[ClassTransforms],
        utt2spk: str,
        options: LatgenOptions | BestPathOptions,
    ) -> Iterator[TableDecoder]:
        """Give a decoder that scores each utterance with its own transforms."""

        @lru_cache(maxsize=4)
        def adapted(own: ClassTransforms) -> Callable[[Floats], Decodable]:
            if codec is MLLR_TRANSFORMS:
                return GmmScorer(own.move_means(self._gmm, self._tree)).decodable
            return ClassFmllrScorer(self._gmm, self._tree, own).decodable

        def score(key: str, frames: Floats) -> Decodable:
            return adapted(table[key])(frames)

        with TableLookup(transforms, codec, utt2spk=utt2spk) as table:
            yield TableDecoder(self._transitions, self._name, score, options)

    def _fit(
        self, parts: Iterator[tuple[Floats, PdfPosteriors]], options: _Options, name: str
    ) -> ClassEstimate:
        gmm, tree = self._gmm, self._tree
        matrices, posteriors = zip(*parts)
        frames, by_pdf = np.vstack(matrices), PdfPosteriors.concatenate(posteriors)
        if isinstance(options, MllrOptions):
            return estimate_mllr(gmm, tree, accumulate(gmm, frames, by_pdf), options, name=name)
        divided = gaussian_posteriors(gmm, frames, by_pdf)
        return estimate_class_fmllr(gmm, tree, frames, divided, options, name=name)
