"""Levenshtein distance and alignment of a reference and a hypothesis, for WER and CER."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import TypeVar

from kaldipy.errors import KaldipyError

_Token = TypeVar("_Token", bound=Hashable)

_MAX_CELLS = 4_000_000_000  # at two bits each


@dataclass(frozen=True)
class ErrorCounts:
    """The errors of some sentences. Counts add up with ``+``, and ``ErrorCounts()`` is zero."""

    tokens: int = 0
    insertions: int = 0
    deletions: int = 0
    substitutions: int = 0
    sentences: int = 0
    wrong_sentences: int = 0

    @property
    def errors(self) -> int:
        """The edit distance."""
        return self.insertions + self.deletions + self.substitutions

    @property
    def rate(self) -> float:
        """Errors per hundred reference tokens; infinite for errors against an empty reference."""
        if self.tokens == 0:
            return float("inf") if self.errors else 0.0
        return 100 * self.errors / self.tokens

    def line(self, name: str = "WER") -> str:
        """Return the summary in the form that Kaldi's scripts parse."""
        return (
            f"%{name} {self.rate:.2f} [ {self.errors} / {self.tokens}, {self.insertions} ins, "
            f"{self.deletions} del, {self.substitutions} sub ]"
        )

    def __add__(self, other: "ErrorCounts") -> "ErrorCounts":
        return ErrorCounts(*map(sum, zip(vars(self).values(), vars(other).values(), strict=True)))


def characters(words: Sequence[str]) -> list[str]:
    """Return the tokens of a character error rate: the words' characters, with no spaces.

    A word in angle or square brackets, such as ``<UNK>``, stays one token.
    """
    return [
        token
        for word in words
        for token in ([word] if word[:1] + word[-1:] in {"<>", "[]"} else word)
    ]


def count_errors(reference: Sequence[_Token], hypothesis: Sequence[_Token]) -> ErrorCounts:
    """Count one sentence's errors, dividing them among the three kinds as Kaldi does.

    Lists of words give word errors; strings give character errors.
    """
    pairs = _trace(reference, hypothesis, prefer_pairs=False)
    insertions = sum(ref is None for ref, _ in pairs)
    deletions = sum(hyp is None for _, hyp in pairs)
    errors = sum(ref != hyp for ref, hyp in pairs)
    substitutions = errors - insertions - deletions
    return ErrorCounts(len(reference), insertions, deletions, substitutions, 1, int(errors > 0))


def align(
    reference: Sequence[_Token], hypothesis: Sequence[_Token]
) -> list[tuple[_Token | None, _Token | None]]:
    """Pair up the tokens with the fewest edits. None stands opposite an insertion or deletion."""
    return _trace(reference, hypothesis, prefer_pairs=True)


class _DistanceTable:
    """The Levenshtein table, each column held as two bit sets (Myers, 1999).

    The bits tell in which rows the distance rises and in which it falls. Python's long integers
    then compute a whole column at once, so scoring needs no compiled code.
    """

    def __init__(self, reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> None:
        if len(reference) * len(hypothesis) > _MAX_CELLS:
            raise KaldipyError(
                f"cannot align {len(reference)} tokens with {len(hypothesis)}; split the transcript"
            )
        rows_of: dict[Hashable, int] = {}
        for row, token in enumerate(reference):
            rows_of[token] = rows_of.get(token, 0) | 1 << row
        every_row = (1 << len(reference)) - 1
        rises, falls = every_row, 0
        self._columns = [(rises, falls)]
        for token in hypothesis:
            matches = rows_of.get(token, 0)
            same_as_diagonal = (((matches & rises) + rises) ^ rises) | matches | falls
            rises_across = (falls | ~(same_as_diagonal | rises)) << 1 | 1
            falls_across = (rises & same_as_diagonal) << 1
            rises = (falls_across | ~(same_as_diagonal | rises_across)) & every_row
            falls = rises_across & same_as_diagonal & every_row
            self._columns.append((rises, falls))

    def distance(self, row: int, column: int) -> int:
        """Return the distance between the first ``row`` and the first ``column`` tokens."""
        rises, falls = self._columns[column]
        above = (1 << row) - 1
        return column + (rises & above).bit_count() - (falls & above).bit_count()


def _trace(
    reference: Sequence[_Token], hypothesis: Sequence[_Token], *, prefer_pairs: bool
) -> list[tuple[_Token | None, _Token | None]]:
    """Walk back through the table. Ties go to pair, delete, insert, or in the opposite order."""
    distance = _DistanceTable(reference, hypothesis).distance
    row, column = len(reference), len(hypothesis)
    pairs: list[tuple[_Token | None, _Token | None]] = []
    while row and column:
        ref, hyp = reference[row - 1], hypothesis[column - 1]
        moves = [
            (distance(row - 1, column - 1) + (ref != hyp), 1, 1),
            (distance(row - 1, column) + 1, 1, 0),
            (distance(row, column - 1) + 1, 0, 1),
        ]
        _, up, left = min(moves if prefer_pairs else moves[::-1], key=itemgetter(0))
        pairs.append((ref if up else None, hyp if left else None))
        row, column = row - up, column - left
    pairs += [(ref, None) for ref in reversed(reference[:row])]
    pairs += [(None, hyp) for hyp in reversed(hypothesis[:column])]
    return pairs[::-1]
