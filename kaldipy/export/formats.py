"""Write a transcript as text, JSON, CTM, subtitles or a Praat TextGrid."""

import html
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from itertools import pairwise
from typing import Any, Literal, TypeAlias

from kaldipy.errors import require_type
from kaldipy.export.transcript import Interval, Segment, Transcript, Word
from kaldipy.options import require

Format: TypeAlias = Literal["text", "json", "ctm", "srt", "vtt", "textgrid"]

EXTENSIONS: dict[Format, str] = {
    "text": ".txt",
    "json": ".json",
    "ctm": ".ctm",
    "srt": ".srt",
    "vtt": ".vtt",
    "textgrid": ".TextGrid",
}

_LINE_LETTERS = 42  # a cue has two such lines at most
_CUE_SECONDS = 7.0
_CUE_PAUSE = 0.5
_DECIMALS = 6  # in a TextGrid, where a paragraph that was never read may have to fit in a pause
_SRT_MARKUP = re.compile(r"(<|\{|--(?=>))")
_WORD_JOINER = "\u2060"


def format_transcript(transcript: Transcript, format: Format = "text") -> str:
    """Return the whole of a file in that format, to be saved as UTF-8."""
    require_type(transcript, Transcript, "give what transcribe or align returns")
    require(format in _WRITERS, f"there is no format {format!r}; choose from {', '.join(_WRITERS)}")
    return "".join(f"{line}\n" for line in _WRITERS[format](transcript))


def as_plain_data(transcript: Transcript) -> dict[str, Any]:
    """Return what the JSON format holds."""
    segments = [{"text": segment.text, **asdict(segment)} for segment in transcript.segments]
    plain: dict[str, Any] = _rounded(
        {
            "name": transcript.name,
            "duration": transcript.duration,
            "text": transcript.text,
            "segments": segments,
            "tiers": {name: list(map(asdict, tier)) for name, tier in transcript.tiers.items()},
        }
    )
    return plain


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    return round(value, 3) if isinstance(value, float) else value


def _one_line(text: str, blank: str = " ") -> str:
    return blank.join(text.split())


def _text(transcript: Transcript) -> Iterator[str]:
    return (_one_line(segment.text) for segment in transcript.segments if segment.words)


def _json(transcript: Transcript) -> Iterator[str]:
    yield json.dumps(as_plain_data(transcript), ensure_ascii=False)


def _ctm(transcript: Transcript) -> Iterator[str]:
    name = _one_line(transcript.name, "_") or "_"
    for word in _in_order(transcript.words):
        times = f"{word.start:.2f} {word.end - word.start:.2f}"
        confidence = "" if word.confidence is None else f" {word.confidence:.2f}"
        yield f"{name} 1 {times} {_one_line(word.text, '_')}{confidence}"


def _in_order(words: Iterable[Word]) -> list[Word]:
    return sorted(words, key=lambda word: word.start)


def _srt(transcript: Transcript) -> Iterator[str]:
    for number, cue in enumerate(_cues(transcript), start=1):
        yield str(number)
        yield f"{_clock(cue.start)} --> {_clock(cue.end)}".replace(".", ",")
        # SubRip has no escapes, so an invisible character keeps players from seeing markup.
        yield _SRT_MARKUP.sub(rf"\1{_WORD_JOINER}", _two_lines(cue.text))
        yield ""


def _vtt(transcript: Transcript) -> Iterator[str]:
    yield "WEBVTT"
    for cue in _cues(transcript):
        yield ""
        yield f"{_clock(cue.start)} --> {_clock(cue.end)}"
        yield html.escape(_two_lines(cue.text), quote=False)


def _cues(transcript: Transcript) -> list[Segment]:
    runs = [run for segment in transcript.segments for run in _readable(segment.words)]
    cues = [Segment(run[0].start, run[-1].end, tuple(run)) for run in runs]
    return sorted(cues, key=lambda cue: cue.start)


def _readable(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Split words at long pauses, and near the middle, until each run fits on the screen."""
    pending = [words] if words else []
    while pending:
        run = pending.pop()
        pauses = [after.start - before.end for before, after in pairwise(run)]
        fits = sum(len(word.text) + 1 for word in run) <= 2 * _LINE_LETTERS - 8
        brief = run[-1].end - run[0].start <= _CUE_SECONDS
        if not pauses or (fits and brief and max(pauses) < _CUE_PAUSE):
            yield run
            continue
        merits = [pause - 0.3 * abs((i + 1) / len(run) - 0.5) for i, pause in enumerate(pauses)]
        cut = merits.index(max(merits)) + 1
        pending += [run[cut:], run[:cut]]


def _two_lines(text: str) -> str:
    text = _one_line(text)
    blanks = [index for index, letter in enumerate(text) if letter == " "]
    if len(text) <= _LINE_LETTERS or not blanks:
        return text
    middle = min(blanks, key=lambda index: abs(2 * index - len(text)))
    return f"{text[:middle]}\n{text[middle + 1 :]}"


def _clock(time: float) -> str:
    seconds, thousandths = divmod(round(time * 1000), 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{thousandths:03}"


def _textgrid(transcript: Transcript) -> Iterator[str]:
    """Praat's long text form."""
    tiers = _tiers(transcript)
    ends = [interval.end for _, tier in tiers for interval in tier]
    end = round(max(transcript.duration, 0.001, *ends), _DECIMALS)
    yield from ('File type = "ooTextFile"', 'Object class = "TextGrid"', "")
    yield from ("xmin = 0", f"xmax = {_plain(end)}", "tiers? <exists>")
    yield from (f"size = {len(tiers)}", "item []:")
    for number, (name, tier) in enumerate(tiers, start=1):
        intervals = list(_gapless(tier, end))
        yield f"    item [{number}]:"
        yield '        class = "IntervalTier"'
        yield f"        name = {_quoted(name)}"
        yield "        xmin = 0"
        yield f"        xmax = {_plain(end)}"
        yield f"        intervals: size = {len(intervals)}"
        for place, interval in enumerate(intervals, start=1):
            yield f"        intervals [{place}]:"
            yield f"            xmin = {_plain(interval.start)}"
            yield f"            xmax = {_plain(interval.end)}"
            yield f"            text = {_quoted(interval.text)}"


def _tiers(transcript: Transcript) -> list[tuple[str, Sequence[Word | Interval]]]:
    """Words and phones, for each speaker if there are several, and then the other tiers."""
    speakers: dict[str, list[Word]] = {}
    for segment in transcript.segments:
        speakers.setdefault(segment.speaker, []).extend(segment.words)
    tiers: list[tuple[str, Sequence[Word | Interval]]] = []
    for speaker, words in (speakers or {"": []}).items():
        prefix = f"{speaker} - " if speaker and len(speakers) > 1 else ""
        tiers.append((f"{prefix}words", words))
        tiers.append((f"{prefix}phones", [phone for word in words for phone in word.phones]))
    rejected = [Interval("rejected", s.start, s.end) for s in transcript.segments if s.rejected]
    return [*tiers, *transcript.tiers.items(), *([("rejected", rejected)] if rejected else [])]


def _gapless(tier: Iterable[Word | Interval], end: float) -> Iterator[Interval]:
    """Cover 0 to `end` without gaps or overlaps, as Praat demands. What lasts no time is lost."""
    now = 0.0
    for each in sorted(tier, key=lambda each: each.start):
        start = max(round(float(each.start), _DECIMALS), now)
        stop = round(float(each.end), _DECIMALS)
        if stop > start:
            if start > now:
                yield Interval("", now, start)
            yield Interval(each.text, start, stop)
            now = stop
    if now < end:
        yield Interval("", now, end)


def _plain(time: float) -> str:
    """Some readers of TextGrids take no exponent."""
    return f"{time:.{_DECIMALS}f}".rstrip("0").rstrip(".")


def _quoted(text: str) -> str:
    return '"' + _one_line(text).replace('"', '""') + '"'


_WRITERS: dict[Format, Callable[[Transcript], Iterator[str]]] = {
    "text": _text,
    "json": _json,
    "ctm": _ctm,
    "srt": _srt,
    "vtt": _vtt,
    "textgrid": _textgrid,
}
