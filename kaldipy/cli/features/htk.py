"""The HTK and Julius front end, its noise spectra, and HTK parameter files."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch
from kaldipy.cli._extraction import Extraction, ExtractionOptions
from kaldipy.cli._framework import command
from kaldipy.cli._given import given_fields, refuse_idle_htk_flags
from kaldipy.errors import UsageError
from kaldipy.feat.cleaning import measure_noise, write_noise
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.feat.streaming import run_stream
from kaldipy.io.audio import read_audio
from kaldipy.io.codecs import MATRIX
from kaldipy.io.htk import HtkFeatures, ParameterKind, write_htk
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@command
def compute_htk_feats(
    *audio_and_output: str,
    options: HtkOptions,
    model: str = option("", "An hmmdefs or binary HMM, whose header sets the kind and size."),
    htk_config: str = option("", "An HTK configuration file; other flags override it."),
    vector_size: int = option(0, "The model's dimension, from which --num-ceps follows."),
    streaming: bool = option(False, "Treat the recordings as one live input, with MAP-CMN."),
    job: ExtractionOptions,
) -> None:
    """Compute the features of HTK and Julius models, with their deltas and normalisation.

    The arguments are those of compute-mfcc-feats, and the defaults are Julius's.

        compute-htk-feats --target-kind=MFCC_0_D_N_Z a.wav b.wav ark:feats.ark
    """
    require(not (model and vector_size), "--model tells the size; drop --vector-size")
    given = given_fields(options)
    if model:
        from kaldipy.model.htk.options import HtkFiles
        from kaldipy.model.loaders.htk import HtkModel  # slow to import

        options = HtkModel.open(model, HtkFiles(htk_config=htk_config), **given).front_end
    elif htk_config:
        options = replace(HtkOptions.read(htk_config), **given)
    if vector_size:
        options = options.for_model(options.kind, vector_size)
    require(not streaming or job.num_threads == 1, "--streaming needs --num-threads=1")
    refuse_idle_htk_flags(options, streaming=streaming)
    front_end = HtkFrontEnd(options)

    def compute(key: str, blocks: Iterator[Floats]) -> Floats:
        if streaming:
            return run_stream(front_end.stream(), blocks)
        return front_end.compute(np.concatenate([np.empty(0, np.float32), *blocks]))

    Extraction(front_end, compute, front_end.kind, job).run(audio_and_output)


@command
def mkss(
    audio: str,
    spectrum: str,
    *,
    length: int = option(3000, "Milliseconds to use from the start of the audio."),
    sample_frequency: float = option(16000.0, "The model's sample rate, in Hz."),
    frame_size: int = option(400, "Samples in a frame."),
    frame_step: int = option(160, "Samples from one frame to the next."),
    preemphasis: float = option(0.97, "The model's pre-emphasis."),
    zero_mean: bool = option(False, "Remove the DC offset of the whole input."),
    zero_mean_frame: bool = option(False, "Remove the DC offset of each frame."),
) -> None:
    """Measure a recording of background noise, for --ss-load and Julius's -ssload.

    arecord -f S16_LE -r 16000 -d 3 | mkss - noise.ss
    """
    require(length > 0, "--length must be positive")
    options = HtkOptions(
        sample_frequency=sample_frequency,
        frame_size=frame_size,
        frame_step=frame_step,
        preemphasis=preemphasis,
        zero_mean=zero_mean,
        zero_mean_frame=zero_mean_frame,
    )
    front_end = HtkFrontEnd(options)
    samples = front_end.clean(read_audio(audio, sample_rate=sample_frequency).samples)
    noise = samples[: int(length * sample_frequency / 1000)]
    write_noise(spectrum, measure_noise(noise, front_end.framing))


@command
def copy_feats_to_htk(
    features: str,
    *,
    output_dir: str = option(".", "The folder to write into."),
    output_ext: str = option("fea", "The files' extension."),
    sample_period: int = option(100000, "The time between frames, in units of 100 ns."),
    sample_kind: str = option("9", "The parameter kind: a name such as MFCC_0, or its code."),
) -> None:
    """Write each entry of a table as an HTK parameter file, named after its key.

    copy-feats-to-htk --output-dir=htk --output-ext=mfc scp:feats.scp
    """
    is_code = sample_kind.isdecimal()
    kind = (
        ParameterKind.from_code(int(sample_kind)) if is_code else ParameterKind.parse(sample_kind)
    )
    Path(output_dir).mkdir(parents=True, exist_ok=True)

    def save(key: str, frames: Floats) -> None:
        if "/" in key:
            raise UsageError("a key with '/' cannot name a file in --output-dir")
        write_htk(Path(output_dir, f"{key}.{output_ext}"), HtkFeatures(frames, kind, sample_period))

    batch = Batch()
    count = sum(1 for _ in batch.map(save, batch.read(features, MATRIX)))
    batch.finish()
    _log.info("Wrote %d files in %s", count, output_dir)
