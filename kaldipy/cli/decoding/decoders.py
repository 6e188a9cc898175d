"""Decode features or ready-made scores with a graph, and determinize lattices."""

from dataclasses import replace

from kaldipy.cli._batch import convert_table
from kaldipy.cli._decoding import (
    BatchOptions,
    BestPathOptions,
    LatgenOptions,
    Outputs,
    TableDecoder,
)
from kaldipy.cli._framework import command, no_effect, run_command
from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder.lm_swap import LmSwap
from kaldipy.decoder.options import SearchOptions
from kaldipy.fst.files import read_fst
from kaldipy.gmm.files import read_model
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.determinize import DeterminizeLatticeOptions, determinize, restore_frame_costs
from kaldipy.lattice.files import LATTICE, STATE_LATTICE
from kaldipy.options import option


@command
def gmm_latgen_faster(
    model: str,
    graph: str,
    features: str,
    lattices: str,
    words: str = "",
    alignments: str = "",
    *,
    options: LatgenOptions,
) -> None:
    """Decode features to lattices with a GMM model.

    GRAPH is one FST such as HCLG.fst, or a table with an FST for each utterance. The lattices'
    acoustic costs are unscaled.

        gmm-latgen-faster --beam=13 --lattice-beam=6 --max-active=7000 --acoustic-scale=0.0833 \\
          final.mdl graph/HCLG.fst ark:feats.ark ark:lat.ark
    """
    _gmm_decoder(model, options).run(graph, features, Outputs(words, alignments, lattices))


@command
def gmm_latgen_biglm_faster(
    model: str,
    graph: str,
    old_lm: str,
    new_lm: str,
    features: str,
    lattices: str,
    words: str = "",
    alignments: str = "",
    *,
    options: LatgenOptions,
) -> None:
    """Decode features to lattices, swapping the graph's language model for a larger one on the way.

    OLD_LM is the G.fst that GRAPH was made from, and NEW_LM has the same word-ids. Each backs off
    only where it lacks a word. decode --lm is faster, and needs no graph.

        gmm-latgen-biglm-faster --acoustic-scale=0.0833 final.mdl graph/HCLG.fst small/G.fst \\
          large/G.fst ark:feats.ark ark:lat.ark
    """
    decoder, old, new = _gmm_decoder(model, options), read_fst(old_lm), read_fst(new_lm)
    swap = LmSwap(old, new, old_name=old_lm, new_name=new_lm)
    replace(decoder, swap=swap).run(graph, features, Outputs(words, alignments, lattices))


@command
def gmm_decode_faster(
    model: str,
    graph: str,
    features: str,
    words: str,
    alignments: str = "",
    lattices: str = "",
    *,
    options: BestPathOptions,
) -> None:
    """Decode features to the best word sequence with a GMM model.

    LATTICES hold that one path; gmm-latgen-faster keeps alternatives.

        gmm-decode-faster final.mdl graph/HCLG.fst ark:feats.ark ark,t:words.txt
    """
    _gmm_decoder(model, options).run(graph, features, Outputs(words, alignments, lattices))


@command
def gmm_decode_simple(
    model: str,
    graph: str,
    features: str,
    words: str,
    alignments: str = "",
    lattices: str = "",
    *,
    beam: float = option(16.0, "Drop paths this far behind the best. Wider is slower and safer."),
    acoustic_scale: float = option(0.1, "Weight of the log-likelihoods against the graph's costs."),
    allow_partial: bool = option(True, "If no path reaches a final state, take the best there is."),
    batch: BatchOptions,
) -> None:
    """Decode with the plain Python decoder: slow, and meant as a check on the fast one."""
    search = SearchOptions(beam=beam, acoustic_scale=acoustic_scale, allow_partial=allow_partial)
    decoder = replace(_gmm_decoder(model, BestPathOptions(search, batch)), simple=True)
    decoder.run(graph, features, Outputs(words, alignments, lattices))


@command
def latgen_faster_mapped(
    model: str,
    graph: str,
    log_likelihoods: str,
    lattices: str,
    words: str = "",
    alignments: str = "",
    *,
    options: LatgenOptions,
) -> None:
    """Decode matrices of log-likelihoods, frames by pdf-ids, to lattices.

    Only the transition model at the start of MODEL is read, so any kind of model will do.
    """
    _matrix_decoder(model, options).run(
        graph, log_likelihoods, Outputs(words, alignments, lattices)
    )


@command
def decode_faster_mapped(
    model: str,
    graph: str,
    log_likelihoods: str,
    words: str,
    alignments: str = "",
    *,
    options: BestPathOptions,
    binary: bool | None = no_effect(),
) -> None:
    """Decode matrices of log-likelihoods, frames by pdf-ids, to the best word sequence."""
    _matrix_decoder(model, options).run(graph, log_likelihoods, Outputs(words, alignments))


@command
def lattice_determinize_pruned(
    lattices: str,
    output: str,
    *,
    beam: float = option(10.0, "Keep the word sequences within this scaled cost of the best."),
    acoustic_scale: float | None = option(
        None, "Weight of acoustic costs in comparing paths. Default: the lattice's own, or 1."
    ),
    options: DeterminizeLatticeOptions,
    write_compact: bool = option(True, "False writes an arc for each frame, with its own score."),
    num_threads: int = option(1, "Lattices to work on at once; 0 uses all cores."),
    num_threads_total: int | None = no_effect(),
    max_loop: int | None = no_effect(),
    retry_cutoff: float | None = no_effect(),
) -> None:
    """Keep only the best path of each word sequence, and only those within a beam.

    lattice-determinize-pruned --acoustic-scale=0.1 --beam=6 ark:raw.ark ark:lat.ark
    """

    def convert(_: str, lattice: Lattice) -> Lattice:
        scale = float(lattice.notes.acoustic_scale) if acoustic_scale is None else acoustic_scale
        result = determinize(lattice, beam=beam, acoustic_scale=scale, options=options)
        return result if write_compact else restore_frame_costs(result, lattice)

    codec = LATTICE if write_compact else STATE_LATTICE
    convert_table(lattices, LATTICE, convert, output, codec, num_threads=num_threads)


@command
def gmm_latgen_faster_parallel(argv: list[str]) -> int:
    """Another name for gmm-latgen-faster, which takes --num-threads itself."""
    return run_command("gmm-latgen-faster-parallel", gmm_latgen_faster, argv)


@command
def lattice_determinize_pruned_parallel(argv: list[str]) -> int:
    """Another name for lattice-determinize-pruned, which takes --num-threads itself."""
    return run_command("lattice-determinize-pruned-parallel", lattice_determinize_pruned, argv)


def _gmm_decoder(model: str, options: LatgenOptions | BestPathOptions) -> TableDecoder:
    transitions, gmm = read_model(model)
    scorer = GmmScorer(gmm)
    return TableDecoder(transitions, model, lambda _, rows: scorer.decodable(rows), options)


def _matrix_decoder(model: str, options: LatgenOptions | BestPathOptions) -> TableDecoder:
    transitions = read_object(model, TransitionModel.read)
    return TableDecoder(transitions, model, lambda _, rows: MatrixDecodable(rows), options)
