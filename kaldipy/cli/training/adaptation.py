"""The training stages for VTLN, the exponential transform and HLDA."""

from dataclasses import replace

from kaldipy.cli._framework import command
from kaldipy.cli.training._stage import Runtime, run_stage
from kaldipy.train.continuing import HldaStage
from kaldipy.train.warping import EtStage, LvtlnStage, VtlnStage


@command
def train_lvtln(
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: LvtlnStage,
    runtime: Runtime,
) -> None:
    """Train a system again with linear VTLN for each speaker.

    DATA needs its audio too. The result keeps SOURCE's tree, features and graphs.

        train-lvtln 10000 data/train data/lang exp/tri1 exp/tri1_lvtln
    """
    run_stage(replace(stage, num_gaussians=num_gaussians), data, lang, source, exp, runtime)


@command
def train_vtln(
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: VtlnStage,
    runtime: Runtime,
) -> None:
    """Train a system again on features that were warped by DATA/spk2warp.

    The result keeps SOURCE's tree and graphs. Decode plain features with it as it is, through
    linear warps, and warped features with --adaptation=none.

        train-vtln 10000 data/train_warped data/lang exp/tri1 exp/tri1_vtln
    """
    run_stage(replace(stage, num_gaussians=num_gaussians), data, lang, source, exp, runtime)


@command
def train_et(
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: EtStage,
    runtime: Runtime,
) -> None:
    """Train a system again with the exponential transform, a warp that is learned from the data.

    It needs no audio. The result keeps SOURCE's tree, features and graphs.

        train-et 10000 data/train data/lang exp/tri1 exp/tri1_et
    """
    run_stage(replace(stage, num_gaussians=num_gaussians), data, lang, source, exp, runtime)


@command
def train_hlda(
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: HldaStage,
    runtime: Runtime,
) -> None:
    """Train an LDA system again, with its projection estimated by HLDA.

    The result keeps SOURCE's tree and graphs.

        train-hlda 15000 data/train data/lang exp/tri2 exp/tri2_hlda
    """
    run_stage(replace(stage, num_gaussians=num_gaussians), data, lang, source, exp, runtime)
