"""From recordings to transcripts."""

import logging
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from kaldipy.arrays import Floats
from kaldipy.corpus.sound import Sound
from kaldipy.decoder.protocol import SearchError
from kaldipy.errors import KaldipyError, require_type
from kaldipy.export.transcript import Segment, Transcript
from kaldipy.fst.openfst import FstLike
from kaldipy.io.streams import Name
from kaldipy.lattice.core import Lattice
from kaldipy.lm.files import read_lm
from kaldipy.lm.grammar.core import phrase_grammar
from kaldipy.lm.grammar.files import read_grammar, read_phrases
from kaldipy.model.base import Model
from kaldipy.options import require
from kaldipy.parallel.executor import map_ordered
from kaldipy.search.build import graph_search
from kaldipy.search.language import Language
from kaldipy.search.passes import DecodingPasses
from kaldipy.search.pronunciations import (
    as_entries,
    read_new_words,
)
from kaldipy.search.rescoring import own_rescorer
from kaldipy.transcribe.options import RecognizerOptions
from kaldipy.transcribe.verification import PhoneLoopVerifier, require_whole_sentences
from kaldipy.transcribe.windows import PendingRecording, Stretch, in_windows
from kaldipy.transcribe.words import WordReader

_log = logging.getLogger(__name__)

_ONE_SPEAKER_WINDOWS = 4  # a window can be this much longer where the speaker cannot change


class Recognizer:
    """Loads a model once, and then transcribes. It never changes, so threads can share it.

    Args:
        model: A `Model` or its name; by default ``$KALDIPY_MODEL``, or the built-in English.
        grammar: A JSGF or Julius grammar, or a pynini FST with its word table attached. Other
            speech is rejected.
        words: A file with one phrase a line, or a list of phrases. Other speech is rejected.
        lm: An n-gram model, or such an FST, in place of the model's own.
        add_words: A file or a list of lines ``WORD`` or ``WORD PHONE...``.
        graph: A graph folder, in place of the model's own.
        feature_config: The front end's conf file, which a folder of Kaldi's does not hold.

    Example:
        >>> transcript = Recognizer().transcribe("docs/hello.flac")
        >>> [word.text for word in transcript.words[:2]]
        ['GOOD', 'MORNING']

    Attributes:
        guessed: The pronunciations that were guessed for words which the lexicon lacks.
    """

    def __init__(
        self,
        model: Name | Model | None = None,
        *,
        grammar: Name | FstLike | None = None,
        words: Name | Iterable[str] | None = None,
        lm: Name | FstLike | None = None,
        add_words: Name | Iterable[str] | None = None,
        graph: Name | None = None,
        feature_config: Name | None = None,
        options: RecognizerOptions | None = None,
    ) -> None:
        require(
            sum(choice is not None for choice in (grammar, words, lm, graph)) <= 1,
            "give only one of --grammar, --words, --lm and --graph",
        )
        require(not (graph and add_words), "words cannot be added to a --graph; give --lm instead")
        self._options = options = options or RecognizerOptions()
        require_type(options, RecognizerOptions, "write options=RecognizerOptions(...)")
        self._model = opened = Model.open(model, feature_config=feature_config)
        self._front_end = opened.find_front_end().build()
        opened.unadapted()  # parts that do not belong together are refused now
        added = as_entries(read_new_words(add_words, opened)) if add_words else []
        language = replace(_language(grammar, words, lm), added=added)
        search = graph_search(opened, language, options.search, graph)
        self._has_grammar = grammar is not None or words is not None
        if self._has_grammar:
            require_whole_sentences(search, options.search)
        self.guessed = tuple(search.guessed)
        self._decoding, self._read_words = (
            DecodingPasses(opened, search, own_rescorer(opened, search)),
            WordReader(opened, search),
        )
        rejects = self._has_grammar and options.max_misfit < math.inf
        self._verifier = PhoneLoopVerifier(opened, search) if rejects else None

    def transcribe(
        self, audio: Sound, sample_rate: float | None = None, *, num_threads: int = 1
    ) -> Transcript:
        """Transcribe a file of any format and length, or samples at `sample_rate`.

        Samples have the shape (samples,) or (samples, channels). Floats run from -1 to 1, or are
        in the 16-bit range if any is beyond ±8; int16, int32 and uint8 use their whole range.

        Raises:
            KaldipyError: the audio cannot be read.
        """
        (outcome,) = self.transcribe_all([audio], sample_rate, num_threads=num_threads)
        if isinstance(outcome, KaldipyError):
            raise outcome
        return outcome

    def transcribe_all(
        self,
        recordings: Iterable[Sound],
        sample_rate: float | None = None,
        *,
        speakers: Sequence[str] | None = None,
        num_threads: int = 0,
        progress: Callable[[float, float], None] | None = None,
    ) -> Iterator[Transcript | KaldipyError]:
        """Give each recording's transcript in turn, or the reason why it has none.

        Args:
            speakers: Who speaks in each recording, or "" if that is unknown. Those of one speaker
                are adapted to together, which is more accurate for short ones.
            num_threads: 0 means one for each core. The results do not depend on it.
            progress: Is told how many recordings are done, of how many.
        """
        require(not isinstance(recordings, str | os.PathLike), "give a list of recordings")
        sounds = list(recordings)
        speakers = [""] * len(sounds) if speakers is None else speakers
        require(len(speakers) == len(sounds), "give as many speakers as there are recordings")
        waiting = deque(
            PendingRecording(sound, sample_rate, who) for sound, who in zip(sounds, speakers)
        )
        done = 0
        for window, segments in map_ordered(
            self._recognize, self._windows(list(waiting)), num_threads
        ):
            for stretch, segment in zip(window, segments):
                stretch.recording.segments += [segment] if segment else []
                stretch.recording.is_done = stretch.samples is None
                if progress:
                    progress(done + stretch.share, len(sounds))
                done += stretch.recording.is_done
            while waiting and waiting[0].is_done:
                yield waiting.popleft().outcome()

    def _windows(self, recordings: Iterable[PendingRecording]) -> Iterator[list[Stretch]]:
        rate, options = round(self._front_end.sample_rate), self._options
        groups: dict[object, list[PendingRecording]] = {}
        for recording in recordings:
            groups.setdefault(recording.speaker or recording, []).append(recording)
        for group in groups.values():
            stretches = chain.from_iterable(one.stretches(rate, options.min_pause) for one in group)
            factor = _ONE_SPEAKER_WINDOWS if group[0].speaker else 1
            yield from in_windows(stretches, factor * options.adaptation_window)

    def _recognize(self, window: list[Stretch]) -> tuple[list[Stretch], list[Segment | None]]:
        """Adapt to a window, and give the segment of each stretch that has one."""
        features = {
            str(index): raw
            for index, stretch in enumerate(window)
            if stretch.samples is not None and len(raw := self._front_end.compute(stretch.samples))
        }
        allowed = self._allowed(features)
        outcomes = dict(self._decoding.run([allowed])) if allowed else {}
        return window, [
            self._segment(stretch, outcomes.get(str(index))) if str(index) in features else None
            for index, stretch in enumerate(window)
        ]

    def _allowed(self, features: dict[str, Floats]) -> list[tuple[str, Floats]]:
        """Leave out what the grammar does not allow, before adaptation can make it fit."""
        if not self._verifier or not features:
            return list(features.items())
        normalized, allowed = self._model.new_speaker().normalize([*features.values()]), []
        for (key, raw), frames in zip(features.items(), normalized):
            misfit = self._verifier(frames)
            _log.debug("%d frames fit the grammar with a misfit of %.2f", len(raw), misfit)
            allowed += [(key, raw)] if misfit <= self._options.max_misfit else []
        return allowed

    def _segment(self, stretch: Stretch, outcome: Lattice | KaldipyError | None) -> Segment | None:
        recording = stretch.recording
        if outcome is None or (self._has_grammar and isinstance(outcome, SearchError)):
            return Segment(stretch.start, stretch.end, (), recording.speaker, rejected=True)
        try:
            if isinstance(outcome, KaldipyError):
                raise outcome
            words = self._read_words(outcome, stretch.start)
        except KaldipyError as error:
            recording.error = KaldipyError(f"from {stretch.start:g} to {stretch.end:g} s: {error}")
            return None
        return Segment(words[0].start, words[-1].end, words, recording.speaker) if words else None


def _language(
    grammar: Name | FstLike | None, words: Name | Iterable[str] | None, lm: Name | FstLike | None
) -> Language:
    if isinstance(words, str | os.PathLike):
        return Language().with_grammar(read_phrases(words))
    if words is not None:
        return Language().with_grammar(phrase_grammar(words))
    if isinstance(grammar, str | os.PathLike):
        return Language().with_grammar(read_grammar(grammar))
    if isinstance(lm, str | os.PathLike):
        return Language(ngram=read_lm(lm) if lm else None)
    return Language(fst=lm if grammar is None else grammar)
