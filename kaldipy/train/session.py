"""A training session: alignment, accumulation and fMLLR over all the shards of a corpus."""

from __future__ import annotations

import logging
import operator
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kaldipy import __version__
from kaldipy.decoder.align import AlignOptions, ViterbiAligner
from kaldipy.errors import KaldipyError, MismatchError, UsageError
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.graph.training import TrainingGraphCompiler
from kaldipy.hmm.alignment import frame_weights
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.datadir import DataDir
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name, atomic_folder, write_text
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.folder import Lang
from kaldipy.model.front_end import store_model_front_end
from kaldipy.options import require
from kaldipy.parallel.executor import Executor, ThreadExecutor
from kaldipy.parallel.shards import sum_pairwise
from kaldipy.train import aligning, experiment, gathering
from kaldipy.train.corpus import plan_corpus
from kaldipy.train.experiment import Stamp, System, digest, products
from kaldipy.train.options import AlignmentOptions, Resources
from kaldipy.train.shard import (
    Shard,
    content_digest,
    load_shard,
    with_features,
    with_further_transforms,
)
from kaldipy.transform.fmllr import FmllrOptions, estimate_fmllr_with_backoff

R = TypeVar("R")
E = TypeVar("E")

_log = logging.getLogger(__name__)
_FAILURES_SHOWN = 5


class _Status(NamedTuple):
    num_aligned: int
    num_adapted: int
    num_speakers: int
    failures: dict[str, str]


class Session:
    """What a stage works with. `kaldipy.train.loop.train` makes one.

    Attributes:
        data: The data folder.
        lang: The lang folder.
        shards: The corpus; see `kaldipy.train.shard`.
        raw_dim: The dimension of the stored features.
        source: The experiment folder to start from, if any.
        output: The experiment folder to write.
    """

    def __init__(
        self,
        data: Name,
        lang: Name,
        output: Name,
        source: Name | None,
        settings: object,
        options: AlignmentOptions,
        executor: Executor | None,
        resources: Resources,
        other_inputs: Sequence[Path] = (),
    ) -> None:
        """Load the corpus. The `repr` of `settings` stands for every option that matters."""
        self.data, self._lang_folder, self._options = Path(data), Path(lang), options
        self.output = Path(output).resolve()
        self.source = None if source is None else Path(source).resolve()
        self.lang = Lang.read(lang)
        self._check_source()
        corpus = DataDir.read(data)
        self._front_end = corpus.settings.section("front-end")
        plans = plan_corpus(corpus, self.lang, options.nj, resources.max_memory, self.output)
        try:
            self.output.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"cannot make the folder {output}: {error.strerror}") from None
        self.raw_dim, self._num_jobs = plans[0].raw_dim, len(plans)
        self.shards = (executor or ThreadExecutor()).shards(load_shard, plans)
        self._data_digest = digest([*self.shards.map(content_digest), self._lang_folder / "L.fst"])
        files = [self._lang_folder / "topo", *sorted(self._lang_folder.glob("phones/*"))]
        files += [*(products(self.source) if self.source else ()), *other_inputs]
        self._inputs_digest = digest(
            [__version__, repr((settings, self._front_end)), self._data_digest, *files]
        )

    def total(self, gather: Callable[..., R], *args: Any) -> R:
        """Add up ``gather(shard, *args)`` over the corpus."""
        return self.shards.reduce(gather, operator.add, *args)

    def by_speaker(
        self, gather: Callable[..., R], estimate: Callable[[R], E], *args: Any
    ) -> dict[str, E]:
        """Give each speaker ``estimate(gather(shard, speaker, frames, *args))``.

        What is gathered for a speaker who spans several shards is first added up with ``+``.
        """
        estimates: dict[str, E] = {}
        parts: dict[str, list[R]] = defaultdict(list)
        for whole, shared in self.shards.map(gathering.by_speaker, gather, estimate, *args):
            estimates |= whole
            for speaker, stats in shared.items():
                parts[speaker].append(stats)
        sums = {speaker: sum_pairwise(each, operator.add) for speaker, each in parts.items()}
        return estimates | {speaker: estimate(stats) for speaker, stats in sums.items()}

    def use_features(self, pipeline: FeaturePipeline) -> None:
        """Switch to other features, without speakers' transforms."""
        self.shards.update(with_features, pipeline)

    def weighting(self, transitions: TransitionModel, silence_weight: float) -> gathering.Weighting:
        """Weigh frames of silence by `silence_weight`, and the others by 1."""
        ids = np.arange(1, transitions.num_transition_ids + 1)
        weights = frame_weights(transitions, ids, self.lang.silence, silence_weight)
        return gathering.Weighting(transitions.pdf, np.insert(weights, 0, 0))

    def compiler(self, system: System[Any]) -> TrainingGraphCompiler:
        """What makes the system's training graphs."""
        lang = self.lang
        return TrainingGraphCompiler(
            system.transitions, system.tree, lang.lexicon_fst, lang.disambig
        )

    def gmm_scorer(self, transitions: TransitionModel, gmm: AmDiagGmm) -> GmmScorer:
        """A scorer to align with, with the optional silence boosted."""
        silence = transitions.pdfs_of_phones(self.lang.optional_silence)
        return GmmScorer(gmm.boosted(silence, self._options.boost_silence))

    def align(
        self,
        system: System[Any],
        scorer: aligning.AlignmentScorer,
        *,
        search: AlignOptions | None = None,
        only_missing: bool = False,
    ) -> None:
        """Align the current features. Utterances that fail are left out until the next time."""
        aligner = ViterbiAligner(system.transitions, search or self._options.search)
        compiler = self.compiler(system)
        self.shards.update(
            aligning.align, system.transitions, compiler, aligner, scorer, only_missing
        )
        self.require_alignments()

    def require_alignments(self) -> None:
        """Raise, with one reason, if no utterance at all has an alignment."""
        status = self._status()
        if not status.num_aligned:
            key, reason = min(status.failures.items())
            raise KaldipyError(f"no utterance of {self.data} could be aligned; {key}: {reason}")

    def adapt(
        self,
        system: System[AmDiagGmm],
        options: FmllrOptions,
        silence_weight: float = 0.0,
        scoring: AmDiagGmm | None = None,
    ) -> None:
        """Estimate each speaker's fMLLR transform; `scoring` is the alignment model, if needed."""
        weighting = self.weighting(system.transitions, silence_weight)
        estimate = partial(estimate_fmllr_with_backoff, options=options)
        models = system.model, scoring or system.model
        found = self.by_speaker(gathering.fmllr_stats, estimate, *models, weighting)
        transforms = {speaker: each.transform for speaker, each in found.items()}
        self.shards.update(with_further_transforms, transforms)

    def is_adapted(self) -> bool:
        """Whether every speaker has a transform."""
        status = self._status()
        return status.num_adapted == status.num_speakers

    def start_from_source(
        self, fmllr: FmllrOptions | None = None, *, reuse: bool = True
    ) -> System[AmDiagGmm]:
        """Give the shards the source system's features, transforms and alignments.

        With `reuse`, those in the source folder are taken, unless they are known to belong to
        other data. The source's model aligns the rest, in two passes if it is speaker-adapted.
        """
        if self.source is None:
            raise UsageError("this stage needs a source folder to start from")
        system = experiment.read_gmm_system(self.source)
        system.pipeline.check(self.raw_dim, system.model.dim)
        self.use_features(system.pipeline)
        stamp = Stamp.read(self.source)
        if reuse and (stamp is None or stamp.data == self._data_digest):
            num_jobs = None if stamp else experiment.read_num_jobs(self.source)
            self._read_jobs(system, self.source, num_jobs)
        if system.alignment_model is not None and not self.is_adapted():
            self.use_features(system.pipeline)
            first_pass = self.gmm_scorer(system.transitions, system.alignment_model)
            self.align(system, first_pass)
            self.adapt(system, fmllr or FmllrOptions(), scoring=system.alignment_model)
            self.align(system, self.gmm_scorer(system.transitions, system.model))
        else:
            self.align(system, self.gmm_scorer(system.transitions, system.model), only_missing=True)
        return system

    def restore(self, system: System[Any], checkpoint: Path) -> None:
        """Put the shards back as they were when a checkpoint was saved."""
        self.use_features(system.pipeline)
        self._read_jobs(system, checkpoint, None)

    def current_stamp(self, folder: Path) -> Stamp | None:
        """A folder's stamp, if it was made from this run's inputs and is unchanged since."""
        stamp = Stamp.read(folder)
        if stamp and stamp.inputs == self._inputs_digest:
            return stamp if stamp.products == digest(products(folder)) else None
        return None

    def is_finished(self) -> bool:
        """Whether the output folder already holds this run's result."""
        if finished := self.current_stamp(self.output) is not None:
            _log.info("%s is up to date", self.output)
        return finished

    @contextmanager
    def saving(self, target: Path, iteration: int) -> Iterator[Path]:
        """Give a folder for the system's files; add the corpus's, and move all into `target`."""
        with atomic_folder(target) as folder:
            yield folder
            status = self._status()
            self.shards.map(aligning.write_job, folder, status.num_adapted > 0)
            write_text(folder / "num_jobs", f"{self._num_jobs}\n")
            shutil.copyfile(self._lang_folder / "phones.txt", folder / "phones.txt")
            experiment.write_failures(status.failures, folder)
            flags = store_model_front_end(self._front_end, folder)
            Settings().with_section("front-end", flags).write(folder)
            made = digest(products(folder))
            Stamp(self._data_digest, self._inputs_digest, made, iteration).write(folder)
            for stale in products(target) if target.exists() else ():
                stale.unlink()

    def report_failures(self) -> None:
        """Log the utterances that ended up unused, or the first few and where the list is."""
        status = self._status()
        for key, reason in sorted(status.failures.items())[:_FAILURES_SHOWN]:
            _log.warning("%s: %s", key, reason)
        where = f"; see {self.output / experiment.FAILURES}" if status.failures else ""
        _log.info(
            "%d utterances aligned, %d failed%s", status.num_aligned, len(status.failures), where
        )

    def _status(self) -> _Status:
        aligned, adapted, speakers, failures = zip(*self.shards.map(_shard_status))
        merged = {key: why for part in failures for key, why in part.items()}
        return _Status(sum(aligned), sum(adapted), sum(speakers), merged)

    def _read_jobs(self, system: System[Any], folder: Path, num_jobs: int | None) -> None:
        failures = experiment.read_failures(folder)
        self.shards.update(aligning.read_alignments, system.transitions, folder, num_jobs, failures)
        self.shards.update(aligning.read_transforms, folder, num_jobs)

    def _check_source(self) -> None:
        if self.source is None:
            return
        require(self.source != self.output, "the output folder must differ from the source folder")
        require(self.source.is_dir(), f"{self.source} is not a folder; name one with final.mdl")
        if (path := self.source / "phones.txt").exists():
            theirs, ours = (
                {phone: number for phone, number in table.items() if not phone.startswith("#")}
                for table in (SymbolTable.read(path), self.lang.phones)
            )
            if theirs != ours:
                raise MismatchError(
                    f"{path} numbers the phones otherwise than {self._lang_folder}; "
                    "use the lang folder that the source was trained with"
                )


def _shard_status(shard: Shard) -> _Status:
    speakers = [speaker for speaker, _ in shard.speakers()]
    adapted = sum(speaker in shard.transforms for speaker in speakers)
    failures = {**shard.unreadable, **shard.unaligned}
    return _Status(len(shard.aligned()), adapted, len(speakers), failures)
