"""The EM loop that every stage runs, with its checkpoints."""

from __future__ import annotations

import logging
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from kaldipy.io.streams import Name
from kaldipy.parallel.executor import Executor
from kaldipy.train.aligning import AlignmentScorer
from kaldipy.train.experiment import System
from kaldipy.train.options import AlignmentOptions, Resources, Schedule, parse_iterations
from kaldipy.train.session import Session

M = TypeVar("M")

_log = logging.getLogger(__name__)


class Stage(ABC, Generic[M]):
    """One kind of training, for models of type `M`.

    A stage is a frozen options dataclass: its fields are the flags of its command, and a change
    in any of them makes earlier results stale. It keeps no state. What an iteration needs must be
    in the `System` or the shards, and must survive `write` and `read`, for a run to resume.
    """

    schedule: Schedule
    alignment: AlignmentOptions

    @abstractmethod
    def start(self, session: Session) -> System[M]:
        """Make the first model, and leave the shards with its features and alignments."""

    @abstractmethod
    def iterate(
        self, session: Session, system: System[M], iteration: int
    ) -> tuple[System[M], float]:
        """Do one EM step. Also return the log-likelihood per frame from before its update."""

    @abstractmethod
    def scorer(self, session: Session, system: System[M]) -> AlignmentScorer:
        """Make the model ready to align with."""

    @abstractmethod
    def write(self, system: System[M], folder: Path) -> None:
        """Write the system's files into an empty folder."""

    @abstractmethod
    def read(self, folder: Path) -> System[M]:
        """Read what `write` wrote."""

    def realign(self, session: Session, system: System[M], iteration: int) -> None:
        """Align the data again, in the iterations that the schedule names."""
        session.align(system, self.scorer(session, system))

    def finish(self, session: Session, system: System[M]) -> System[M]:
        """Do what remains after the last iteration."""
        return system

    def other_inputs(self) -> list[Path]:
        """Files that the stage reads, besides the data, lang and source folders."""
        return []


def train(
    stage: Stage[M],
    data: Name,
    lang: Name,
    output: Name,
    *,
    source: Name | None = None,
    executor: Executor | None = None,
    resources: Resources | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> System[M]:
    """Run a stage, write its experiment folder `output`, and return the trained system.

    A run that was killed resumes from its last checkpoint, and one that finished is not repeated,
    provided that no input or option has changed.

    Args:
        stage: What to train, and how.
        data: A data folder with `feats.scp`, `cmvn.scp`, `text` and `utt2spk`.
        lang: A lang folder.
        output: The folder to write.
        source: The experiment folder to start from. It aligns whatever it has no alignment for.
        executor: Where the shards live; by default on a thread per core.
        resources: Limits on memory and on lost work.
        on_progress: Called with the iterations done and their total.
    """
    resources = resources or Resources()
    session = Session(
        data,
        lang,
        output,
        source,
        stage,
        stage.alignment,
        executor,
        resources,
        stage.other_inputs(),
    )
    if session.is_finished():
        _remove_checkpoints(session)  # a kill may have come just before they went
        return stage.read(session.output)
    system, done = _resume(stage, session) or (stage.start(session), 0)
    realign_iters = parse_iterations(stage.schedule.realign_iters, "--realign-iters")
    last, saved_at = stage.schedule.num_iters - 1, time.monotonic()
    for iteration in range(done + 1, last + 1):
        if iteration in realign_iters:
            stage.realign(session, system, iteration)
        system, log_likelihood = stage.iterate(session, system, iteration)
        _log.info(
            "iteration %d of %d: log-likelihood %.3f a frame", iteration, last, log_likelihood
        )
        if time.monotonic() - saved_at >= resources.checkpoint_seconds:
            _checkpoint(stage, session, system, iteration)
            saved_at = time.monotonic()
        if on_progress:
            on_progress(iteration, last)
    system = stage.finish(session, system)
    with session.saving(session.output, last) as folder:
        stage.write(system, folder)
    _remove_checkpoints(session)
    session.report_failures()
    return system


def _checkpoints(session: Session) -> list[Path]:
    return sorted(session.output.glob("checkpoint-" + "[0-9]" * 6))


def _checkpoint(stage: Stage[M], session: Session, system: System[M], iteration: int) -> None:
    """A checkpoint is an experiment folder too, and the last one goes only once it is whole."""
    path = session.output / f"checkpoint-{iteration:06d}"
    with session.saving(path, iteration) as folder:
        stage.write(system, folder)
    _remove_checkpoints(session, but=path)


def _remove_checkpoints(session: Session, but: Path | None = None) -> None:
    for path in _checkpoints(session):
        if path != but:
            shutil.rmtree(path)


def _resume(stage: Stage[M], session: Session) -> tuple[System[M], int] | None:
    for path in reversed(_checkpoints(session)):
        if stamp := session.current_stamp(path):
            _log.info("resuming after iteration %d", stamp.iteration)
            system = stage.read(path)
            session.restore(system, path)
            return system, stamp.iteration
        _log.info("%s is from other inputs or options: starting again", path)
    _remove_checkpoints(session)
    return None
