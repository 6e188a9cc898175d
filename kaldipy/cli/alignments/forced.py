"""Compile training graphs and align utterances to them."""

import logging
from collections.abc import Callable

from kaldipy.arrays import Floats, Ints
from kaldipy.cli._aligning import AlignmentRun
from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.decodable import Decodable, MatrixDecodable
from kaldipy.decoder.align import AlignOptions
from kaldipy.decoder.align_equal import align_equally
from kaldipy.fst.core import Fst
from kaldipy.fst.files import FST, read_fst
from kaldipy.gmm.files import read_model
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.graph.training import TrainingGraphCompiler, TrainingGraphOptions
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import INT_VECTOR, MATRIX
from kaldipy.io.serial import read_object
from kaldipy.io.tables import TableLookup
from kaldipy.io.text import read_lines
from kaldipy.options import option
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)

_DISAMBIGUATION = option("", "File of the phone-ids in the lexicon that are not real phones.")
_BATCH_SIZE = no_effect("graphs are built one at a time")
_RM_EPS = no_effect("a graph's few epsilons are kept")
_THREADS = option(1, "Utterances to align at once.")


@command
def compile_train_graphs(
    tree: str,
    model: str,
    lexicon: str,
    transcripts: str,
    graphs_out: str,
    *,
    options: TrainingGraphOptions,
    read_disambig_syms: str = _DISAMBIGUATION,
    batch_size: int | None = _BATCH_SIZE,
    rm_eps: bool | None = _RM_EPS,
) -> None:
    """Build a training graph for each transcript of word-ids.

    compile-train-graphs tree final.mdl lang/L.fst ark:text.int ark:graphs.fsts
    """
    transitions = read_object(model, TransitionModel.read)
    compiler = _compiler(transitions, tree, lexicon, read_disambig_syms, options)
    convert_table(
        transcripts, INT_VECTOR, lambda _, words: compiler.compile(words), graphs_out, FST
    )


@command
def compile_train_graphs_fsts(
    tree: str,
    model: str,
    lexicon: str,
    word_graphs: str,
    graphs_out: str,
    *,
    options: TrainingGraphOptions,
    read_disambig_syms: str = _DISAMBIGUATION,
    batch_size: int | None = _BATCH_SIZE,
    rm_eps: bool | None = _RM_EPS,
) -> None:
    """Build a training graph for each FST of word-ids, which can allow for doubtful words."""
    transitions = read_object(model, TransitionModel.read)
    compiler = _compiler(transitions, tree, lexicon, read_disambig_syms, options)
    convert_table(word_graphs, FST, lambda _, words: compiler.compile_fst(words), graphs_out, FST)


@command
def align_equal_compiled(graphs: str, features: str, alignments_out: str) -> None:
    """Make equal alignments for a flat start: the same time in every state of a random path."""
    with TableLookup(features, MATRIX) as frames:

        def align(key: str, graph: Fst) -> Ints:
            return align_equally(graph, len(frames[key]), seed=key)

        convert_table(graphs, FST, align, alignments_out, INT_VECTOR)


@command
def gmm_align_compiled(
    model: str,
    graphs: str,
    features: str,
    alignments_out: str,
    scores_out: str = "",
    *,
    options: AlignOptions,
    write_per_frame_acoustic_loglikes: str = option("", "Table for each frame's log-likelihood."),
    num_threads: int = _THREADS,
) -> None:
    """Align features to their training graphs with a GMM model.

        gmm-align-compiled --beam=10 --retry-beam=40 --acoustic-scale=0.1 --self-loop-scale=0.1 \\
            final.mdl ark:graphs.fsts ark:feats.ark ark:ali.ark
    """
    transitions, gmm = read_model(model)
    run = AlignmentRun(transitions, options, _scoring(gmm), num_threads)
    outputs = alignments_out, scores_out, write_per_frame_acoustic_loglikes
    run.align(run.batch.read(graphs, FST), lambda graph: graph, features, *outputs)


@command
def align_compiled_mapped(
    model: str,
    graphs: str,
    log_likelihoods: str,
    alignments_out: str,
    scores_out: str = "",
    *,
    options: AlignOptions,
    num_threads: int = _THREADS,
) -> None:
    """Align to training graphs with scores from elsewhere: matrices of frames by pdf-ids."""
    transitions = read_object(model, TransitionModel.read)
    run = AlignmentRun(transitions, options, lambda _, rows: MatrixDecodable(rows), num_threads)
    entries = run.batch.read(graphs, FST)
    run.align(entries, lambda graph: graph, log_likelihoods, alignments_out, scores_out)


@command
def gmm_align(
    tree: str,
    model: str,
    lexicon: str,
    features: str,
    transcripts: str,
    alignments_out: str,
    *,
    options: AlignOptions,
    reorder: bool = option(True, "Put each self-loop after its state's forward transition."),
    read_disambig_syms: str = _DISAMBIGUATION,
    num_threads: int = _THREADS,
) -> None:
    """Align features to transcripts of word-ids, building each graph on the way."""
    transitions, gmm = read_model(model)
    graph_options = TrainingGraphOptions(reorder=reorder)
    compiler = _compiler(transitions, tree, lexicon, read_disambig_syms, graph_options)
    run = AlignmentRun(transitions, options, _scoring(gmm), num_threads)
    run.align(run.batch.read(transcripts, INT_VECTOR), compiler.compile, features, alignments_out)


def _scoring(gmm: AmDiagGmm) -> Callable[[str, Floats], Decodable]:
    scorer = GmmScorer(gmm)
    return lambda _, features: scorer.decodable(features)


def _compiler(
    model: TransitionModel, tree: str, lexicon: str, symbols: str, options: TrainingGraphOptions
) -> TrainingGraphCompiler:
    lines = read_lines(symbols) if symbols else ()
    disambiguation = [line.integer(field) for line in lines for field in line.fields]
    context = read_object(tree, ContextDependency.read)
    return TrainingGraphCompiler(model, context, read_fst(lexicon), disambiguation, options)
