"""Corpus validation: check audio, transcripts and pronunciations before training."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldipy.arrays import Seconds
from kaldipy.corpus.data_folder import specified_folder
from kaldipy.corpus.transcripts import Passage, Recording, read_corpus
from kaldipy.errors import FormatError, KaldipyError
from kaldipy.io.audio import open_audio
from kaldipy.io.datadir import Problem, UtteranceSegment
from kaldipy.io.streams import Name
from kaldipy.io.text import read_lines
from kaldipy.lang.lexicon import read_lexicon
from kaldipy.parallel.executor import count_cores, map_ordered
from kaldipy.train.from_corpus.options import TrainingOptions
from kaldipy.train.from_corpus.vocabulary import CorpusLexicon, make_normalizer

LONGEST_UTTERANCE = 120.0
"""Seconds. Training starts by spreading phones evenly, which is hopeless over many minutes."""

_SHORTEST_PHONE = 0.03  # seconds: a frame for each of three states
_OVERSHOOT = 0.5


@dataclass(frozen=True)
class CheckedUtterance:
    """An audio segment and its normalised transcript.

    Attributes:
        key: Its name in a data folder.
        place: Its file, and its time there, for messages.
        location: Its recording's entry in ``wav.scp``.
    """

    key: str
    place: str
    speaker: str
    words: Sequence[str]
    location: str
    segment: UtteranceSegment
    sample_rate: int

    @property
    def seconds(self) -> Seconds:
        return self.segment.end - self.segment.start


@dataclass(frozen=True)
class CheckedCorpus:
    """The usable utterances of a corpus, its lexicon, and the problems of the rest.

    Attributes:
        more_text: Further sentences for the language model.
        problems: What has a fatal one is not among the utterances.
    """

    folder: Path
    utterances: Sequence[CheckedUtterance]
    vocabulary: CorpusLexicon
    more_text: Sequence[Sequence[str]]
    problems: Sequence[Problem]


def check_corpus(folder: Name, options: TrainingOptions | None = None) -> CheckedCorpus:
    """Read the transcripts and the audio's headers, and pronounce every word. Write nothing."""
    options = options or TrainingOptions()
    given = read_lexicon(options.lexicon) if options.lexicon else None
    lines = [line.text for line in read_lines(options.text)] if options.text else []
    corpus = read_corpus(folder, speakers=options.speakers)
    texts = (passage.text for each in corpus.recordings for passage in each.passages)
    normalizer = make_normalizer(given, texts, options.language)
    more_text = list(filter(None, map(normalizer.words, lines)))
    problems = list(corpus.problems)
    found: list[CheckedUtterance] = []
    headers = map_ordered(_header, corpus.recordings, count_cores())
    for number, (recording, header) in enumerate(zip(corpus.recordings, headers, strict=True)):
        if isinstance(header, KaldipyError):
            problems.append(Problem(str(recording.audio), str(header)))
        else:
            said = [normalizer.words(passage.text) for passage in recording.passages]
            found += _utterances(number, recording, said, *header)
    vocabulary = CorpusLexicon.of([*(each.words for each in found), *more_text], given)
    faults = [(each, _fault(each, vocabulary)) for each in found]
    problems += [Problem(each.place, fault) for each, fault in faults if fault]
    usable = [each for each, fault in faults if not fault]
    root = specified_folder(folder) or Path(folder)
    return CheckedCorpus(root, usable, vocabulary, more_text, problems)


def _header(recording: Recording) -> tuple[int, Seconds] | KaldipyError:
    if re.search("[\n\r\ud800-\udfff]", _location(recording)):
        return FormatError("its path has a line break or is not UTF-8; rename it")
    try:
        with open_audio(recording.audio) as source:
            return source.sample_rate, source.duration()
    except KaldipyError as error:
        return error


def _location(recording: Recording) -> str:
    audio = recording.audio
    return audio if isinstance(audio, str) else os.path.abspath(audio)


def _utterances(
    number: int, recording: Recording, said: list[list[str]], rate: int, duration: Seconds
) -> Iterator[CheckedUtterance]:
    """Numbers keep the keys distinct once white space is gone from the names."""
    name = f"{_one_word(recording.name)}-{number}"
    for index, (passage, words) in enumerate(zip(recording.passages, said, strict=True)):
        if not words and len(said) > 1:
            continue  # an interval that holds only a note
        whole = len(said) == 1 and passage.end == -1
        yield CheckedUtterance(
            key=f"{_one_word(passage.speaker)}-{name}-{index:05d}",
            place=str(recording.audio) if whole else f"{recording.audio} at {passage.start:.2f} s",
            speaker=_one_word(passage.speaker),
            words=words,
            location=_location(recording),
            segment=UtteranceSegment(name, passage.start, _end(passage, duration)),
            sample_rate=rate,
        )


def _one_word(name: str) -> str:
    return "_".join(name.split()) or "_"


def _end(passage: Passage, duration: Seconds) -> Seconds:
    """A passage that the audio does not hold comes out empty."""
    if passage.end > duration + _OVERSHOOT:
        return passage.start
    return duration if passage.end == -1 else min(passage.end, duration)


def _fault(utterance: CheckedUtterance, vocabulary: CorpusLexicon) -> str | None:
    words, seconds = utterance.words, utterance.seconds
    if seconds <= 0:
        return "the audio is empty, or ends before this stretch does"
    if not words:
        return "its transcript has no words; write what is said"
    if not any(word in vocabulary.lexicon for word in words):
        return "none of its words can be pronounced; check the lexicon, and write numbers out"
    if seconds > LONGEST_UTTERANCE:
        return (
            f"one transcript covers {seconds / 60:.1f} minutes, and the most is "
            f"{LONGEST_UTTERANCE / 60:g}; cut it up, or mark its sentences in a TextGrid"
        )
    if seconds < _SHORTEST_PHONE * (vocabulary.fewest_phones(words) + 1):
        return (
            f"{len(words)} word(s) cannot be said in {seconds:.2f} s; is it the right transcript?"
        )
    return None
