"""Measure how well a lexicon's words can be guessed from its other words."""

import random
from typing import NamedTuple

from kaldipy.lang.g2p import G2p
from kaldipy.lang.g2p_letters import fold
from kaldipy.lang.lexicon import Lexicon
from kaldipy.options import require
from kaldipy.scoring.edits import ErrorCounts, count_errors


class G2pScore(NamedTuple):
    """How the guesses for held-out words compare with the lexicon.

    Attributes:
        words: How many were held out.
        right: Those of which a guess is exactly one of the lexicon's pronunciations.
        phones: The errors of each best guess, against the closest pronunciation.
    """

    words: int
    right: int
    phones: ErrorCounts


def evaluate_g2p(lexicon: Lexicon, share: float = 0.1, nbest: int = 1, seed: int = 0) -> G2pScore:
    """Hold out a random `share` of the words, in all their cases, and learn from the rest."""
    spellings = sorted(set(map(fold, lexicon.by_word)))
    size = round(share * len(spellings)) if 0 < share < 1 else 0
    require(
        0 < size < len(spellings),
        f"cannot hold out {share:g} of {len(spellings)} words; give a share such as 0.1",
    )
    chosen = set(random.Random(seed).sample(spellings, size))
    held_out = [word for word in lexicon.by_word if fold(word) in chosen]
    model = G2p.learn(lexicon.restricted_to(w for w in lexicon.by_word if fold(w) not in chosen))
    right, phones = 0, ErrorCounts()
    for word in held_out:
        listed = [entry.phones for entry in lexicon.by_word[word]]
        guesses = [entry.phones for entry in model.pronounce(word, nbest)] or [()]
        right += any(guess in listed for guess in guesses)
        phones += min((count_errors(way, guesses[0]) for way in listed), key=lambda c: c.errors)
    return G2pScore(len(held_out), right, phones)
