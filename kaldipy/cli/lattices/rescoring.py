"""Acoustic and language model rescoring of lattices, and lattice posteriors."""

import logging
from collections.abc import Callable

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch, convert_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._lattices import Scales
from kaldipy.decodable import Decodable, MatrixDecodable
from kaldipy.fst.files import read_fst
from kaldipy.gmm.files import read_model
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import FLOAT, MATRIX, POSTERIOR
from kaldipy.io.serial import read_object
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.lattice.acoustic import rescore_acoustics
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.posteriors import frame_posteriors
from kaldipy.lattice.rescoring import LmCosts
from kaldipy.lm.files import read_lm
from kaldipy.options import option

_log = logging.getLogger(__name__)

_OLD_SCALE = option(0.0, "Keep this much of the old acoustic costs.")
_LM_SCALE = option(1.0, "Weight of the model's costs; -1 takes a graph's own model out.")


@command
def lattice_to_post(
    lattices: str, posteriors: str, likelihoods: str = "", *, scales: Scales
) -> None:
    """Compute each frame's posteriors over transition-ids, and each lattice's log-likelihood.

    lattice-to-post --acoustic-scale=0.083 ark:lat.ark ark:post.ark
    """
    batch, total, frames = Batch(), 0.0, 0
    with TableWriter(posteriors, POSTERIOR) as writer, TableWriter(likelihoods, FLOAT) as totals:
        for key, (posterior, log_prob) in batch.map(
            lambda _, lattice: frame_posteriors(lattice, scales.of(lattice)),
            batch.read(lattices, LATTICE),
        ):
            writer.write(key, posterior)
            totals.write(key, log_prob)
            total, frames = total + log_prob, frames + len(posterior)
        batch.finish()
    _log.info("Overall average log-like/frame is %g over %d frames.", total / (frames or 1), frames)


@command
def gmm_rescore_lattice(
    model: str, lattices: str, features: str, output: str, *, old_acoustic_scale: float = _OLD_SCALE
) -> None:
    """Replace the acoustic costs of lattices by a model's, which must share their tree.

    gmm-rescore-lattice final.mdl ark:lat.ark ark:adapted.ark ark:rescored.ark
    """
    transitions, gmm = read_model(model)
    score = GmmScorer(gmm).decodable
    _rescore(transitions, score, lattices, features, output, old_acoustic_scale)


@command
def lattice_rescore_mapped(
    model: str, lattices: str, scores: str, output: str, *, old_acoustic_scale: float = _OLD_SCALE
) -> None:
    """Replace the acoustic costs of lattices, from matrices of log-likelihoods by frame and pdf."""
    transitions = read_object(model, TransitionModel.read)
    _rescore(transitions, MatrixDecodable, lattices, scores, output, old_acoustic_scale)


@command
def lattice_lmrescore(
    lattices: str,
    grammar: str,
    output: str,
    *,
    lm_scale: float = _LM_SCALE,
    num_states_cache: int | None = no_effect(),
) -> None:
    """Add the costs of a language model FST to the graph costs of lattices.

    lattice-lmrescore --lm-scale=-1 ark:lat.ark old/G.fst ark:- |
      lattice-lmrescore ark:- new/G.fst ark:rescored.ark
    """
    costs = LmCosts(read_fst(grammar))
    convert_table(lattices, LATTICE, lambda _, lat: costs.add_to(lat, lm_scale), output, LATTICE)


@command
def lattice_lmrescore_const_arpa(
    lattices: str,
    lm: str,
    output: str,
    *,
    lm_scale: float = _LM_SCALE,
    words: str = option("", "words.txt; not needed for G.carpa, or for lattices from decode."),
) -> None:
    """Add the costs of an n-gram model to the graph costs of lattices.

    LM is Kaldi's G.carpa, an ARPA file, or the mapped file that copy-lm writes.
    """
    costs = LmCosts(read_lm(lm), SymbolTable.read(words) if words else None)
    convert_table(lattices, LATTICE, lambda _, lat: costs.add_to(lat, lm_scale), output, LATTICE)


def _rescore(
    transitions: TransitionModel,
    score: Callable[[Floats], Decodable],
    lattices: str,
    matrices: str,
    output: str,
    old_scale: float,
) -> None:
    with TableLookup(matrices, MATRIX) as table:

        def rescore(key: str, lattice: Lattice) -> Lattice:
            return rescore_acoustics(lattice, transitions, score(table[key]), old_scale=old_scale)

        convert_table(lattices, LATTICE, rescore, output, LATTICE)
