"""Align utterances to training graphs with an nnet3 model."""

from dataclasses import dataclass

from kaldipy.cli._aligning import AlignmentRun
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli.nnet3._scoring import ComputeOptions, TableScorer
from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder.align import AlignOptions
from kaldipy.fst.files import FST
from kaldipy.nnet.nnet3 import read_model
from kaldipy.options import option


@dataclass(frozen=True)
class _AlignOptions(AlignOptions):
    acoustic_scale: float = option(0.1, "Weight of the network's scores; 1.0 for chain models.")


@command
def nnet3_align_compiled(
    model: str,
    graphs: str,
    features: str,
    alignments_out: str,
    scores_out: str = "",
    *,
    options: _AlignOptions,
    network_options: ComputeOptions,
    write_per_frame_acoustic_loglikes: str = option("", "Table for each frame's log-likelihood."),
    use_gpu: str | None = no_effect("networks run on the CPU"),
) -> None:
    """Align features to their training graphs with an nnet3 model.

        nnet3-align-compiled --acoustic-scale=1.0 --frame-subsampling-factor=3 \\
            --online-ivectors=ark:ivectors.ark --online-ivector-period=10 \\
            final.mdl ark:graphs.fsts ark:feats.ark ark:ali.ark

    An alignment has one transition-id for each frame of the network's output.
    """
    transitions, network = read_model(model)
    with TableScorer(network, network_options) as scorer:
        run = AlignmentRun(
            transitions, options, lambda key, rows: MatrixDecodable(scorer(key, rows)), 1
        )
        outputs = alignments_out, scores_out, write_per_frame_acoustic_loglikes
        run.align(run.batch.read(graphs, FST), lambda graph: graph, features, *outputs)
