"""What aligning a corpus says of it: which files to check first, and which words were guessed."""

import csv
import io
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from kaldipy.align.aligner import AlignedTranscript


class Row(NamedTuple):
    """One recording. Rows sort with the least doubtful first."""

    doubt: float
    misfit: float
    name: str
    words: int
    stretches: int
    worst: str


class Report:
    """Gathers a line for each recording, and the unknown words of all."""

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.guesses: dict[str, tuple[str, ...]] = {}
        self._files: Counter[str] = Counter()

    def add(self, result: AlignedTranscript) -> None:
        doubts = result.tiers.get("doubtful", ())
        longest = max(doubts, key=lambda each: each.end - each.start, default=None)
        worst = (
            f"{longest.start:.2f} to {longest.end:.2f} s, {longest.text[:80]}" if longest else ""
        )
        self.rows.append(
            Row(result.doubt, result.misfit, result.name, len(result.words), len(doubts), worst)
        )
        self.guesses.update(result.unknown_words)
        self._files.update(result.unknown_words.keys())

    def ranking(self, failures: Iterable[tuple[str, str]]) -> str:
        """Return a CSV table: the files that failed, with the reason, then the most doubtful."""
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["file", "doubt", "misfit", "words", "doubtful stretches", "remark"])
        for name, reason in failures:
            table.writerow([_as_text(name), "", "", "", "", _as_text(reason)])
        for doubt, misfit, name, *rest in sorted(self.rows, reverse=True):
            table.writerow([_as_text(name), f"{doubt:.3f}", f"{misfit:.2f}", *rest])
        return text.getvalue()

    def lexicon(self) -> str:
        """Return the unknown words as a lexicon file, those in the most recordings first."""
        return "".join(
            f"{word}\t{' '.join(phones)}\n" if phones else f";;; {word}\n"
            for word, phones in (
                (word, self.guesses[word]) for word, _ in self._files.most_common()
            )
        )


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a name for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
