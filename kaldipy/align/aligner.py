"""Find when each word and phone of a transcript is said."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kaldipy.align.anchors import cut_into_pieces
from kaldipy.align.forced_aligner import ForcedAligner, Piece, PieceAlignment
from kaldipy.align.lexicon import TranscriptLexicon, pronounceable
from kaldipy.align.network_scores import score_long, stack_frames
from kaldipy.align.token_search import TokenSearch
from kaldipy.arrays import Floats, Seconds
from kaldipy.corpus.sound import Sound, name_of, open_sound
from kaldipy.corpus.transcripts import TRANSCRIPT_SUFFIXES, Passage, Recording, read_passages
from kaldipy.errors import FormatError, KaldipyError, MismatchError
from kaldipy.export.transcript import Segment, Transcript
from kaldipy.feat.streaming import run_stream
from kaldipy.io.audio import convert, open_audio
from kaldipy.io.pcm import AudioSource
from kaldipy.io.streams import Name
from kaldipy.lang.lexicon import Lexicon
from kaldipy.model.base import Model
from kaldipy.options import require
from kaldipy.parallel.executor import map_ordered

_LONG: Seconds = 60.0  # a passage beyond this, or beyond so many tokens, is cut into pieces
_MANY_TOKENS = 300
# How much speech is adapted to at once. In a long passage the speaker may change unannounced.
_SPEAKER_SPAN: Seconds = 240.0
_LONG_SPAN: Seconds = 45.0
_BATCH: Seconds = 3600.0  # read ahead, to gather each speaker's recordings
_WORDS_PER_SECOND = 3.0


@dataclass(frozen=True)
class AlignedTranscript(Transcript):
    """A transcript with times: a segment for each passage, and in it every word as it was typed.

    Where it does not match the audio, ``tiers["doubtful"]`` says how.

    Attributes:
        doubt: The share of the words that are in doubt, from 0 to 1. Speech with no words counts
            as three doubtful ones a second.
        misfit: How far, in log-likelihood a frame, the words score under the best sounds.
        unknown_words: For each word that the lexicon lacks, the phones that were guessed, if any.
    """

    doubt: float = 0.0
    misfit: float = 0.0
    unknown_words: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass
class _Job:
    """A recording on its way: with each of its passages as one whole piece."""

    name: str
    duration: Seconds
    passages: Sequence[Passage]
    wholes: list[Piece]


class Aligner:
    """A model and a lexicon, loaded once. Threads can share it.

    Args:
        model: A `Model` or its name. By default ``$KALDIPY_MODEL``, or built-in English.
        lexicon: A file of words and their phones, which add to the model's or replace them.
        language: The code of the language in which numerals are read. By default the lexicon's.
        feature_config: The ``mfcc.conf`` of a model that does not say how its features are made.

    Example:
        >>> text = '''Good morning. It is a beautiful day, and the children are going to walk down
        ... to the river with their mother, before they come home for dinner.'''
        >>> first = Aligner().align("docs/hello.flac", text).words[0]
        >>> [phone.text for phone in first.phones], first.end < 1
        (['G', 'UH', 'D'], True)
    """

    def __init__(
        self,
        model: Name | Model | None = None,
        *,
        lexicon: Name | None = None,
        language: str | None = None,
        feature_config: Name | None = None,
    ) -> None:
        self._model = Model.open(model, feature_config=feature_config)
        self._front_end, self._shift = self._model.find_front_end().build(), self._model.frame_shift
        self._model.check_features(self._front_end.dim)
        self._model.transitions  # noqa: B018 (a model that can have no graph says so first)
        self._vocabulary = TranscriptLexicon(self._model, lexicon, language)

    def align(
        self,
        audio: Sound,
        text: str | os.PathLike[str] | Sequence[Passage],
        sample_rate: float | None = None,
        *,
        num_threads: int = 1,
    ) -> AlignedTranscript:
        """Align a recording of any length: a path, or samples with their `sample_rate`.

        `text` is the transcript itself, the `Path` of a file that holds it, or passages that each
        have a speaker and times.

        Raises:
            KaldipyError: the audio cannot be read, or none of the words are heard in it.
        """
        passages = _as_passages(text)
        with open_sound(audio, sample_rate) as source:
            job = self._load(name_of(audio), source, passages)
        (result,) = self._run([job], num_threads, lambda share: None)
        if isinstance(result, KaldipyError):
            raise result
        return result

    def align_all(
        self,
        recordings: Iterable[Recording],
        *,
        num_threads: int = 0,
        progress: Callable[[float], None] = lambda done: None,
    ) -> Iterator[tuple[Recording, AlignedTranscript | KaldipyError]]:
        """Stream each recording's result, or why it has none, speaker by speaker.

        `progress` is told how many recordings are done, with a fraction for those in hand.
        """

        def load(recording: Recording) -> tuple[Recording, _Job | KaldipyError]:
            try:
                with open_audio(recording.audio) as source:
                    return recording, self._load(recording.name, source, recording.passages)
            except KaldipyError as error:
                return recording, error
            except OSError as error:
                return recording, KaldipyError(f"cannot read {recording.audio}: {error.strerror}")

        ordered = sorted(recordings, key=lambda each: [one.speaker for one in each.passages[:1]])
        done = 0

        def advance(share: float) -> None:
            progress(done + share * len(batch))

        for batch in _batches(map_ordered(load, ordered, num_threads)):
            jobs = [job for _, job in batch if isinstance(job, _Job)]
            results = iter(self._run(jobs, num_threads, advance) if jobs else ())
            for recording, job in batch:
                yield recording, next(results) if isinstance(job, _Job) else job
            done += len(batch)

    def _load(self, name: str, source: AudioSource, passages: Sequence[Passage]) -> _Job:
        rate, num_samples = self._front_end.sample_rate, 0

        def blocks() -> Iterator[Floats]:
            nonlocal num_samples
            for block in convert(source, sample_rate=rate, quiet=True).blocks:
                num_samples += len(block)
                yield block[:, 0]

        raw = run_stream(self._front_end.stream(), blocks())
        duration, wholes = num_samples / rate, []
        if not len(raw):
            raise FormatError(f"{source.name} has only {duration:g} s of audio; check the file")
        raw = stack_frames(raw, self._model.subsampling)
        for passage in passages:
            end = duration if passage.end == -1 else passage.end
            if not 0 <= passage.start < min(end, duration):
                raise MismatchError(
                    f"the passage from {passage.start:g} to {end:g} s is empty or outside "
                    f"{source.name}, which lasts {duration:g} s; correct its times"
                )
            first = min(math.ceil(passage.start / self._shift - 1e-6), len(raw) - 1)
            last = max(int(min(end, duration) / self._shift + 1e-6), first + 1)
            wholes.append(Piece(raw[first:last], self._vocabulary.tokens(passage.text), first))
        return _Job(name, duration, passages, wholes)

    def _run(
        self, jobs: Sequence[_Job], num_threads: int, progress: Callable[[float], None]
    ) -> list[AlignedTranscript | KaldipyError]:
        wholes = [whole for job in jobs for whole in job.wholes]
        tokens = [token for whole in wholes for token in whole.tokens]
        lexicon = self._vocabulary.lexicon_for(tokens)
        search = TokenSearch(self._model, lexicon)
        scores_first = self._model.scores_in_context
        passes = [1 + (1 + scores_first) * self._is_long(whole) for whole in wholes]
        done, work = 0, sum(len(whole.raw) * count for whole, count in zip(wholes, passes))

        def advance(frames: int) -> None:
            nonlocal done
            progress((done := done + frames) / work)

        groups: list[list[Piece]] = []
        speakers: dict[str, list[Piece]] = {}
        parts: dict[Piece, list[Piece]] = {}
        for job in jobs:
            for passage, whole in zip(job.passages, job.wholes):
                piece = replace(whole, tokens=pronounceable(whole.tokens, lexicon))
                if self._is_long(piece):
                    if scores_first:
                        scores = score_long(self._model, piece.raw, num_threads, advance)
                        piece = replace(piece, scores=scores)
                    parts[whole] = cut_into_pieces(piece, search, self._shift, num_threads, advance)
                    groups += _even_groups(parts[whole], _LONG_SPAN / self._shift)
                else:
                    parts[whole] = [piece]
                    speakers.setdefault(passage.speaker or job.name, []).append(piece)
        for pieces in speakers.values():
            groups += _even_groups(pieces, _SPEAKER_SPAN / self._shift)
        outcomes: dict[Piece, PieceAlignment] = {}
        forced = map_ordered(ForcedAligner(search, self._shift).run, groups, num_threads)
        for group, found in zip(groups, forced):
            outcomes.update(zip(group, found))
            advance(sum(len(piece.raw) for piece in group))
        by_passage = {whole: [outcomes[each] for each in pieces] for whole, pieces in parts.items()}
        return [self._result(job, by_passage, lexicon) for job in jobs]

    def _is_long(self, piece: Piece) -> bool:
        return len(piece.raw) * self._shift > _LONG or len(piece.tokens) > _MANY_TOKENS

    def _result(
        self, job: _Job, by_passage: Mapping[Piece, Sequence[PieceAlignment]], lexicon: Lexicon
    ) -> AlignedTranscript | KaldipyError:
        segments = []
        for passage, whole in zip(job.passages, job.wholes):
            words = tuple(word for outcome in by_passage[whole] for word in outcome.words)
            end = job.duration if passage.end == -1 else min(passage.end, job.duration)
            segments.append(Segment(passage.start, end, words, passage.speaker.rpartition("/")[2]))
        outcomes = [outcome for whole in job.wholes for outcome in by_passage[whole]]
        tokens = [token for whole in job.wholes for token in whole.tokens]
        if not tokens:
            return FormatError("the transcript has no words; write in it what is said")
        if not (frames := sum(each.frames for each in outcomes)):
            return MismatchError("no word of the transcript was heard; check it and the audio")
        doubts = sorted((one for each in outcomes for one in each.doubts), key=lambda x: x.start)
        missing = _WORDS_PER_SECOND * sum(each.untranscribed for each in outcomes)
        guesses = {word: lexicon.by_word.get(word) for word in self._vocabulary.unknown(tokens)}
        return AlignedTranscript(
            tuple(sorted(segments, key=lambda segment: segment.start)),
            job.duration,
            job.name,
            tiers={"doubtful": tuple(doubts)} if doubts else {},
            doubt=(sum(each.doubtful_words for each in outcomes) + missing)
            / (len(tokens) + missing),
            misfit=sum(each.misfit for each in outcomes) / frames,
            unknown_words={word: each[0].phones if each else () for word, each in guesses.items()},
        )


def _as_passages(text: str | os.PathLike[str] | Sequence[Passage]) -> Sequence[Passage]:
    if isinstance(text, os.PathLike):
        return read_passages(text)
    if isinstance(text, str):
        require(
            not (text.lower().endswith(TRANSCRIPT_SUFFIXES) and os.path.isfile(text)),
            f"a str is the transcript itself; to read the file, give Path({text!r})",
        )
        return [Passage(text)]
    require(
        isinstance(text, Sequence) and all(isinstance(each, Passage) for each in text),
        "the second argument is the transcript; give a str, a Path or a list of Passage",
    )
    return text


def _even_groups(pieces: Sequence[Piece], frames: float) -> list[list[Piece]]:
    """Divide pieces, in order, into groups of about so many frames."""
    lengths = np.array([len(piece.raw) for piece in pieces])
    count, middles = max(round(lengths.sum() / frames), 1), lengths.cumsum() - lengths / 2
    groups: dict[int, list[Piece]] = {}
    for piece, middle in zip(pieces, middles):
        groups.setdefault(int(count * middle / lengths.sum()), []).append(piece)
    return list(groups.values())


_Loaded = tuple[Recording, _Job | KaldipyError]


def _batches(loaded: Iterable[_Loaded]) -> Iterator[list[_Loaded]]:
    """Gather an hour of recordings, and up to another to get to the end of a speaker."""
    batch: list[_Loaded] = []
    seconds, before = 0.0, None
    for recording, job in loaded:
        speaker = [passage.speaker for passage in recording.passages[:1]]
        if seconds >= (2 if speaker == before else 1) * _BATCH:
            yield batch
            batch, seconds = [], 0.0
        batch.append((recording, job))
        seconds, before = seconds + (job.duration if isinstance(job, _Job) else 0), speaker
    if batch:
        yield batch
