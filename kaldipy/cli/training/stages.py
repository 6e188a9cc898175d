"""Whole training stages, each in one process."""

from dataclasses import replace

from kaldipy.cli._framework import command, was_given
from kaldipy.cli.training._stage import Runtime, run_stage
from kaldipy.options import option
from kaldipy.parallel.executor import open_executor
from kaldipy.train import stages
from kaldipy.train.options import AlignmentOptions
from kaldipy.train.stages import DeltaStage, LdaMlltStage, MonoStage, SatStage
from kaldipy.transform.fmllr import FmllrOptions


@command
def train_mono(
    data: str,
    lang: str,
    exp: str,
    *,
    totgauss: int = option(1000, "Gaussians to grow to."),
    stage: MonoStage,
    runtime: Runtime,
) -> None:
    """Train monophones from a flat start.

    DATA has feats.scp, cmvn.scp, text and utt2spk. Short utterances suit this stage best.

        train-mono data/train_short data/lang exp/mono
    """
    run_stage(replace(stage, num_gaussians=totgauss), data, lang, None, exp, runtime)


@command
def train_deltas(
    num_leaves: int,
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: DeltaStage,
    runtime: Runtime,
) -> None:
    """Train context-dependent phones on delta features.

    SOURCE is an earlier stage's folder. If it has no alignments of DATA, it aligns it first.

        train-deltas 2000 10000 data/train data/lang exp/mono exp/tri1
    """
    sized = replace(stage, num_leaves=num_leaves, num_gaussians=num_gaussians)
    run_stage(sized, data, lang, source, exp, runtime)


@command
def train_lda_mllt(
    num_leaves: int,
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: LdaMlltStage,
    runtime: Runtime,
) -> None:
    """Train context-dependent phones on spliced frames, with LDA and MLLT.

    train-lda-mllt 2500 15000 data/train data/lang exp/tri1 exp/tri2
    """
    sized = replace(stage, num_leaves=num_leaves, num_gaussians=num_gaussians)
    run_stage(sized, data, lang, source, exp, runtime)


@command
def train_sat(
    num_leaves: int,
    num_gaussians: int,
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    stage: SatStage,
    runtime: Runtime,
) -> None:
    """Train a speaker-adapted system, with fMLLR on top of SOURCE's features.

    train-sat 2500 15000 data/train data/lang exp/tri2 exp/tri3
    """
    sized = replace(stage, num_leaves=num_leaves, num_gaussians=num_gaussians)
    run_stage(sized, data, lang, source, exp, runtime)


@command
def align_data(
    data: str,
    lang: str,
    source: str,
    exp: str,
    *,
    options: AlignmentOptions,
    fmllr: bool = option(False, "Adapt to each speaker even if SOURCE was not trained for it."),
    adaptation: FmllrOptions,
    runtime: Runtime,
) -> None:
    """Align a data folder with a trained system.

    A system with final.alimdl aligns twice, with each speaker's fMLLR transform in between. So
    does any other, given --fmllr or one of its options.

        align-data data/train data/lang exp/tri1 exp/tri1_ali
    """
    asked = fmllr or adaptation != FmllrOptions() or was_given("fmllr_update_type")
    with open_executor(runtime.num_threads, runtime.scheduler) as executor:
        stages.align_data(
            data,
            lang,
            source,
            exp,
            options,
            fmllr=adaptation if asked else None,
            executor=executor,
            resources=runtime.resources,
        )
