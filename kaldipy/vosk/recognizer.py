"""Vosk's `KaldiRecognizer`: bytes of audio go in, and JSON comes out."""

import enum
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, BinaryIO, NoReturn

from kaldipy.decoder.endpoint import Endpointer, EndpointOptions
from kaldipy.errors import UsageError, require_type
from kaldipy.io.pcm import RATES
from kaldipy.lattice.core import Lattice
from kaldipy.options import require
from kaldipy.vosk import layout
from kaldipy.vosk.hypotheses import FINAL_LM_SCALE, Hypotheses
from kaldipy.vosk.model import Model
from kaldipy.vosk.pcm import as_bytes
from kaldipy.vosk.phrases import parse_phrases
from kaldipy.vosk.stream import SpeakerStream
from kaldipy.vosk.unsupported import NO_SPEAKERS

_PAUSE_RULES = ("rule2", "rule3", "rule4")
_PAUSE_SCALES = (1.0, 0.75, 1.5, 4.0)  # by mode
_SRT_CHUNK = 4000  # bytes


class EndpointerMode(enum.Enum):
    """How long a pause ends an utterance: the model's own, or 0.75, 1.5 or 4 times that."""

    DEFAULT = 0
    SHORT = 1
    LONG = 2
    VERY_LONG = 3


class KaldiRecognizer:
    """Recognises one stream of audio, for one thread at a time.

    Args:
        model: Any number of recognisers can share it.
        sample_rate: That of the audio, which is resampled to the model's.
        grammar: As for `SetGrammar`.
    """

    def __init__(self, model: Model, sample_rate: float, grammar: str | None = None) -> None:
        require(
            isinstance(model, Model),
            "the first argument is a kaldipy.vosk.Model; make one from a path, or from a "
            "kaldipy.model.Model",
        )
        require(
            isinstance(sample_rate, Real) and RATES[0] <= sample_rate <= RATES[-1],
            f"the sample rate is {sample_rate!r}; give a number from {RATES[0]} to {RATES[-1]}",
        )
        self._model, self._source, self._sample_rate = model, model._source, float(sample_rate)
        self._words = self._partial_words = self._nlsml = False
        self._max_alternatives = 0
        self._stream: SpeakerStream | None = None  # from the first audio to `FinalResult`
        self._utterance: SpeakerStream | None = None  # the same, while it is in an utterance
        self._stream_start = 0.0
        self._use_endpoint(self._source.endpoint)
        self.SetGrammar("[]" if grammar is None else grammar)

    def SetWords(self, enable_words: bool) -> None:
        """Give each word of a result with its times and its confidence."""
        self._words = bool(enable_words)

    def SetPartialWords(self, enable_partial_words: bool) -> None:
        """Do the same in partial results, which makes them slower."""
        self._partial_words = bool(enable_partial_words)

    def SetMaxAlternatives(self, max_alternatives: int) -> None:
        """Give up to this many sentences as a result. With 0, give the words of least risk."""
        require(
            hasattr(max_alternatives, "__index__") and 0 <= max_alternatives < 2**31,
            f"max_alternatives is {max_alternatives!r}; give a whole number, 0 or more",
        )
        self._max_alternatives = int(max_alternatives)

    def SetNLSML(self, enable_nlsml: bool) -> None:
        """Give the alternatives of `SetMaxAlternatives` as NLSML, in place of JSON."""
        self._nlsml = bool(enable_nlsml)

    def SetEndpointerMode(self, mode: EndpointerMode) -> None:
        """Scale the pauses that end an utterance. It undoes `SetEndpointerDelays`."""
        require_type(mode, EndpointerMode, "give one such as EndpointerMode.LONG")
        own, scale = self._source.endpoint, _PAUSE_SCALES[mode.value]
        pauses = {name: scale * getattr(own, name).min_trailing_silence for name in _PAUSE_RULES}
        self._use_endpoint(_with_pauses(own, pauses))

    def SetEndpointerDelays(self, t_start_max: float, t_end: float, t_max: float) -> None:
        """Set the seconds after which an utterance ends. It undoes `SetEndpointerMode`.

        Args:
            t_start_max: Of silence, if nothing has been said.
            t_end: Of a pause after a whole sentence; up to a second more after a part of one.
            t_max: Of the utterance, whatever is being said.
        """
        delays = t_start_max, t_end, t_max
        require(
            all(isinstance(each, Real) and each >= 0 for each in delays),
            f"the delays are {delays}; give seconds, 0 or more",
        )
        own = self._source.endpoint
        pauses = dict(zip(_PAUSE_RULES, (t_end, t_end + 0.5, t_end + 1)), rule1=t_start_max)
        longest = replace(own.rule5, min_utterance_length=t_max)
        self._use_endpoint(replace(_with_pauses(own, pauses), rule5=longest))

    def SetGrammar(self, grammar: str) -> None:
        """Listen for the words of a JSON list of phrases, between utterances.

        Their words may come in any order, though the phrases' own is likelier. ``"[unk]"`` stands
        for any other speech. An empty list brings back the model's own language.
        """
        require_type(grammar, str, "give a list of phrases as JSON, with json.dumps")
        require(
            not self._utterance,
            "the grammar cannot change within an utterance; call Result or Reset first",
        )
        self._search, self._spellings = self._model._phrase_search(parse_phrases(grammar))

    def SetSpkModel(self, spk_model: object) -> NoReturn:
        """Raise `UsageError`, since speakers are not identified."""
        raise UsageError(f"SetSpkModel is not supported: {NO_SPEAKERS}")

    def AcceptWaveform(self, data: Any) -> int:
        """Take any number of bytes of mono, 16-bit, little-endian audio.

        Returns:
            1 if an utterance has ended, so that `Result` is due; else 0.
        """
        audio = as_bytes(data)
        if self._stream is None:
            self._stream = SpeakerStream(self._source, self._model._front_end, self._sample_rate)
        if self._utterance is None:
            self._stream.begin(self._search)
            self._utterance = self._stream
        self._utterance.accept(audio)
        return int(self._utterance.is_endpoint(self._endpointer))

    def PartialResult(self) -> str:
        """Return the utterance's words so far, which may yet change."""
        if (utterance := self._utterance) is None:
            return self._no_result()
        if self._partial_words and (lattice := utterance.partial_lattice()):
            return layout.timed_partial_json(self._hypotheses(utterance, lattice).least_risk())
        names = map(self._search.notes.spell, utterance.trace()[0].tolist())
        return layout.partial_json(" ".join(self._spellings.get(name, name) for name in names))

    def Result(self) -> str:
        """End the utterance and return its words. The last half second or so goes to the next."""
        utterance, self._utterance = self._utterance, None
        if utterance is None:
            return self._no_result()
        lattice = None
        try:
            lattice = utterance.lattice()
            return self._result(utterance, lattice) if lattice else self._no_result()
        finally:
            utterance.end(lattice)

    def FinalResult(self) -> str:
        """End the audio and return the last utterance's words. A new speaker may follow."""
        if self._utterance is None:
            return self._no_result()
        self._utterance.finish()
        seconds = self._utterance.audio.seconds
        try:
            return self.Result()
        finally:
            self._stream, self._stream_start = None, self._stream_start + seconds

    def Reset(self) -> None:
        """End the utterance and forget its words."""
        utterance, self._utterance = self._utterance, None
        if utterance:
            utterance.end()

    def SrtResult(self, stream: BinaryIO, words_per_line: int = 7) -> str:
        """Recognise a whole stream of bytes, and return SubRip subtitles. It needs `SetWords`."""
        require(words_per_line > 0, f"words_per_line is {words_per_line}; give 1 or more")
        require(
            self._words and not self._max_alternatives,
            "subtitles need the times of words; call SetWords(True), and ask for no alternatives",
        )
        results = []
        while data := stream.read(_SRT_CHUNK):
            if self.AcceptWaveform(data):
                results.append(self.Result())
        return layout.subtitles([*results, self.FinalResult()], words_per_line)

    def _use_endpoint(self, options: EndpointOptions) -> None:
        self._endpointer = Endpointer(options, self._source.transitions, self._source.frame_shift)

    def _hypotheses(
        self, utterance: SpeakerStream, lattice: Lattice, lm_scale: float = 1.0
    ) -> Hypotheses:
        start = self._stream_start + utterance.start
        return Hypotheses(self._source, lattice, start, self._spellings, lm_scale)

    def _result(self, utterance: SpeakerStream, lattice: Lattice) -> str:
        if self._model._rescorer and self._search is self._model._search:
            lattice = self._model._rescorer(lattice)
        if lattice.is_empty:
            return self._no_result()
        hypotheses = self._hypotheses(utterance, lattice, FINAL_LM_SCALE)
        if not self._max_alternatives:
            return layout.result_json(hypotheses.least_risk(), timed=self._words)
        sentences = hypotheses.best(self._max_alternatives)
        if self._nlsml:
            return layout.nlsml(sentences)
        return layout.alternatives_json(sentences, timed=self._words)

    def _no_result(self) -> str:
        if not self._max_alternatives:
            return layout.NO_TEXT
        return layout.NO_INPUT if self._nlsml else layout.NO_ALTERNATIVES


def _with_pauses(options: EndpointOptions, pauses: Mapping[str, float]) -> EndpointOptions:
    """Change the trailing silence of the rules that are named."""
    rules: dict[str, Any] = {
        name: replace(getattr(options, name), min_trailing_silence=seconds)
        for name, seconds in pauses.items()
    }
    return replace(options, **rules)
