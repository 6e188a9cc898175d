"""Grapheme-to-phoneme (G2P) conversion of words that a lexicon lacks."""

import logging

from kaldipy.cli._framework import command, was_given
from kaldipy.io.text import read_lines
from kaldipy.lang.g2p_letters import fold
from kaldipy.lang.lexicon import Lexicon, read_lexicon, write_lexicon
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@command
def g2p(
    *words: str,
    file: str = option("", "Take the words of this text file too; - is standard input."),
    lexicon: str = option("", "The lexicon to learn from, with lines of WORD PHONE PHONE..."),
    model: str = option(
        "", "Use this model's lexicon. By default $KALDIPY_MODEL, or the built-in English."
    ),
    nbest: int = option(1, "Guesses for each word."),
    probabilities: bool = option(False, "Add each one's probability, relative to the best."),
    missing: bool = option(False, "Leave out the words that the lexicon has."),
    evaluate: bool = option(False, "Take no words, but score guesses for part of the lexicon."),
    held_out: float = option(0.1, "The share of its words that --evaluate holds out."),
    seed: int = option(0, "Chooses those words."),
) -> int:
    """Print pronunciations: the lexicon's own, or else guesses that are learned from it.

    The output is a lexicon. With neither WORDS nor --file, words come from standard input. A word
    with letters that the lexicon never uses is named at the end, and the exit status is 1.

        g2p --nbest=3 Kaldi Nakamura
        g2p --lexicon=lexicon.txt --missing --file=words.txt > more.txt
    """
    from kaldipy.lang.g2p import guess_missing

    require(not (lexicon and model), "give --lexicon or --model, not both")
    known = read_lexicon(lexicon) if lexicon else _lexicon_of(model)
    if evaluate:
        require(not (words or file or missing or probabilities), "--evaluate takes no words")
        _print_score(known, held_out, nbest, seed)
        return 0
    require(not (was_given("held_out") or was_given("seed")), "that flag is only for --evaluate")
    lines = [line.text for line in read_lines(file or "-")] if file or not words else []
    wanted = [word for text in (*words, *lines) for word in text.split()]
    guesses = guess_missing(known, wanted, nbest)
    found = known.with_entries(guesses.entries)
    if missing:
        listed = set(map(fold, known.by_word))
        wanted = [word for word in wanted if fold(word) not in listed]
    write_lexicon(found.restricted_to(wanted), "-", probabilities=probabilities)
    if guesses.unpronounceable:
        _log.error(
            "no pronunciation for %s; use the lexicon's letters, and write numbers out",
            " ".join(guesses.unpronounceable),
        )
    return int(bool(guesses.unpronounceable))


def _lexicon_of(model: str) -> Lexicon:
    from kaldipy.model.base import Model

    return Model.open(model).lexicon


def _print_score(lexicon: Lexicon, share: float, nbest: int, seed: int) -> None:
    from kaldipy.lang.g2p_evaluation import evaluate_g2p

    words, right, phones = evaluate_g2p(lexicon, share, nbest, seed)
    among = f" among the best {nbest}" * (nbest > 1)
    print(
        f"{100 * right / words:.2f}% of held-out words exactly right{among} [ {right} / {words} ]"
    )
    print(phones.line("PER"))
