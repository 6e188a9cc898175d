"""What the commands that run a training stage share: where it runs, and its progress bar."""

from dataclasses import dataclass
from typing import Any

from kaldipy.cli._progress import progress_bar
from kaldipy.options import option
from kaldipy.parallel.executor import open_executor
from kaldipy.train.loop import Stage, train
from kaldipy.train.options import Resources


@dataclass(frozen=True)
class Runtime:
    """Where a stage runs. None of this changes its result."""

    num_threads: int = option(0, "Threads to use; 0 for one per core.")
    scheduler: str = option("", "Address of a Dask scheduler, to run on its workers instead.")
    resources: Resources = Resources()


def run_stage(
    stage: Stage[Any], data: str, lang: str, source: str | None, output: str, runtime: Runtime
) -> None:
    """Train, with a progress bar if standard error is a terminal."""
    with (
        open_executor(runtime.num_threads, runtime.scheduler) as executor,
        progress_bar(output) as on_progress,
    ):
        train(
            stage,
            data,
            lang,
            output,
            source=source,
            executor=executor,
            resources=runtime.resources,
            on_progress=on_progress,
        )
