"""The training stages for full covariances and subspace mixtures."""

from dataclasses import replace
from pathlib import Path

from kaldipy.cli._framework import command
from kaldipy.cli.training._stage import Runtime, run_stage
from kaldipy.train.full import FullStage, UbmStage
from kaldipy.train.sgmm import SgmmStage


@command
def train_full(
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: FullStage,
    runtime: Runtime,
) -> None:
    """Give a diagonal system full covariances.

    Its Gaussians are first merged down to NUM_GAUSSIANS. The result keeps SOURCE's tree, features
    and graphs.

        train-full 4000 data/train data/lang exp/tri3 exp/full
    """
    run_stage(replace(stage, num_gaussians=num_gaussians), data, lang, source, exp, runtime)


@command
def train_ubm(
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: UbmStage,
    runtime: Runtime,
) -> None:
    """Train the universal background model for an SGMM, and write EXP/final.ubm.

    It is for SOURCE's features: after fMLLR, if that is a speaker-adapted system.

        train-ubm 400 data/train data/lang exp/tri3 exp/ubm
    """
    run_stage(replace(stage, num_gaussians=num_gaussians), data, lang, source, exp, runtime)


@command
def train_sgmm(
    num_substates: int,
    data: str,
    lang: str,
    source: str,
    ubm: str,
    exp: str,
    *,
    stage: SgmmStage,
    runtime: Runtime,
) -> None:
    """Train a subspace Gaussian mixture model, with speaker vectors.

    UBM is train-ubm's folder or file, from the same SOURCE. The result keeps SOURCE's tree,
    features and graphs.

        train-sgmm 8000 data/train data/lang exp/tri3 exp/ubm exp/sgmm
    """
    path = Path(ubm, "final.ubm") if Path(ubm).is_dir() else Path(ubm)
    sized = replace(stage, num_substates=num_substates, ubm=str(path.resolve()))
    run_stage(sized, data, lang, source, exp, runtime)
