"""The CTM lines of the lattice commands."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from kaldipy.lattice.core import LatticeError
from kaldipy.lattice.notes import Notes
from kaldipy.options import option, require


@dataclass(frozen=True)
class CtmOptions:
    """How times and words are printed."""

    frame_shift: float | None = option(None, "Seconds a frame. Default: decode's, or else 0.01.")
    precision: int = option(2, "Decimal places of times; more if the frame shift needs them.")
    print_silence: bool = option(False, "Also print the stretches that have no word.")
    words: str = option("", "words.txt or phones.txt, to print spellings rather than ids.")

    def __post_init__(self) -> None:
        require(
            self.frame_shift is None or 0 < self.frame_shift < math.inf,
            "--frame-shift must be above 0",
        )
        require(0 <= self.precision <= 20, "--precision must be from 0 to 20")

    def lines(
        self,
        key: str,
        notes: Notes,
        spans: Iterable[tuple[int, float, float, *tuple[str, ...]]],
        *,
        spelled: bool,
    ) -> str:
        """Format each label, start frame, end frame and any further fields.

        Labels stay numbers, which Kaldi's scripts expect, unless `spelled` or ``--words`` is set.
        """
        if notes.words is not None and not (notes.word_aligned or self.words):
            raise LatticeError("its arcs are out of step with its words; use lattice-align-words")
        spell: Callable[[int], str] = notes.spell if spelled or self.words else str
        shift = self.frame_shift or notes.frame_shift
        digits = max(self.precision, math.ceil(-math.log10(shift)) if shift < 0.01 else 0)
        return "".join(
            f"{key} 1 {shift * start:.{digits}f} {shift * (end - start):.{digits}f} "
            + " ".join([spell(label), *rest])
            + "\n"
            for label, start, end, *rest in spans
            if label or self.print_silence
        )
