"""The work folder, with Kaldi's data, lang and experiment folders. A killed run resumes from it."""

import logging
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from kaldipy.corpus.features import make_features
from kaldipy.errors import UsageError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.io.datadir import DataDir, read_usable
from kaldipy.io.streams import Name, write_text
from kaldipy.io.text import read_text
from kaldipy.parallel.executor import Executor
from kaldipy.train.experiment import digest, read_failures, write_failures
from kaldipy.train.from_corpus.checking import CheckedUtterance

_log = logging.getLogger(__name__)

_MARK = ".kaldipy-train"


def open_work(output: Path, inputs: Iterable[Name]) -> Path:
    """Return ``work`` in `output`, which must be new, empty or one that training has written."""
    for path in filter(None, inputs):
        if Path(path).resolve().is_relative_to(output.resolve()):
            raise UsageError(f"{path} is an input, and is in {output}; name another folder for OUT")
    if output.is_file() or (any(output.glob("[!.]*")) and not (output / _MARK).exists()):
        raise UsageError(f"{output} exists and is not from train; name a new folder for OUT")
    try:
        (output / "work").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"cannot make the folder {output}: {error.strerror}") from None
    write_text(output / _MARK, "kaldipy train may replace the files in this folder.\n")
    return output.resolve() / "work"


def prepare_features(
    folder: Path,
    utterances: Sequence[CheckedUtterance],
    front_end: FrontEndConfig,
    executor: Executor,
    on_progress: Callable[[float, float], None],
) -> tuple[DataDir, dict[str, str]]:
    """Make a data folder with features, unless the same audio already has them.

    Returns:
        Its utterances that have features, and the reason for each other's having none.
    """
    tables = {
        "wav.scp": {each.segment.recording: each.location for each in utterances},
        "segments": {each.key: " ".join(map(str, each.segment)) for each in utterances},
        "utt2spk": {each.key: each.speaker for each in utterances},
    }
    versions = map(_version, tables["wav.scp"].values())
    current = digest([str(folder), repr((tables, front_end)), *versions])
    stamp = folder / "features.stamp"
    if stamp.exists() and read_text(stamp) == current:
        _log.info("Resuming an earlier run.")
    else:
        shutil.rmtree(folder, ignore_errors=True)
        DataDir(tables).write(folder)
        failures = make_features(folder, front_end, executor=executor, on_progress=on_progress)
        write_failures(failures, folder)
        read_usable(folder)[0].write(folder)
        write_text(stamp, current)
    data = DataDir.read(folder)
    text = {each.key: " ".join(each.words) for each in utterances if each.key in data.utt2spk}
    return DataDir({**data.tables, "text": text}, data.settings), read_failures(folder)


def _version(location: str) -> str:
    if not os.path.isfile(location):
        return ""
    status = os.stat(location)
    return f"{status.st_size} {status.st_mtime_ns}"
