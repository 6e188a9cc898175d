"""Arguments, checks and outputs of the feature extraction commands."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from kaldipy.arrays import Floats, Seconds
from kaldipy.cli._batch import Batch
from kaldipy.cli._recordings import Recording, recordings, stdin_is_archive
from kaldipy.errors import MismatchError
from kaldipy.feat.frontend import FrontEnd
from kaldipy.io.audio import convert
from kaldipy.io.codecs import FLOAT, MATRIX
from kaldipy.io.htk import HTK, HtkFeatures, ParameterKind
from kaldipy.io.pcm import AudioSource
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.tables import TableWriter
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExtractionOptions:
    channel: int = option(
        -1, "The channel, from 0. -1 mixes plain files down, and takes a table's first."
    )
    min_duration: Seconds = option(0.0, "Skip recordings shorter than this many seconds.")
    subtract_mean: bool = option(False, "Centre each utterance's features; apply-cmvn does better.")
    output_format: Literal["kaldi", "htk"] = option(
        "kaldi", "Write matrices or HTK parameter files."
    )
    write_utt2dur: str = option("", "Wspecifier for each recording's length in seconds.")
    num_threads: int = option(1, "Recordings to work on at once; 0 is one for each core.")


@dataclass(frozen=True)
class Extraction:
    """One run of a command. `compute` turns a key and blocks of mono samples into features."""

    front_end: FrontEnd
    compute: Callable[[str, Iterator[Floats]], Floats]
    kind: ParameterKind
    options: ExtractionOptions
    allow_downsample: bool = True
    allow_upsample: bool = True

    def run(self, arguments: Sequence[str]) -> None:
        """Take ``[TABLE | FILE...] [OUTPUT]``; both default to the standard streams."""
        inputs, output = split_arguments(arguments)
        batch, extract = Batch(), partial(self._extract, is_table=is_specifier(inputs[0]))
        results = batch.map(extract, recordings(inputs, batch), self.options.num_threads)
        as_htk = self.options.output_format == "htk"
        period = round(1e7 * self.front_end.frame_shift)
        with (
            TableWriter(None if as_htk else output, MATRIX) as matrices,
            TableWriter(output if as_htk else None, HTK) as htk_files,
            TableWriter(self.options.write_utt2dur, FLOAT) as durations,
        ):
            for key, (features, duration) in results:
                matrices.write(key, features)
                htk_files.write(key, HtkFeatures(features, self.kind, period))
                durations.write(key, duration)
            batch.finish()

    def _extract(self, key: str, recording: Recording, is_table: bool) -> tuple[Floats, Seconds]:
        num_samples = 0

        def counted(source: AudioSource) -> Iterator[Floats]:
            nonlocal num_samples
            for block in source.blocks:
                num_samples += len(block)
                yield block[:, 0]

        with recording() as source:
            features = self.compute(key, counted(self._convert(source, is_table)))
        duration = num_samples / self.front_end.sample_rate
        if not len(features):
            raise MismatchError(f"{duration:g} s of audio is too short, or too silent, for a frame")
        if duration < self.options.min_duration:
            raise MismatchError(f"{duration:g} s of audio is less than --min-duration")
        if self.options.subtract_mean:
            features -= features.mean(axis=0, dtype=float)
        return features, duration

    def _convert(self, source: AudioSource, is_table: bool) -> AudioSource:
        """Plain files are made to fit; tables follow Kaldi's stricter rules."""
        rate = round(self.front_end.sample_rate)
        channel = None if self.options.channel == -1 else self.options.channel
        if is_table and channel is None and source.num_channels > 1:
            _log.warning(
                "%s has %d channels; using the first (see --channel)",
                source.name,
                source.num_channels,
            )
            channel = 0
        if is_table and source.sample_rate != rate:
            down = source.sample_rate > rate
            if not (self.allow_downsample if down else self.allow_upsample):
                raise MismatchError(
                    f"the audio is at {source.sample_rate} Hz, but --sample-frequency is {rate}; "
                    f"change that, or give --allow-{'down' if down else 'up'}sample"
                )
        return convert(source, sample_rate=rate, channel=channel, quiet=is_table)


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], str]:
    """Tell the inputs from the output, and fill in the standard streams."""
    inputs = list(arguments)
    output = "ark,t:-" if sys.stdout.isatty() else "ark:-"
    if len(inputs) > 1 and is_specifier(inputs[-1]):
        output = inputs.pop()
    require(
        len(inputs) == 1 or not any(map(is_specifier, inputs)),
        "give one table, or any number of audio files, and then an output such as ark:feats.ark",
    )
    return inputs or ["ark:-" if stdin_is_archive() else "-"], output
