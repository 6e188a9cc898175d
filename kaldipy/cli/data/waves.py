"""Copy, cut and measure audio."""

from kaldipy.arrays import Seconds
from kaldipy.cli._batch import Batch, convert_table
from kaldipy.cli._framework import command
from kaldipy.cli._recordings import Recording, table_recordings
from kaldipy.errors import MismatchError
from kaldipy.io.audio import WAVE, Audio, collect, convert, read_audio, write_wav
from kaldipy.io.codecs import FLOAT
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.tables import TableLookup
from kaldipy.io.text import Line, read_lines
from kaldipy.options import option, require


@command
def wav_copy(
    source: str,
    target: str = "-",
    *,
    channel: int = option(-1, "Keep only this channel, from 0; -1 keeps all."),
    sample_frequency: int = option(0, "Resample to this rate in Hz; 0 keeps the rate."),
) -> None:
    """Convert a recording of any format, or a table of them, to 16-bit WAV.

    In a wav.scp it does the work of sph2pipe, flac and sox:

        sw02001-A wav-copy --channel=0 sw02001.sph - |
    """
    require(is_specifier(source) == is_specifier(target), "give two tables, or two files")

    def adapt(key: str, audio: Audio) -> Audio:
        if not len(audio.samples):
            raise MismatchError("the recording has no samples")
        chosen = audio if channel == -1 else audio.channel(channel)
        rate = sample_frequency or None
        return collect(convert(chosen.as_source(key), sample_rate=rate, mono=False, quiet=True))

    if is_specifier(source):
        convert_table(source, WAVE, adapt, target, WAVE)
    else:
        write_wav(target, adapt(source, read_audio(source, mono=False)))


@command
def wav_to_duration(
    audio: str,
    durations: str = "ark,t:-",
    *,
    read_entire_file: bool = option(
        False, "Count the samples. Slower, but right if a header lies."
    ),
) -> None:
    """Write the length in seconds of each recording in a table.

    wav-to-duration scp:wav.scp ark,t:utt2dur
    """

    def measure(key: str, recording: Recording) -> Seconds:
        with recording() as source:
            return source.duration(trust_header=not read_entire_file)

    batch = Batch()
    batch.write(batch.map(measure, table_recordings(audio)), durations, FLOAT)


@command
def extract_segments(
    audio: str,
    segments: str,
    output: str,
    *,
    min_segment_length: float = option(0.1, "Skip segments shorter than this many seconds."),
    max_overshoot: float = option(0.5, "Clip segments that end up to this many seconds too late."),
) -> None:
    """Cut recordings by lines of: key, recording, start, end and perhaps channel.

    Times are in seconds, and an end of -1 is the end of the recording.

        extract-segments scp:wav.scp segments ark:- | compute-mfcc-feats ark:- ark:feats.ark
    """

    def cut(key: str, line: Line) -> Audio:
        segment = _cut(recordings, line, max_overshoot)
        if segment.duration < min_segment_length or not len(segment.samples):
            raise MismatchError(f"{segment.duration:g} s is less than --min-segment-length")
        return segment

    batch = Batch()
    with TableLookup(audio, WAVE) as recordings:
        lines = ((line.fields[0], line) for line in read_lines(segments))
        batch.write(batch.map(cut, lines), output, WAVE)


def _cut(recordings: TableLookup[Audio], line: Line, max_overshoot: Seconds) -> Audio:
    if len(line.fields) not in (4, 5):
        raise line.error("expected a key, a recording, a start, an end and perhaps a channel")
    _, name, start, end, *channel = line.fields
    segment = recordings[name].segment(
        line.real(start), line.real(end), max_overshoot=max_overshoot
    )
    if not channel and segment.num_channels > 1:
        raise line.error(
            f"{name} has {segment.num_channels} channels; add one, from 0, to the line"
        )
    return segment.channel(line.integer(channel[0])) if channel else segment
