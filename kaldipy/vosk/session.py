"""One client's exchange in vosk-server's protocol: a message comes in, and a reply goes out."""

import json
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from kaldipy.errors import FormatError, LimitError, UsageError
from kaldipy.options import require
from kaldipy.vosk.model import Model
from kaldipy.vosk.options import MAX_PHRASE_WORDS, SessionOptions
from kaldipy.vosk.recognizer import KaldiRecognizer

_log = logging.getLogger(__name__)

_KEYS = {"phrase_list", "words", "sample_rate", "max_alternatives"}
_EXPECTED = 'send audio as binary, or {"config": {...}}, {"reset": 1} or {"eof": 1} as text'


class ClientSession:
    """What one client has asked for, and its recogniser. One thread at a time may use it.

    Attributes:
        ended: Whether the client has sent ``eof``.
    """

    def __init__(self, model: Model, options: SessionOptions) -> None:
        self.ended = False
        self._model, self._options, self._grammar = model, options, "[]"
        self._recognizer: KaldiRecognizer | None = None
        self._has_audio = False  # since the last reset

    def steps(self, message: str | bytes) -> Iterator[str | None]:
        """Handle a message a second of audio at a time. The last step gives the reply, if any."""
        if isinstance(message, str):
            yield self._obey(message)
            return
        recognizer, self._has_audio = self._ready(), True
        size = 2 * round(self._sample_rate)
        *pieces, last = (message[at : at + size] for at in range(0, len(message) or 1, size))
        for piece in pieces:
            recognizer.AcceptWaveform(piece)
            yield None
        yield recognizer.Result() if recognizer.AcceptWaveform(last) else recognizer.PartialResult()

    @property
    def _sample_rate(self) -> float:
        return self._options.sample_rate or self._model._source.sample_rate

    def _ready(self) -> KaldiRecognizer:
        if self._recognizer is None:
            self._recognizer = KaldiRecognizer(self._model, self._sample_rate, self._grammar)
        self._recognizer.SetWords(self._options.words)
        self._recognizer.SetMaxAlternatives(self._options.max_alternatives)
        return self._recognizer

    def _obey(self, text: str) -> str | None:
        try:
            request = json.loads(text)
        except (ValueError, RecursionError):
            raise FormatError(f"the message is not JSON; {_EXPECTED}") from None
        if not isinstance(request, dict) or not (
            "config" in request or request.get("eof") or request.get("reset")
        ):
            raise FormatError(_EXPECTED)
        if "config" in request:
            self._configure(request["config"])
        self.ended = bool(request.get("eof"))
        if not (self.ended or request.get("reset")):
            return None
        self._has_audio = False
        return self._ready().FinalResult()

    def _configure(self, config: object) -> None:
        if not isinstance(config, dict):
            raise FormatError('config must be an object, such as {"sample_rate": 16000}')
        require("model" not in config, "a client cannot choose the model; start a server with it")
        before = self._sample_rate, self._grammar
        for key, value in config.items():
            if key == "phrase_list":
                self._grammar = _grammar(value)
            elif key == "words":
                self._options = replace(self._options, words=bool(value))
            elif key == "sample_rate":
                self._options = replace(self._options, sample_rate=_number(key, value, float))
            elif key == "max_alternatives":
                self._options = replace(self._options, max_alternatives=_number(key, value, int))
        if unknown := config.keys() - _KEYS:
            _log.warning("ignoring %.100r in a client's config", sorted(unknown))
        if (self._sample_rate, self._grammar) != before:
            require(
                not self._has_audio,
                'sample_rate and phrase_list cannot change after audio; send {"reset": 1} first',
            )
            self._recognizer = None


def _number(key: str, value: Any, kind: type[Any]) -> Any:
    try:
        return kind(value)
    except (TypeError, ValueError, OverflowError):
        raise UsageError(f"{key} must be a number") from None


def _grammar(phrases: Any) -> str:
    phrases = phrases or []
    require(
        isinstance(phrases, list) and all(isinstance(phrase, str) for phrase in phrases),
        'phrase_list must be a list of strings, such as ["yes", "no", "[unk]"]',
    )
    if sum(len(phrase.split()) or 1 for phrase in phrases) > MAX_PHRASE_WORDS:
        raise LimitError(f"phrase_list passes the limit of {MAX_PHRASE_WORDS} words")
    return json.dumps(phrases)
