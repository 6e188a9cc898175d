"""A two-pass result as plain data, for JSON."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from kaldipy.lattice.confusion import ConfusionNetwork
from kaldipy.lattice.notes import Notes
from kaldipy.options import parse_value
from kaldipy.twopass.results import Result, Sentence

Level: TypeAlias = Literal["word", "phone", "state"]


def parse_levels(text: str) -> list[Level]:
    """Read a list such as ``word,phone``."""
    return [parse_value(name, Level, "--align") for name in text.split(",") if name]


def describe(
    result: Result, notes: Notes, levels: Sequence[Level] = (), confusion: bool = False
) -> dict[str, Any]:
    """Give the sentences, aligned at `levels`. Times are frames, and an end is exclusive."""
    report: dict[str, Any] = {
        "frame_shift": notes.frame_shift,
        "pass": 1 if result.fell_back else 2,
        "first_pass": result.first_pass.text,
        "sentences": [_sentence(result, sentence, levels) for sentence in result.sentences],
    }
    if confusion:
        report["confusion_network"] = _slots(result.confusion_network(), notes)
    return report


def _sentence(result: Result, sentence: Sentence, levels: Sequence[Level]) -> dict[str, Any]:
    words = [
        {
            "name": word.entry.name,
            "output": word.entry.text,
            "start": word.start,
            "end": word.end,
            "confidence": word.confidence and round(word.confidence, 4),
        }
        for word in sentence.words
    ]
    scores = {name: round(getattr(sentence, name), 3) for name in ("score", "am_score", "lm_score")}
    report = {"text": sentence.text, **scores, "grammar": sentence.grammar, "words": words}
    for level in levels:
        report[f"{level}_alignment"] = [
            {"name": part.name, "start": part.start, "end": part.end, "score": round(part.score, 3)}
            for part in result.align(sentence, level)
        ]
    return report


def _slots(network: ConfusionNetwork, notes: Notes) -> list[dict[str, Any]]:
    """The confusion network's slots that hold any word. "" stands for no word."""
    return [
        {
            "start": round(start),
            "end": round(end),
            "words": {notes.spell(c.word) if c.word else "": round(c.posterior, 4) for c in slot},
        }
        for slot, (start, end) in zip(network.slots, network.slot_times())
        if any(candidate.word for candidate in slot)
    ]
