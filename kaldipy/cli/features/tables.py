"""Copy, select, measure and expand tables of features."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from itertools import islice

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch, convert_table
from kaldipy.cli._framework import command, was_given
from kaldipy.cli._lookups import open_matrices
from kaldipy.errors import FormatError, MismatchError
from kaldipy.feat import context
from kaldipy.io.codecs import INT, MATRIX, Codec, compressed_matrix
from kaldipy.io.htk import HtkFeatures
from kaldipy.io.serial import Reader, write_object
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.streams import write_text
from kaldipy.io.tables import TableLookup, TableWriter, read_entry, read_table
from kaldipy.io.text import read_lines
from kaldipy.options import option, require

_log = logging.getLogger(__name__)
_SPHINX_DIM = 13


@command
def add_deltas(features: str, output: str, *, options: context.DeltaOptions) -> None:
    """Append deltas (time derivatives) to each frame.

    add-deltas scp:feats.scp ark:-
    """
    _convert(features, lambda key, frames: context.add_deltas(frames, options), output)


@command
def splice_feats(features: str, output: str, *, options: context.SpliceOptions) -> None:
    """Splice each frame with its neighbours, usually ahead of LDA.

    splice-feats --left-context=3 --right-context=3 scp:feats.scp ark:-
    """
    _convert(features, lambda key, frames: context.splice_frames(frames, options), output)


@command
def transform_feats(
    transform: str,
    features: str,
    output: str,
    *,
    utt2spk: str = option("", "Rspecifier of speakers, if the transforms are keyed by them."),
) -> None:
    """Multiply features by a matrix, or by a table of them. One column more is an offset.

    transform-feats --utt2spk=ark:utt2spk ark:trans.1 ark:- ark:-
    """
    log_determinants, num_frames = 0.0, 0

    def transformed(key: str, frames: Floats) -> Floats:
        nonlocal log_determinants, num_frames
        matrix = matrix_for(key)
        result = context.transform_features(frames, matrix)
        if len(frames) and len(matrix) == frames.shape[1]:
            log_determinants += len(frames) * float(np.linalg.slogdet(matrix[:, : len(matrix)])[1])
            num_frames += len(frames)
        return result

    with open_matrices(transform, utt2spk) as matrix_for:
        _convert(features, transformed, output)
    if num_frames:  # Kaldi's train_sat.sh adds this to the likelihood
        average = log_determinants / num_frames
        _log.info("Overall average logdet is %g over %d frames.", average, num_frames)


@command
def copy_feats(
    source: str,
    target: str,
    *,
    compress: bool = option(False, "Store about a byte a value, at some loss of precision."),
    compression_method: int = option(1, "Kaldi's method, 1 to 7; 1 suits speech features."),
    htk_in: bool = option(False, "Read HTK parameter files."),
    sphinx_in: bool = option(False, "Read CMU Sphinx files of 13 cepstra a frame."),
    write_num_frames: str = option("", "Wspecifier for each utterance's number of frames."),
    binary: bool = option(True, "Write a single file in binary; a table takes ark,t: for text."),
) -> None:
    """Copy a table of features, or one matrix, and change its format.

    copy-feats --compress ark:- ark,scp:feats.ark,feats.scp
    """
    require(1 <= compression_method <= 7, "--compression-method must be 1 to 7")
    require(not (htk_in and sphinx_in), "give --htk-in or --sphinx-in, not both")
    reading = _HTK_MATRIX if htk_in else _SPHINX_MATRIX if sphinx_in else MATRIX
    writing = compressed_matrix(compression_method) if compress else MATRIX
    if not is_specifier(source):
        require(not write_num_frames, "--write-num-frames is for tables, not for a single file")
        matrix = read_entry(source, reading)
        write_object(target, lambda writer: writing.write(writer, matrix), binary=binary)
        return
    with TableWriter(write_num_frames, INT) as lengths:

        def count(key: str, frames: Floats) -> Floats:
            lengths.write(key, len(frames))
            return frames

        convert_table(source, reading, count, target, writing)


@command
def paste_feats(
    *inputs_and_output: str,
    length_tolerance: int = option(0, "Frames by which lengths may differ. The shortest counts."),
    binary: bool = option(True, "Write a single file in binary; a table takes ark,t: for text."),
) -> None:
    """Join the frames of two or more tables, or of single matrices, side by side.

    paste-feats --length-tolerance=2 ark:mfcc.ark ark:pitch.ark ark:-
    """
    require(len(inputs_and_output) > 2, "give two or more inputs and an output; see --help")
    first, *others, output = inputs_and_output

    def paste(parts: list[Floats]) -> Floats:
        lengths = [len(part) for part in parts]
        require(min(lengths) > 0, "there are no frames")
        if max(lengths) - min(lengths) > length_tolerance:
            listed = " and ".join(map(str, lengths))
            raise MismatchError(f"the inputs have {listed} frames; see --length-tolerance")
        return np.hstack([part[: min(lengths)] for part in parts])

    if not is_specifier(first):
        matrix = paste([read_entry(name, MATRIX) for name in (first, *others)])
        write_object(output, lambda writer: writer.matrix(matrix), binary=binary)
        return
    with ExitStack() as stack:
        tables = [stack.enter_context(TableLookup(name, MATRIX)) for name in others]
        _convert(first, lambda key, own: paste([own, *(table[key] for table in tables)]), output)


@command
def subset_feats(
    features: str,
    output: str,
    *,
    n: int = option(10, "Copy this many entries from the start."),
    include: str = option("", "Copy the keys that begin this file's lines."),
    exclude: str = option("", "Copy all but the keys that begin this file's lines."),
) -> None:
    """Copy some entries of a table of features.

    subset-feats --n=10 scp:feats.scp ark:-
    """
    require(
        was_given("n") + bool(include) + bool(exclude) <= 1,
        "give only one of --n, --include and --exclude",
    )
    require(n > 0, "--n must be positive")
    listing = include or exclude
    listed = {line.fields[0] for line in read_lines(listing)} if listing else set()
    batch = Batch()
    with closing(read_table(features, MATRIX, on_error=batch.fail)) as entries:
        wanted = (entry for entry in entries if (entry[0] in listed) == bool(include))
        batch.write(batch.count(islice(wanted, None if listing else n)), output, MATRIX)


@command
def feat_to_dim(features: str, output: str = "-") -> None:
    """Write the dimension of the first entry to a file, or that of every entry to a table.

    feat-to-dim scp:feats.scp -
    """
    if is_specifier(output):
        convert_table(features, MATRIX, lambda key, frames: frames.shape[1], output, INT)
        return
    with closing(read_table(features, MATRIX)) as entries:
        first = next(entries, None)
    if first is None:
        raise FormatError(
            f"{features} has no entries; check the command or file that it comes from"
        )
    write_text(output, f"{first[1].shape[1]}\n")


@command
def feat_to_len(features: str, output: str = "") -> None:
    """Write each entry's number of frames to a table, or print their total.

    feat-to-len scp:feats.scp ark,t:utt2num_frames
    """
    if output:
        convert_table(features, MATRIX, lambda key, frames: len(frames), output, INT)
    else:
        write_text("-", f"{sum(len(frames) for _, frames in read_table(features, MATRIX))}\n")


def _convert(features: str, function: Callable[[str, Floats], Floats], output: str) -> None:
    def checked(key: str, frames: Floats) -> Floats:
        require(len(frames) > 0, "there are no frames")
        return function(key, frames)

    convert_table(features, MATRIX, checked, output, MATRIX)


def _read_sphinx(reader: Reader) -> Floats:
    """A count of values and then the values, in whichever byte order makes the count smaller."""
    header = reader.raw(4)
    count, order = min((int(np.frombuffer(header, f"{order}u4")[0]), order) for order in "<>")
    if count % _SPHINX_DIM:
        raise reader.error(
            f"{count} values make no frames of {_SPHINX_DIM}; is this a Sphinx file?"
        )
    return reader.array(f"{order}f4", count).reshape(-1, _SPHINX_DIM).astype(np.float32)


_HTK_MATRIX = Codec(
    "HTK features", lambda reader: HtkFeatures.read(reader).frames, MATRIX.write, marked=False
)
_SPHINX_MATRIX = Codec("Sphinx features", _read_sphinx, MATRIX.write, marked=False)
