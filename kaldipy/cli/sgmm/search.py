"""Select Gaussians, align, decode and rescore with an SGMM."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kaldipy.arrays import Floats
from kaldipy.cli._aligning import AlignmentRun
from kaldipy.cli._batch import convert_table
from kaldipy.cli._decoding import (
    LatgenOptions,
    Outputs,
    TableDecoder,
)
from kaldipy.cli._framework import command, no_effect, run_command
from kaldipy.cli._selection import WRITE_LIKES, write_selections
from kaldipy.cli.sgmm._tables import SideTables, open_inputs
from kaldipy.decodable import Decodable
from kaldipy.decoder.align import AlignOptions
from kaldipy.fst.files import FST
from kaldipy.gmm.selection import SelectionOptions, select_in_two_steps
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import MATRIX
from kaldipy.io.tables import TableLookup
from kaldipy.lattice.acoustic import rescore_acoustics
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE
from kaldipy.options import option
from kaldipy.sgmm.files import read_sgmm_model
from kaldipy.sgmm.scoring import SgmmScorer

_LOG_PRUNE = no_effect("the sums are exact")


@command
def sgmm2_gselect(
    model: str,
    features: str,
    output: str,
    *,
    options: SelectionOptions,
    write_likes: str = WRITE_LIKES,
) -> None:
    """List the best Gaussians of an SGMM's UBM on each frame.

    The UBM never changes in training, so one selection serves every iteration.

        sgmm2-gselect 0.mdl ark:feats.ark ark:gselect.ark
    """
    ubm = read_sgmm_model(model)[1].ubm
    write_selections(
        lambda _, rows: select_in_two_steps(ubm, rows, options), features, output, write_likes
    )


@command
def sgmm2_align_compiled(
    model: str,
    graphs: str,
    features: str,
    alignments_out: str,
    *,
    options: AlignOptions,
    tables: SideTables,
    write_per_frame_acoustic_loglikes: str = option("", "Table for each frame's log-likelihood."),
    num_threads: int = option(1, "Utterances to align at once."),
    log_prune: float | None = _LOG_PRUNE,
) -> None:
    """Align features to their training graphs with an SGMM."""
    with _scoring(model, tables) as (transitions, score):
        run = AlignmentRun(transitions, options, score, num_threads)
        outputs = alignments_out, "", write_per_frame_acoustic_loglikes
        run.align(run.batch.read(graphs, FST), lambda graph: graph, features, *outputs)


@command
def sgmm2_latgen_faster(
    model: str,
    graph: str,
    features: str,
    lattices: str,
    words: str = "",
    alignments: str = "",
    *,
    options: LatgenOptions,
    tables: SideTables,
    log_prune: float | None = _LOG_PRUNE,
) -> None:
    """Decode features to lattices with an SGMM.

    This is one pass; decode makes all the passes of speaker adaptation.

        sgmm2-latgen-faster --beam=13 --lattice-beam=6 final.mdl HCLG.fst ark:feats.ark ark:lat.ark
    """
    with _scoring(model, tables) as (transitions, score):
        decoder = TableDecoder(transitions, model, score, options)
        decoder.run(graph, features, Outputs(words, alignments, lattices))


@command
def sgmm2_latgen_faster_parallel(argv: list[str]) -> int:
    """Another name for sgmm2-latgen-faster, which takes --num-threads itself."""
    return run_command("sgmm2-latgen-faster-parallel", sgmm2_latgen_faster, argv)


@command
def sgmm2_rescore_lattice(
    model: str,
    lattices: str,
    features: str,
    output: str,
    *,
    tables: SideTables,
    old_acoustic_scale: float = option(0.0, "Keep the old acoustic costs too, times this."),
    speedup: bool | None = no_effect(),
    log_prune: float | None = _LOG_PRUNE,
) -> None:
    """Replace the acoustic costs of lattices by an SGMM's, which must share their tree."""
    with _scoring(model, tables) as (transitions, score), TableLookup(features, MATRIX) as table:

        def rescore(key: str, lattice: Lattice) -> Lattice:
            scores = score(key, table[key])
            return rescore_acoustics(lattice, transitions, scores, old_scale=old_acoustic_scale)

        convert_table(lattices, LATTICE, rescore, output, LATTICE)


@contextmanager
def _scoring(
    model: str, tables: SideTables
) -> Iterator[tuple[TransitionModel, Callable[[str, Floats], Decodable]]]:
    transitions, sgmm = read_sgmm_model(model)
    scorer = SgmmScorer(sgmm)
    with open_inputs(sgmm, tables) as inputs:
        yield transitions, lambda key, rows: scorer.decodable(rows, *inputs(key))
