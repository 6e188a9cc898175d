"""The training report: data, lexicon, held-out error rates and problems."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kaldipy.info.facts import length_of_time, some
from kaldipy.io.datadir import Problem
from kaldipy.train.from_corpus.checking import CheckedUtterance
from kaldipy.train.from_corpus.plan import total_seconds
from kaldipy.train.from_corpus.testing import HeldOutScore
from kaldipy.train.from_corpus.vocabulary import CorpusLexicon

_SYSTEMS = {
    "mono": "monophones",
    "deltas": "triphones",
    "lda-mllt": "triphones with LDA and MLLT",
    "sat": "speaker-adapted triphones",
}


@dataclass(frozen=True)
class TrainingReport:
    """The outcome of `kaldipy.train.from_corpus.run.train_model`.

    Attributes:
        system: The last stage.
        score: None if nothing was held out.
        problems: Those that are fatal kept a file or an utterance out of training.
    """

    system: str
    training: Sequence[CheckedUtterance]
    held_out: Sequence[CheckedUtterance]
    score: HeldOutScore | None
    vocabulary: CorpusLexicon
    problems: Sequence[Problem]

    def summary(self) -> str:
        """Give the data, the words and the error rates in a few lines."""
        lines = [
            f"Trained {_SYSTEMS[self.system]} on {describe_speech(self.training)}.",
            *describe_words(self.vocabulary),
            *self._test_lines(),
        ]
        return "".join(f"{line}\n" for line in lines)

    def format(self) -> str:
        """Give the summary, then every problem, unpronounceable word and held-out utterance."""
        counts = self.vocabulary.unpronounceable.most_common()
        sections = {
            "Left out": [str(problem) for problem in self.problems if problem.fatal],
            "Other problems": [str(problem) for problem in self.problems if not problem.fatal],
            "Words with no pronunciation": [f"{word} {count}" for word, count in counts],
            "Held out": [each.place for each in self.held_out],
        }
        parts = (
            "\n  ".join([f"\n{title}", *rows]) + "\n" for title, rows in sections.items() if rows
        )
        return (self.summary() + "".join(parts)).encode(errors="replace").decode()

    def _test_lines(self) -> Iterator[str]:
        if (score := self.score) is None:
            yield "Nothing was held out, so the error rate is not known."
            return
        trained = {each.speaker for each in self.training}
        overlaps = any(each.speaker in trained for each in self.held_out)
        yield f"Tested on {describe_speech(self.held_out)}" + (
            ", also heard in training." if overlaps else "."
        )
        yield f"{score.words.line('WER')} {score.setting}"
        yield score.letters.line("CER")
        if score.unseen:
            share = score.unseen / score.words.tokens
            yield f"{share:.1%} of the test words are not in the training text; --text adds words."


def describe_speech(utterances: Sequence[CheckedUtterance]) -> str:
    """Say how much speech there is."""
    time = length_of_time(total_seconds(utterances))
    speakers = len({each.speaker for each in utterances})
    return f"{time}: {len(utterances):,} utterance(s) of {speakers:,} speaker(s)"


def describe_words(vocabulary: CorpusLexicon) -> Iterator[str]:
    """Say how many words there are, and which the lexicon lacked."""
    lexicon = vocabulary.lexicon
    yield f"The lexicon has {len(lexicon.by_word):,} words and {len(lexicon.phones):,} phones."
    if guessed := dict.fromkeys(entry.word for entry in vocabulary.guessed):
        yield f"Guessed how to say {len(guessed):,} word(s): {some(guessed)}"
    if unknown := [word for word, _ in vocabulary.unpronounceable.most_common()]:
        yield f"Cannot say {len(unknown):,} word(s), which count as unknown: {some(unknown)}"
