"""Decode features to lattices with an nnet3 model."""

from collections.abc import Iterator
from contextlib import contextmanager

from kaldipy.cli._decoding import LatgenOptions, Outputs, TableDecoder
from kaldipy.cli._framework import command, run_command
from kaldipy.cli.nnet3._scoring import ComputeOptions, TableScorer
from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder.lookahead_files import read_composed_graph
from kaldipy.lattice.notes import Notes
from kaldipy.nnet.nnet3.files import read_model


@command
def nnet3_latgen_faster(
    model: str,
    graph: str,
    features: str,
    lattices: str,
    words: str = "",
    alignments: str = "",
    *,
    network: ComputeOptions,
    options: LatgenOptions,
) -> None:
    """Decode features to lattices with an nnet3 or chain model.

    GRAPH is one FST such as HCLG.fst, or a table with an FST for each utterance. The lattices'
    acoustic costs are unscaled.

        nnet3-latgen-faster --frame-subsampling-factor=3 --acoustic-scale=1 --beam=15 \\
          --online-ivectors=ark:ivectors.ark --online-ivector-period=10 \\
          final.mdl graph/HCLG.fst ark:feats.ark ark:lat.ark
    """
    with _decoder(model, network, options) as decoder:
        decoder.run(graph, features, Outputs(words, alignments, lattices))


@command
def nnet3_latgen_faster_lookahead(
    model: str,
    hcl: str,
    grammar: str,
    disambig: str,
    features: str,
    lattices: str,
    words: str = "",
    alignments: str = "",
    *,
    network: ComputeOptions,
    options: LatgenOptions,
) -> None:
    """Decode as nnet3-latgen-faster does, composing HCL with G during the search.

    The graph's three files are those of mkgraph_lookahead.sh, as in Vosk's small models.

        nnet3-latgen-faster-lookahead --frame-subsampling-factor=3 --acoustic-scale=1 \\
          final.mdl HCLr.fst Gr.fst disambig_tid.int ark:feats.ark ark:lat.ark
    """
    with _decoder(model, network, options) as decoder:
        graph = read_composed_graph(hcl, grammar, disambig, decoder.transitions, model_name=model)
        decoder.run(graph, features, Outputs(words, alignments, lattices))


@command
def nnet3_latgen_faster_parallel(argv: list[str]) -> int:
    """Another name for nnet3-latgen-faster, which takes --num-threads itself."""
    return run_command("nnet3-latgen-faster-parallel", nnet3_latgen_faster, argv)


@contextmanager
def _decoder(model: str, network: ComputeOptions, options: LatgenOptions) -> Iterator[TableDecoder]:
    transitions, read = read_model(model)
    with TableScorer(read, network) as scorer:
        del read  # the scorer has its own copy of the weights
        yield TableDecoder(
            transitions,
            model,
            lambda key, features: MatrixDecodable(scorer(key, features)),
            options,
            frame_shift=Notes.frame_shift * network.frame_subsampling_factor,
        )
