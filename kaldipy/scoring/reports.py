"""Error reports for people to read: by utterance, by speaker and by word."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from kaldipy.scoring.edits import ErrorCounts, align
from kaldipy.scoring.sweep import Scored

_GAP = "***"


def utterance_report(results: Mapping[str, Scored], name: str = "WER") -> str:
    """Show each utterance's reference above its hypothesis, with S, I or D under each error."""
    lines = []
    for key, (_, ref, hyp, counts) in results.items():
        pairs = align(ref, hyp)
        rows = [
            [key, "ref", *(word or _GAP for word, _ in pairs)],
            [key, "hyp", *(word or _GAP for _, word in pairs)],
            [key, "op", *(_operation(*pair) for pair in pairs)],
        ]
        lines.append(f"{key} {counts.line(name)}\n{_table(rows)}")
    return "".join(lines)


def speaker_report(
    results: Mapping[str, Scored], speakers: Mapping[str, str], name: str = "WER"
) -> str:
    """Tabulate the errors by speaker. An utterance that `speakers` lacks is its own speaker."""
    totals: dict[str, ErrorCounts] = defaultdict(ErrorCounts)
    for key, result in results.items():
        totals[speakers.get(key, key)] += result.counts
    rows = [["speaker", "sentences", "tokens", "sub", "ins", "del", f"%{name}"]]
    for speaker, each in [*sorted(totals.items()), ("(all)", sum(totals.values(), ErrorCounts()))]:
        numbers = (each.sentences, each.tokens, each.substitutions, each.insertions, each.deletions)
        rows.append([speaker, *map(str, numbers), f"{each.rate:.2f}"])
    return _table(rows)


def confusion_report(results: Mapping[str, Scored]) -> str:
    """List the errors, commonest first."""
    pairs = Counter(pair for each in results.values() for pair in align(each.said, each.heard))
    rows = [
        [str(count), _operation(ref, hyp), ref or _GAP, hyp or _GAP]
        for (ref, hyp), count in pairs.most_common()
        if ref != hyp
    ]
    return _table([["count", "op", "ref", "hyp"], *rows])


def _operation(ref: str | None, hyp: str | None) -> str:
    return "I" if ref is None else "D" if hyp is None else "C" if ref == hyp else "S"


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(_width, column)) for column in zip(*rows)]
    padded = (
        [cell + " " * (size - _width(cell)) for cell, size in zip(row, widths)] for row in rows
    )
    return "".join(" ".join(row).rstrip() + "\n" for row in padded)


def _width(text: str) -> int:
    """Count terminal columns: Chinese and Japanese characters take two."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)
