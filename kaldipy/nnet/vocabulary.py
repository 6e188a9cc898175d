"""The token inventory of a CTC network, and conversion between tokens and words."""

import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import MismatchError

_STAND_INS = str.maketrans({"’": "'", "ʼ": "'"})


@dataclass(frozen=True)
class CtcTokens:
    """What each column of a network's scores stands for.

    Attributes:
        tokens: The text of each column; empty for those that spell nothing.
        blank: The column of CTC's blank.
        delimiter: The column of the token that parts words.
    """

    tokens: tuple[str, ...]
    blank: int
    delimiter: int

    @cached_property
    def letters(self) -> dict[str, int]:
        """The column of each token that words are spelled with."""
        return {token: column for column, token in enumerate(self.tokens) if token}

    def spell(self, word: str) -> tuple[str, ...]:
        """Return a word's tokens, or none if it has a letter or digit that no token covers.

        Case, accents and punctuation are kept only as far as the tokens have them.
        """
        text, spelling = unicodedata.normalize("NFC", word), []
        while text:
            size = min(len(text), self._longest)
            while size > 1 and text[:size] not in self.letters:
                size -= 1
            tokens = [text[:size]] if size > 1 else self._character(text[0])
            if tokens is None:
                return ()
            spelling += tokens
            text = text[size:]
        return tuple(spelling)

    def check(self, scores: Floats) -> None:
        """Raise a `MismatchError` unless the scores have a column for each token."""
        if scores.shape[1:] != (len(self.tokens),):
            raise MismatchError(
                f"the scores have {scores.shape[-1]} columns but the model has "
                f"{len(self.tokens)} tokens; make them with its own compute-ctc-scores"
            )

    def greedy(self, scores: Floats) -> list[str]:
        """Read words off the best token of each frame, (frames, tokens), with no search."""
        self.check(scores)
        best = scores.argmax(axis=1)
        columns = best[np.diff(best, prepend=-1) != 0].tolist()
        return "".join(" " if c == self.delimiter else self.tokens[c] for c in columns).split()

    @cached_property
    def _longest(self) -> int:
        return max(map(len, self.letters), default=1)

    def _character(self, character: str) -> list[str] | None:
        parts = unicodedata.normalize("NFKD", character.translate(_STAND_INS))
        bare = "".join(part for part in parts if not unicodedata.combining(part))
        for text in (character, parts, bare):
            for form in (text, text.upper(), text.lower()):
                if all(letter in self.letters for letter in form):
                    return list(form)
        return None if character.isalnum() else []
