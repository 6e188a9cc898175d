"""Shared code of the commands that accumulate, sum and estimate from statistics."""

import logging
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.cli._batch import Batch
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import MATRIX, POSTERIOR, TOKENS, Codec, Posterior
from kaldipy.io.serial import Reader, read_object
from kaldipy.io.tables import TableLookup, read_table
from kaldipy.options import option, require
from kaldipy.parallel.shards import sum_pairwise

T = TypeVar("T")

BINARY = option(True, "Write in binary; text is larger and slower, but readable.")
SPK2UTT = option("", "Table of each speaker's utterances; without it, one transform for each.")

_log = logging.getLogger(__name__)
_CHUNK_FRAMES = 100_000


class Labelled(NamedTuple):
    """Frames of one utterance or of several, with their posteriors."""

    features: Floats
    posteriors: PdfPosteriors
    transition_counts: Doubles
    second_stream: Floats | None


def labelled_chunks(
    transitions: TransitionModel,
    features: str,
    labels: str,
    codec: Codec[Any] = POSTERIOR,
    *,
    second_stream: str = "",
) -> Iterator[Labelled]:
    """Pair features with posteriors or alignments, and join utterances, which is faster."""
    batch = Batch()
    with ExitStack() as stack:
        table = stack.enter_context(TableLookup(labels, codec))
        others = stack.enter_context(TableLookup(second_stream, MATRIX)) if second_stream else None

        def label(key: str, frames: Floats) -> Labelled:
            posterior = table[key] if codec is POSTERIOR else Posterior.from_alignment(table[key])
            posteriors = PdfPosteriors.from_posterior(posterior, transitions)
            other = None if others is None else others[key]
            for stream in (frames,) if other is None else (frames, other):
                posteriors.check(stream, transitions.num_pdfs)
                if not (stream.size and np.isfinite(stream).all()):
                    raise KaldipyError("the features are empty or not finite")
            counts = np.bincount(posterior.ids, posterior.weights, len(transitions.pdf))
            return Labelled(frames, posteriors, counts.astype(np.float64), other)

        yield from _joined(value for _, value in batch.map(label, batch.read(features, MATRIX)))
    batch.finish()


def _joined(utterances: Iterable[Labelled]) -> Iterator[Labelled]:
    held: list[Labelled] = []
    num_frames = 0
    for utterance in utterances:
        held.append(utterance)
        num_frames += len(utterance.features)
        if num_frames >= _CHUNK_FRAMES:
            yield _join(held)
            held, num_frames = [], 0
    if held:
        yield _join(held)


def _join(utterances: Sequence[Labelled]) -> Labelled:
    features, posteriors, counts, others = zip(*utterances)
    return Labelled(
        _stack(features),
        PdfPosteriors.concatenate(posteriors),
        sum(counts[1:], counts[0]),
        None if others[0] is None else _stack(others),
    )


def _stack(matrices: Sequence[Floats]) -> Floats:
    if len(dims := sorted({matrix.shape[1] for matrix in matrices})) > 1:
        raise MismatchError(f"the features mix dimensions {dims[0]} and {dims[1]}; make them again")
    return np.vstack(matrices)


def by_speaker(
    gather: Callable[[str, str, Floats], T],
    features: str,
    spk2utt: str,
    *,
    keep_empty: bool = False,
) -> Iterator[tuple[str, Iterator[T]]]:
    """Give each speaker a stream of ``gather(speaker, key, features)`` of their usable utterances.

    Use it up before taking the next speaker. One who has none is left out, unless `keep_empty`.
    """
    batch = Batch()
    if spk2utt:
        with TableLookup(features, MATRIX) as table:
            for speaker, keys in read_table(spk2utt, TOKENS):
                entries = ((key, speaker) for key in keys)
                results = batch.map(lambda key, own: gather(own, key, table[key]), entries)
                parts = (part for _, part in results)
                if (first := list(islice(parts, 1))) or keep_empty:
                    yield speaker, chain(first, parts)
    else:
        results = batch.map(lambda key, rows: gather(key, key, rows), batch.read(features, MATRIX))
        yield from ((key, iter([part])) for key, part in results)
    batch.finish()


def add_up(parts: Iterable[T]) -> T:
    """Add statistics, of which there is at least one."""
    return sum_pairwise(parts, operator.add)


def sum_files(names: Sequence[str], read: Callable[[Reader], T]) -> T:
    """Read and add files of statistics."""
    require(bool(names), "name at least one file of statistics")
    return add_up(read_object(name, read) for name in names)


def log_average(label: str, total: float, num_frames: float, ending: str = ".") -> None:
    """Log a figure per frame in the form that Kaldi's scripts pick out of logs."""
    _log.info("%s %g over %g frames%s", label, total / (num_frames or 1), num_frames, ending)
