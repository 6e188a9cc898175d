"""Train a model from a checked corpus: features, a lang folder, the stages, a test and packing."""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

from kaldipy.graph.folder import make_graph
from kaldipy.io.datadir import DataDir, Problem
from kaldipy.io.streams import Name, allow_pipes, write_text
from kaldipy.lang.language_model import format_lm
from kaldipy.lang.lexicon import Lexicon, write_lexicon
from kaldipy.lang.prepare import make_lang
from kaldipy.lm.kneser_ney import TrainLmOptions, train_lm
from kaldipy.lm.mapped import write_mapped
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.pruning import PruneOptions
from kaldipy.model.base import Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.packing import pack_model
from kaldipy.options import require
from kaldipy.parallel.executor import Executor, open_executor
from kaldipy.train.experiment import products, read_failures
from kaldipy.train.from_corpus import plan
from kaldipy.train.from_corpus.checking import CheckedCorpus, CheckedUtterance
from kaldipy.train.from_corpus.options import TrainingOptions
from kaldipy.train.from_corpus.report import TrainingReport
from kaldipy.train.from_corpus.testing import HeldOutScore, score_held_out
from kaldipy.train.from_corpus.vocabulary import UNKNOWN
from kaldipy.train.from_corpus.work import open_work, prepare_features
from kaldipy.train.loop import train

_log = logging.getLogger(__name__)

Progress: TypeAlias = Callable[[str], AbstractContextManager[Callable[[float, float], None]]]

_MOST_NGRAMS = 1_000_000
_SMALL_VOCABULARY = 2000  # a wide search of so few words costs little
_WIDE = DecodeOptions(beam=20.0, lattice_beam=8.0)
_SHORTEST_PROMPT = 4  # words; shorter sentences recur by chance


@contextmanager
def _no_progress(title: str) -> Iterator[Callable[[float, float], None]]:
    yield lambda done, total: None


def train_model(
    corpus: CheckedCorpus,
    output: Name,
    options: TrainingOptions | None = None,
    *,
    num_threads: int = 0,
    scheduler: str | None = None,
    progress: Progress = _no_progress,
) -> TrainingReport:
    """Write the model folder `output`. A run that was killed resumes from its checkpoint.

    Args:
        corpus: From `kaldipy.train.from_corpus.checking.check_corpus`, with the same `options`.
        output: A new folder, or the output of an earlier run.
        options: The choices that the data does not make.
        num_threads: 0 for one per core.
        scheduler: The address of a Dask scheduler, whose workers then make features and train.
        progress: Takes a step's title, and gives a function for the work done and the work in all.
    """
    options, output = options or TrainingOptions(), Path(output)
    require(bool(corpus.utterances), f"nothing in {corpus.folder} can be used; see the problems")
    front_end = plan.choose_front_end(corpus.utterances)
    with open_executor(num_threads, scheduler) as executor:
        work = open_work(output, [corpus.folder, options.lexicon, options.text])
        make_lang(corpus.vocabulary.dictionary(), UNKNOWN, work / "lang")
        with progress("features") as on_progress:
            data, failures = prepare_features(
                work / "data/all", corpus.utterances, front_end, executor, on_progress
            )
        usable = [each for each in corpus.utterances if each.key not in failures]
        held_out = plan.hold_out(usable, options.held_out)
        keys = {each.key for each in held_out}
        training = [each for each in usable if each.key not in keys]
        run = _Run(corpus, work, data, progress)
        system = run.train(training, options.system, executor)
    failures |= {key: f"not aligned: {why}" for key, why in read_failures(system).items()}
    score = run.test(system, training, held_out, num_threads) if held_out else None
    run.pack(system, score, output)
    late = [Problem(u.place, failures[u.key]) for u in corpus.utterances if u.key in failures]
    report = TrainingReport(
        system=system.name,
        training=[each for each in training if each.key not in failures],
        held_out=held_out,
        score=score,
        vocabulary=corpus.vocabulary,
        problems=[*corpus.problems, *late],
    )
    write_text(output / "report.txt", report.format())
    if not options.keep_work:
        shutil.rmtree(work)
    return report


@dataclass(frozen=True)
class _Run:
    corpus: CheckedCorpus
    work: Path
    data: DataDir
    progress: Progress

    @property
    def lang(self) -> Path:
        return self.work / "lang"

    @property
    def search(self) -> DecodeOptions:
        sentences = [*(each.words for each in self.corpus.utterances), *self.corpus.more_text]
        is_small = len({word for words in sentences for word in words}) < _SMALL_VOCABULARY
        return _WIDE if is_small else DecodeOptions()

    @allow_pipes(False)  # the work folder's feats.scp may be anyone's
    def train(
        self, utterances: Sequence[CheckedUtterance], last: str | None, executor: Executor
    ) -> Path:
        """Run the stages, and return the last one's experiment folder."""
        stages = plan.choose_stages(utterances, last)
        everything = self._write("train", utterances)
        shortest = self._write("mono", plan.for_monophones(utterances))
        source = None
        for number, (name, stage) in enumerate(stages.items(), 1):
            _log.info("Training stage %d of %d: %s.", number, len(stages), name)
            data, folder = everything if source or len(stages) == 1 else shortest, self.work / name
            with self.progress(name) as bar:
                train(
                    stage,
                    data,
                    self.lang,
                    folder,
                    source=source,
                    executor=executor,
                    on_progress=bar,
                )
            source = folder
        return folder

    @allow_pipes(False)
    def test(
        self,
        system: Path,
        training: Sequence[CheckedUtterance],
        held_out: Sequence[CheckedUtterance],
        num_threads: int,
    ) -> HeldOutScore:
        """Score with a language model that has seen neither the held-out text nor copies of it."""
        _log.info("Testing on %d held-out utterances.", len(held_out))
        prompts = {tuple(each.words) for each in held_out if len(each.words) >= _SHORTEST_PROMPT}
        sentences = [*(each.words for each in training), *self.corpus.more_text]
        # The words of a copy stay, one by one, for they were in the training speech.
        parts = ([[w] for w in each] if tuple(each) in prompts else [each] for each in sentences)
        lm = self._write_lm([part for group in parts for part in group], "lm_test.bin")
        format_lm(self.lang, self.work / "lm_test.bin", self.work / "lang_test")
        make_graph(self.work / "lang_test", system, self.work / "graph")
        with self.progress("testing") as on_progress:
            return score_held_out(
                Model.open(system),
                self.work / "graph",
                DataDir.read(self._write("held_out", held_out)),
                lm_words=lm.word_ids,
                options=self.search,
                num_threads=num_threads,
                on_progress=on_progress,
            )

    def pack(self, system: Path, score: HeldOutScore | None, output: Path) -> None:
        """Write the model, with a language model of all the text and the best weights."""
        corpus, defaults = self.corpus, self.search
        self._write_lm([*(each.words for each in corpus.utterances), *corpus.more_text], "lm.bin")
        if score:
            weight, penalty = score.setting
            defaults = replace(defaults, acoustic_scale=1 / weight, word_ins_penalty=float(penalty))
        for stale in [*products(output), output / "guessed.txt"]:
            stale.unlink(missing_ok=True)
        pack_model(system, self.lang, self.work / "lm.bin", output, defaults)
        if corpus.vocabulary.guessed:
            write_lexicon(Lexicon(corpus.vocabulary.guessed), output / "guessed.txt")

    def _write(self, name: str, utterances: Sequence[CheckedUtterance]) -> Path:
        folder = self.work / "data" / name
        self.data.subset(each.key for each in utterances).write(folder)
        return folder

    def _write_lm(self, sentences: Sequence[Sequence[str]], name: str) -> NgramModel:
        pruning = PruneOptions(max_ngrams=_MOST_NGRAMS)
        options = TrainLmOptions(unk_symbol=UNKNOWN, pruning=pruning)
        lm = train_lm(map(self.corpus.vocabulary.known, sentences), options)
        write_mapped(lm, self.work / name)
        return lm
