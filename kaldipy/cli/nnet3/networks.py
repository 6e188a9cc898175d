"""Commands that describe and run nnet3 networks."""

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli.nnet3._scoring import ComputeOptions, TableScorer
from kaldipy.io.codecs import MATRIX
from kaldipy.nnet.nnet3.files import read_model, read_network
from kaldipy.options import option


@command
def nnet3_compute(
    network: str,
    features: str,
    output: str,
    *,
    options: ComputeOptions,
    use_priors: bool = option(False, "Subtract the log priors that a final.mdl has."),
    apply_exp: bool = option(False, "Write the exponentials of the outputs."),
    acoustic_scale: float = option(1.0, "Scale of the outputs."),
    use_gpu: str | None = no_effect("networks run on the CPU"),
    num_threads: int = option(1, "Threads to use; 0 for one per core."),
) -> None:
    """Write a network's output for each utterance: a row per output frame.

    nnet3-compute --frame-subsampling-factor=3 final.mdl scp:feats.scp ark:scores.ark
    """
    read = read_model(network)[1] if use_priors else read_network(network)
    with TableScorer(read, options, use_priors, acoustic_scale) as scorer:
        del read

        def compute(key: str, frames: Floats) -> Floats:
            scores = scorer(key, frames)
            with np.errstate(over="ignore"):
                return np.exp(scores, out=scores) if apply_exp else scores

        convert_table(features, MATRIX, compute, output, MATRIX, num_threads=num_threads)


@command
def nnet3_info(network: str) -> None:
    """Print a network's context, size, nodes and components."""
    print(*read_network(network).describe(), sep="\n")


@command
def nnet3_am_info(model: str) -> None:
    """Print an nnet3 acoustic model's dimensions and priors, and then what nnet3-info does."""
    network = read_model(model)[1]
    print(f"input-dim: {network.input_dim}")
    print(f"ivector-dim: {network.ivector_dim or -1}")
    print(f"num-pdfs: {network.output_dim}")
    print(f"prior-dimension: {0 if network.priors is None else len(network.priors)}")
    if network.priors is not None:
        print(f"prior-sum: {network.priors.sum():g}")
        print(f"prior-min: {network.priors.min():g}")
        print(f"prior-max: {network.priors.max():g}")
    print("# Nnet info follows.", *network.describe(), sep="\n")
