"""Compare transcripts with their references."""

from dataclasses import dataclass
from typing import Literal

from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._transcripts import read_transcripts
from kaldipy.errors import MismatchError
from kaldipy.io.codecs import TOKENS
from kaldipy.io.tables import TableLookup
from kaldipy.options import option
from kaldipy.scoring.bootstrap import confidence_interval, probability_of_improvement
from kaldipy.scoring.edits import ErrorCounts, align, characters, count_errors


@dataclass(frozen=True)
class _Comparison:
    mode: Literal["strict", "present", "all"] = option(
        "strict", "A reference with no hypothesis is an error, is left out, or counts as deleted."
    )
    cer: bool = option(False, "Count characters, without spaces, rather than words.")
    text: bool | None = no_effect("words and word-ids are both compared as text")

    @property
    def name(self) -> str:
        return "CER" if self.cer else "WER"

    def count(self, references: str, *hypotheses: str) -> tuple[list[list[ErrorCounts]], int]:
        """Return each system's errors by sentence, and how many sentences some system lacks."""
        ref, systems = read_transcripts(references), list(map(read_transcripts, hypotheses))
        absent = {key: name for name, hyp in zip(hypotheses, systems) for key in ref.keys() - hyp}
        if absent and self.mode == "strict":
            raise MismatchError(
                f"{absent[min(absent)]} has no hypothesis for {min(absent)} ({len(absent)} missing "
                "in all); --mode=present leaves those out, and --mode=all counts them as deleted"
            )
        keys = [key for key in ref if self.mode == "all" or key not in absent]
        if not keys:
            raise MismatchError(f"{references} and {hypotheses[0]} share no key; check the paths")
        split = characters if self.cer else list
        return [
            [count_errors(split(ref[key]), split(hyp.get(key, []))) for key in keys]
            for hyp in systems
        ], len(absent)


@command
def compute_wer(references: str, hypotheses: str = "ark:-", *, comparison: _Comparison) -> None:
    """Print the word and sentence error rates of transcripts.

    compute-wer --mode=present ark:data/test/text ark:hyp.txt
    """
    (sentences,), absent = comparison.count(references, hypotheses)
    total = sum(sentences, ErrorCounts())
    wrong, count = total.wrong_sentences, total.sentences
    print(total.line(comparison.name) + " [PARTIAL]" * bool(absent))
    print(f"%SER {100 * wrong / count:.2f} [ {wrong} / {count} ]")
    print(f"Scored {count} sentences, {absent} not present in hyp.")


@command
def compute_wer_bootci(
    references: str,
    hypotheses: str,
    other_hypotheses: str = "",
    *,
    comparison: _Comparison,
    replications: int = option(10_000, "How many times to resample the sentences."),
) -> None:
    """Print a 95% interval for the error rate, by the bootstrap over sentences.

    Given a second system's hypotheses, also print how likely it is to be the better one.
    """
    systems, _ = comparison.count(references, hypotheses, *filter(None, [other_hypotheses]))
    for number, sentences in enumerate(systems, 1):
        print(f"Set{number}: {confidence_interval(sentences, replications).line(comparison.name)}")
    if other_hypotheses:
        chance = probability_of_improvement(systems[0], systems[1], replications)
        print(f"Probability of Set2 improving Set1: {100 * chance:.2f}")


@command
def align_text(
    references: str,
    hypotheses: str,
    output: str = "ark,t:-",
    *,
    special_symbol: str = option("<eps>", "What stands opposite an inserted or deleted word."),
    separator: str = option(";", "What stands between the pairs."),
) -> None:
    """Pair up the words of two sets of transcripts, as "key a a ; b <eps> ; c d"."""
    with TableLookup(hypotheses, TOKENS) as hyp:

        def pair_up(key: str, ref: list[str]) -> list[str]:
            if special_symbol in ref + hyp[key]:
                raise MismatchError(f"it has the word {special_symbol}; change --special-symbol")
            pairs = align(ref, hyp[key])
            return [word or special_symbol for pair in pairs for word in (separator, *pair)][1:]

        convert_table(references, TOKENS, pair_up, output, TOKENS)
