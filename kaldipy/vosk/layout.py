"""Results as Vosk lays them out, to the space, since programs slice these strings."""

import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from kaldipy.vosk.hypotheses import TimedSentence, TimedWord

NO_TEXT = '{"text": ""}'
NO_ALTERNATIVES = '{"alternatives" : [{"text": "", "confidence" : 1.0}] }'

_NLSML = '<?xml version="1.0"?>\n<result grammar="default">\n{}</result>\n'
_INTERPRETATION = """\
<interpretation grammar="default" confidence="{0:g}">
<input mode="speech">{1}</input>
<instance>{1}</instance>
</interpretation>
"""
NO_INPUT = _NLSML.format("""\
<interpretation confidence="1.0">
<instance/>
<input><noinput/></input>
</interpretation>
""")

_quoted = json.JSONEncoder(ensure_ascii=False).encode


def partial_json(text: str) -> str:
    """Lay out the best words so far."""
    return _dump({"partial": text})


def timed_partial_json(words: Sequence[TimedWord]) -> str:
    """Lay out the best words so far, with their times."""
    return _dump({"partial": _text(words), **_timed("partial_result", words)})


def result_json(words: Sequence[TimedWord], *, timed: bool) -> str:
    """Lay out an utterance's words."""
    return _dump(_result(words, timed))


def alternatives_json(sentences: Iterable[TimedSentence], *, timed: bool) -> str:
    """Lay out an utterance's N best sentences."""
    entries = [{"confidence": each.score, **_result(each.words, timed)} for each in sentences]
    return _dump({"alternatives": entries})


def nlsml(sentences: Iterable[TimedSentence]) -> str:
    """Lay the N best sentences out in the XML of MRCP."""
    fields = ((each.score, escape(_text(each.words), quote=False)) for each in sentences)
    return _NLSML.format("".join(_INTERPRETATION.format(*each) for each in fields))


def subtitles(results: Iterable[str], words_per_line: int) -> str:
    """Turn JSON results that have timed words into a SubRip file."""
    lines = (line for result in results for line in _lines(result, words_per_line))
    return "".join(
        f"{number}\n{_clock(line[0]['start'])} --> {_clock(line[-1]['end'])}\n"
        f"{' '.join(word['word'] for word in line)}\n\n"
        for number, line in enumerate(lines, 1)
    )


def _lines(result: str, size: int) -> Iterator[list[dict[str, Any]]]:
    words = json.loads(result).get("result", [])
    lines = (words[first : first + size] for first in range(0, len(words), size))
    return (line for line in lines if line[0]["start"] < line[-1]["end"])


def _clock(seconds: float) -> str:
    minutes, milliseconds = divmod(round(seconds * 1e6) // 1000, 60_000)
    return (
        f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds // 1000:02},{milliseconds % 1000:03}"
    )


def _text(words: Iterable[TimedWord]) -> str:
    return " ".join(word.text for word in words)


def _result(words: Sequence[TimedWord], timed: bool) -> dict[str, object]:
    return {**_timed("result", words if timed else ()), "text": _text(words)}


def _timed(key: str, words: Sequence[TimedWord]) -> dict[str, object]:
    entries = [
        {"conf": each.posterior, "end": each.end, "start": each.start, "word": each.text}
        for each in words
    ]
    return {key: entries} if entries else {}


def _dump(value: object, indent: str = "") -> str:
    """Write JSON with a line for each key that has a value, and six decimals."""
    inner = indent + "  "
    if isinstance(value, dict):
        given = ((key, each) for key, each in value.items() if each is not None)
        members = ",\n".join(f'{inner}"{key}" : {_dump(each, inner)}' for key, each in given)
        return f"{{\n{members}\n{indent}}}"
    if isinstance(value, list):
        return f"[{', '.join(_dump(each, inner) for each in value)}]"
    return _quoted(value) if isinstance(value, str) else f"{value:f}"
