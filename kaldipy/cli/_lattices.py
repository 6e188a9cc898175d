"""What the lattice commands share."""

from dataclasses import dataclass, replace

from kaldipy.io.codecs import Codec
from kaldipy.io.symbols import SymbolTable
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE, STATE_LATTICE
from kaldipy.lattice.notes import Weights
from kaldipy.options import option, require

WORDS = option("", "words.txt, for lattices that do not come from decode.")

_LARGEST_SCALE = 1e10


@dataclass(frozen=True)
class Scales:
    """The flags that weigh a lattice's two costs. Any of them replaces the noted scale."""

    acoustic_scale: float | None = option(
        None, "Weight of acoustic costs. Default: the scale that decode used, or else 1."
    )
    inv_acoustic_scale: float | None = option(
        None, "The inverse of --acoustic-scale, which is the usual language model weight."
    )
    lm_scale: float | None = option(None, "Weight of graph costs. Default: 1.")

    def __post_init__(self) -> None:
        require(
            self.inv_acoustic_scale in (None, 1) or self.acoustic_scale in (None, 1),
            "give --acoustic-scale or --inv-acoustic-scale, not both",
        )
        require(self.inv_acoustic_scale != 0, "--inv-acoustic-scale is 0; give its inverse instead")
        require(
            max(abs(self.acoustic or 0), abs(self.lm_scale or 0)) <= _LARGEST_SCALE,
            f"a scale passes {_LARGEST_SCALE:g}; usual ones are from 0.05 to 20",
        )

    @property
    def acoustic(self) -> float | None:
        """The acoustic scale, by whichever flag it was given."""
        if self.inv_acoustic_scale is None or self.acoustic_scale not in (None, 1):
            return self.acoustic_scale
        return 1 / self.inv_acoustic_scale

    def of(self, lattice: Lattice, word_penalty: float | None = None) -> Weights:
        """Return the weights to read this lattice at. If it notes no scale, that is Kaldi's 1."""
        unstated = self.acoustic is None and self.lm_scale is None
        return lattice.notes.weights(
            acoustic_scale=float(lattice.notes.acoustic_scale) if unstated else self.acoustic,
            lm_scale=self.lm_scale,
            word_penalty=word_penalty,
        )


@dataclass(frozen=True)
class Form:
    """Which of Kaldi's two kinds of lattice to write."""

    write_compact: bool = option(True, "False writes an arc for each frame.")

    @property
    def codec(self) -> Codec[Lattice]:
        return LATTICE if self.write_compact else STATE_LATTICE


class Speller:
    """Puts the spellings of a ``words.txt``, if one is named, in the notes of lattices."""

    def __init__(self, name: str) -> None:
        self.symbols = SymbolTable.read(name) if name else None

    def __call__(self, lattice: Lattice) -> Lattice:
        if self.symbols is None:
            return lattice
        words = {word: self.symbols.symbol(word) for word in set(lattice.word.tolist()) if word}
        return lattice.with_notes(replace(lattice.notes, words=words | {0: "<eps>"}))
