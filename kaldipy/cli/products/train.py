"""Train a model from recordings and transcripts, in one command."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from kaldipy.cli._framework import command
from kaldipy.cli._progress import progress_bar
from kaldipy.io.streams import allow_pipes
from kaldipy.options import option, require
from kaldipy.train.from_corpus.options import TrainingOptions

_log = logging.getLogger(__name__)

# The loggers that report each file and each iteration.
_STEPS = (
    "io.audio",
    "corpus.features",
    "lang.prepare",
    "lang.language_model",
    "lm",
    "graph",
    "tree",
    "train",
)


@command
def train(
    corpus: str,
    out: str = "",
    *,
    options: TrainingOptions,
    check: bool = option(False, "Only check the corpus and list its problems; OUT is not needed."),
    num_threads: int = option(0, "Threads to use; 0 for one per core."),
    scheduler: str = option("", "Address of a Dask scheduler, to run on its workers instead."),
) -> int:
    """Train a recogniser and aligner for any language, and report its error rate.

    CORPUS holds audio files with .txt, .lab or TextGrid transcripts of the same names, best in a
    folder for each speaker. Or it is a Kaldi data folder, as DIR or scp:DIR/wav.scp, whose commands
    are run. OUT becomes a model folder for the --model of transcribe, align and decode. A killed
    run resumes when it is started again. Files that cannot be used are listed at the end, and the
    exit status is then 1.

        train recordings my-model
        train --lexicon=lexicon.txt --text=books.txt recordings my-model
    """
    from kaldipy.train.from_corpus.checking import check_corpus
    from kaldipy.train.from_corpus.report import describe_speech, describe_words
    from kaldipy.train.from_corpus.run import train_model

    require(check or bool(out), "name the folder OUT for the model; see train --help")
    with _quiet_steps(), allow_pipes():  # for a data folder, and for flags typed as pipes
        checked = check_corpus(corpus, options)
        for problem in checked.problems:
            _log.warning("%s", problem)
        found = f"Found {describe_speech(checked.utterances)}."
        if check:
            print(found, *describe_words(checked.vocabulary), sep="\n")
            return int(any(problem.fatal for problem in checked.problems))
        _log.info("%s", found)
        report = train_model(
            checked,
            out,
            options,
            num_threads=num_threads,
            scheduler=scheduler,
            progress=progress_bar,
        )
    print(f"{report.summary()}The model is in {out}, with report.txt.", flush=True)
    if left_out := [problem for problem in report.problems if problem.fatal]:
        _log.error("left out of training:%s", "".join(f"\n  {problem}" for problem in left_out))
    return int(bool(left_out))


@contextmanager
def _quiet_steps() -> Iterator[None]:
    """Hide the steps' own logs, unless --verbose asks for details."""
    verbose = _log.isEnabledFor(logging.DEBUG)
    loggers = [] if verbose else [logging.getLogger(f"kaldipy.{name}") for name in _STEPS]
    own = logging.getLogger("kaldipy.train.from_corpus")
    own.setLevel(own.getEffectiveLevel())
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger in (own, *loggers):
            logger.setLevel(logging.NOTSET)
