"""Cepstral mean and variance normalisation."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.cli._batch import Batch, convert_table, optional_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._lookups import open_matrices
from kaldipy.cli._speakers import convert_by_speaker
from kaldipy.errors import MismatchError
from kaldipy.feat import cmvn
from kaldipy.feat.online_cmvn import OnlineCmvn, OnlineCmvnOptions, read_global_stats
from kaldipy.feat.streaming import run_stream
from kaldipy.io.codecs import DOUBLE_MATRIX, MATRIX, TOKENS, VECTOR
from kaldipy.io.serial import write_object
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.tables import TableLookup, TableWriter, read_table
from kaldipy.io.text import read_lines
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@command
def compute_cmvn_stats(
    features: str,
    stats: str,
    *,
    spk2utt: str = option("", "Rspecifier of each speaker's utterances, to sum by speaker."),
    weights: str = option("", "Rspecifier of a weight for each frame."),
    binary: bool = option(True, "Write a single file in binary."),
) -> None:
    """Compute CMVN statistics: by utterance or speaker into a table, or overall into a file.

    compute-cmvn-stats --spk2utt=ark:spk2utt scp:feats.scp ark,scp:cmvn.ark,cmvn.scp
    """
    require(is_specifier(stats) or not spk2utt, f"--spk2utt gives a table; write ark:{stats}")
    batch = Batch()
    with ExitStack() as stack:
        weights_of = stack.enter_context(optional_table(weights, VECTOR))

        def gather(key: str, frames: Floats) -> Doubles:
            require(len(frames) > 0, "there are no frames")
            return cmvn.cmvn_stats(frames, weights_of(key))

        if spk2utt:
            table = stack.enter_context(TableLookup(features, MATRIX))
            results = _by_speaker(spk2utt, lambda key, _: gather(key, table[key]), batch)
        else:
            results = batch.map(gather, batch.read(features, MATRIX))
        if is_specifier(stats):
            writer = stack.enter_context(TableWriter(stats, DOUBLE_MATRIX))
            for key, value in results:
                writer.write(key, value)
        elif (total := _add_up(results)) is not None:
            write_object(stats, lambda writer: writer.matrix(total), binary=binary)
        batch.finish()


@command
def compute_cmvn_stats_two_channel(
    reco2file_and_channel: str,
    features: str,
    stats: str,
    *,
    quieter_channel_weight: float = option(0.01, "What a frame counts for on the quieter side."),
) -> None:
    """Accumulate statistics for each side of a call, from the frames at which it is the louder.

    The first file has lines such as "sw02001-A sw02001 A". The first column of the features must
    be energy or C0.
    """
    call_of, sides = {}, defaultdict(list)
    for line in read_lines(reco2file_and_channel):
        if len(line.fields) != 3:
            raise line.error("expected a recording, its call and its side")
        key, call, _ = line.fields
        call_of[key] = call
        sides[call].append(key)
    batch = Batch()
    with TableLookup(features, MATRIX) as table:

        def gather(key: str, call: str) -> Doubles:
            own, pair = table[key], {side: table[side] for side in sides[call] if side in table}
            if [frames.shape for frames in pair.values()] != [own.shape] * 2:
                _log.warning("%s has no other side of the same length: all its frames count", key)
                return cmvn.cmvn_stats(own)
            first, second = pair.values()
            louder = (first[:, 0] > second[:, 0]) == (key == sides[call][0])
            return cmvn.cmvn_stats(own, np.where(louder, 1.0, quieter_channel_weight))

        batch.write(batch.map(gather, call_of.items()), stats, DOUBLE_MATRIX)


@command
def modify_cmvn_stats(
    *dims_stats_and_output: str,
    convert_to_mean_and_var: bool = option(False, "Write two rows, of means and of variances."),
) -> None:
    """Give some dimensions of CMVN statistics mean 0 and variance 1, so that they stay unchanged.

    modify-cmvn-stats 13:14:15 ark:cmvn.ark ark:-
    """
    require(len(dims_stats_and_output) in (2, 3), "give [DIMENSIONS] STATS OUTPUT; see --help")
    dims, stats, output = ("", *dims_stats_and_output)[-3:]
    options = cmvn.CmvnOptions(skip_dims=dims)

    def modify(key: str, old: Doubles) -> Doubles:
        new = cmvn.neutralised(old, options)
        return np.array(cmvn.moments(new)) if convert_to_mean_and_var else new

    convert_table(stats, DOUBLE_MATRIX, modify, output, DOUBLE_MATRIX)


@command
def apply_cmvn(
    stats: str,
    features: str,
    output: str,
    *,
    options: cmvn.CmvnOptions,
    utt2spk: str = option("", "Rspecifier of speakers, if the statistics are keyed by them."),
    reverse: bool = option(False, "Undo a normalisation."),
) -> None:
    """Apply cepstral mean and variance normalisation, from a table of statistics or one file.

    apply-cmvn --utt2spk=ark:utt2spk scp:cmvn.scp scp:feats.scp ark:-
    """
    if not options.norm_means:
        convert_table(features, MATRIX, lambda key, frames: frames, output, MATRIX)
        return
    with open_matrices(stats, utt2spk) as stats_for:

        def normalise(key: str, frames: Floats) -> Floats:
            return cmvn.apply_cmvn(frames, stats_for(key), options, reverse=reverse)

        convert_table(features, MATRIX, normalise, output, MATRIX)


@command
def apply_cmvn_online(
    global_stats: str,
    features: str,
    output: str,
    *,
    options: OnlineCmvnOptions,
    spk2utt: str = option("", "Rspecifier of each speaker's utterances, to carry statistics on."),
) -> None:
    """Apply CMVN as online decoding does: by the frames so far, backed by global statistics.

    apply-cmvn-online --spk2utt=ark:spk2utt global_cmvn.stats scp:feats.scp ark:-
    """
    stats = read_global_stats(global_stats)

    def normalise(key: str, frames: Floats, speaker: Doubles | None) -> tuple[Floats, Doubles]:
        stream = OnlineCmvn(stats, options, speaker)
        return run_stream(stream, [frames]), stream.speaker_stats

    if spk2utt:
        convert_by_speaker(spk2utt, features, normalise, output)
    else:
        convert_table(
            features, MATRIX, lambda key, frames: normalise(key, frames, None)[0], output, MATRIX
        )


@command
def apply_cmvn_sliding(
    features: str,
    output: str,
    *,
    options: cmvn.SlidingCmvnOptions,
    max_warnings: int | None = no_effect("variances are floored without a warning"),
) -> None:
    """Apply sliding-window CMVN, as suits long recordings.

    apply-cmvn-sliding --center --cmn-window=300 scp:feats.scp ark:-
    """
    convert_table(
        features, MATRIX, lambda _, frames: cmvn.apply_sliding_cmvn(frames, options), output, MATRIX
    )


def _by_speaker(
    spk2utt: str, gather: Callable[[str, None], Doubles], batch: Batch
) -> Iterator[tuple[str, Doubles]]:
    for speaker, keys in read_table(spk2utt, TOKENS):
        if (total := _add_up(batch.map(gather, dict.fromkeys(keys).items()))) is None:
            _log.warning("%s: the speaker has no features, and gets no statistics", speaker)
        else:
            yield speaker, total


def _add_up(entries: Iterable[tuple[str, Doubles]]) -> Doubles | None:
    total = None
    for key, stats in entries:
        if total is not None and stats.shape != total.shape:
            raise MismatchError(
                f"{key} has {stats.shape[1] - 1} dimensions, but the utterances before it have "
                f"{total.shape[1] - 1}; compute all the features alike"
            )
        total = stats if total is None else total + stats
    return total
