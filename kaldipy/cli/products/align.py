"""Forced alignment of a folder of recordings with their transcripts."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from kaldipy.cli._framework import command
from kaldipy.cli._progress import progress_bar
from kaldipy.errors import KaldipyError, UsageError
from kaldipy.io.streams import allow_pipes, is_pipe
from kaldipy.model.decode_options import NetworkFlags
from kaldipy.options import option

if TYPE_CHECKING:
    from kaldipy.align.report import Report
    from kaldipy.corpus.audio_files import OutputFolder

_log = logging.getLogger(__name__)

_SHOWN = 5
_WORTH_A_LOOK = 0.15


@command
def align(
    corpus: str,
    output: str,
    *,
    format: Literal["textgrid", "json", "ctm"] = option("textgrid", "What to write."),
    model: str = option(
        "", "A model folder or hf:NAME. By default $KALDIPY_MODEL, or the built-in English."
    ),
    lexicon: str = option("", "Lines of WORD PHONE..., which add to the model's or replace them."),
    speakers: Literal["folder", "prefix", "file", "one"] = option(
        "folder", "What a speaker's files share; a prefix ends at the name's first - or _."
    ),
    language: str = option("", "Such as en or de, for reading numerals. By default the lexicon's."),
    feature_config: str = option("", "The mfcc.conf of a model that Kaldi trained."),
    network: NetworkFlags,
    num_threads: int = option(0, "Threads to use; 0 for one per core."),
) -> int:
    """Find when each word and phone is said, in recordings that have transcripts.

    CORPUS holds audio files, each with a .txt, .lab or TextGrid of the same name. Or it is a Kaldi
    data folder, as DIR or scp:DIR/wav.scp, whose commands are run. OUTPUT gets a file for each
    recording, report.csv with the most doubtful ones first, and unknown-words.dict with the
    pronunciations that were guessed.

        kaldipy align interviews aligned

    The exit status is 1 if any file could not be aligned.
    """
    from kaldipy.align.aligner import Aligner
    from kaldipy.align.report import Report
    from kaldipy.corpus.audio_files import OutputFolder
    from kaldipy.corpus.transcripts import read_corpus
    from kaldipy.export.formats import EXTENSIONS, format_transcript
    from kaldipy.model.base import Model

    with allow_pipes():
        found = read_corpus(corpus, speakers=speakers)
    folder = OutputFolder(output, [*found.files, lexicon, feature_config])
    with allow_pipes(is_pipe(lexicon) or is_pipe(feature_config)):
        opened = Model.open(model, feature_config=feature_config, **vars(network))
        aligner = Aligner(opened, lexicon=lexicon, language=language)
    report, failures = (
        Report(),
        [(each.place, each.message) for each in found.problems if each.fatal],
    )
    has_commands = any(is_pipe(each.audio) for each in found.recordings)
    with progress_bar("Aligning") as show, allow_pipes(has_commands):
        for recording, result in aligner.align_all(
            found.recordings,
            num_threads=num_threads,
            progress=lambda done: show(done, len(found.recordings)),
        ):
            try:
                if isinstance(result, KaldipyError):
                    raise result
                _write(folder, result.name, EXTENSIONS[format], format_transcript(result, format))
                report.add(result)
            except KaldipyError as error:
                failures.append((recording.name, str(error)))
    _summarize(report, folder, failures)
    for problem in found.problems:
        if not problem.fatal:
            _log.warning("%s: %s", problem.place, problem.message)
    for place, reason in failures:
        _log.error("%s: %s", place, reason)
    _log.info("Aligned %d, failed %d.", len(report.rows), len(failures))
    return 1 if failures else 0


def _write(folder: "OutputFolder", name: str, extension: str, text: str) -> Path:
    """Write NAME, or NAME.aligned where that would replace an input."""
    try:
        folder.path(name + extension)
    except UsageError:
        name += ".aligned"
    return folder.write(name + extension, text)


def _summarize(report: "Report", folder: "OutputFolder", failures: list[tuple[str, str]]) -> None:
    path = _write(folder, "unknown-words", ".dict", report.lexicon())
    if report.guesses:
        some = " ".join(list(report.guesses)[:_SHOWN])
        _log.info(
            "Words not in the lexicon: %d, such as %s. See %s.", len(report.guesses), some, path
        )
    path = _write(folder, "report", ".csv", report.ranking(failures))
    if worst := [row.name for row in sorted(report.rows)[::-1] if row.doubt >= _WORTH_A_LOOK]:
        some = ", ".join(worst[:_SHOWN])
        _log.info("Doubtful files: %d, the worst being %s. See %s.", len(worst), some, path)
