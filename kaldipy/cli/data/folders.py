"""Check, repair, cut and featurise Kaldi's data folders."""

import logging
import random
from pathlib import Path
from typing import Literal

from kaldipy.cli._framework import command
from kaldipy.errors import FormatError
from kaldipy.io import datadir
from kaldipy.io.datadir import DataDir
from kaldipy.io.text import read_lines
from kaldipy.options import option, require
from kaldipy.parallel.executor import open_executor

_log = logging.getLogger(__name__)


@command
def validate_data_dir(data: str) -> None:
    """List every problem of a data folder, with its file and line."""
    problems = datadir.check_data_dir(data)
    for problem in problems:
        _log.warning("%s", problem)
    if fatal := sum(problem.fatal for problem in problems):
        raise FormatError(f"{data} has {fatal} problem(s); correct them, or run fix-data-dir")
    _log.info("%s", _summary(DataDir.read(data), data))


@command
def fix_data_dir(data: str) -> None:
    """Sort and clean a data folder, and drop the utterances that some file lacks.

    If anything is wrong, the files are first copied to DATA/.backup.
    """
    fixed, problems = datadir.fix_data_dir(data)
    for problem in problems:
        _log.warning("%s", problem)
    _log.info("%s", _summary(fixed, data))


@command
def subset_data_dir(
    data: str,
    count_or_output: str,
    output: str = "",
    *,
    shortest: bool = option(False, "Take the COUNT shortest utterances, as a flat start likes."),
    first: bool = option(False, "Take the first COUNT utterances."),
    last: bool = option(False, "Take the last COUNT utterances."),
    per_spk: bool = option(False, "Take COUNT utterances of each speaker."),
    speakers: bool = option(False, "Take whole speakers until there are COUNT utterances."),
    utt_list: str = option("", "Take the utterances that begin this file's lines; no COUNT."),
    spk_list: str = option("", "Take the speakers that begin this file's lines; no COUNT."),
) -> None:
    """Copy part of a data folder; by default COUNT utterances, evenly spread.

    subset-data-dir --shortest data/train 500 data/train_short
    """
    listing = utt_list or spk_list
    ways = shortest + first + last + per_spk + speakers + bool(utt_list) + bool(spk_list)
    require(ways <= 1, "choose the utterances in one way only")
    require(
        not output if listing else bool(output) and count_or_output.isdecimal(),
        "write DATA COUNT OUTPUT, or DATA OUTPUT with --utt-list or --spk-list",
    )
    output = output or count_or_output
    require(Path(output).resolve() != Path(data).resolve(), "the output must be another folder")
    whole = DataDir.read(data)
    keys, count = list(whole.utt2spk), 0 if listing else int(count_or_output)
    if listing:
        listed = {line.fields[0] for line in read_lines(listing)}
        keys = [key for key in keys if (key if utt_list else whole.utt2spk[key]) in listed]
    elif shortest:
        durations = whole.table("utt2dur")
        keys = sorted(durations, key=lambda key: float(durations[key]))[:count]
    elif first or last:
        keys = (keys if first else keys[::-1])[:count]
    elif per_spk:
        keys = [key for own in whole.spk2utt.values() for key in _spread(own, count)]
    elif speakers:
        groups, keys = list(whole.spk2utt.values()), []
        random.Random(0).shuffle(groups)
        while groups and len(keys) < count:
            keys += groups.pop()
    else:
        keys = _spread(keys, count)
    part = whole.subset(keys)
    require(bool(part.utt2spk), f"that selects no utterance of {data}")
    part.write(output)
    _log.info("%s", _summary(part, output))


@command
def split_data_dir(
    data: str,
    parts: int,
    *,
    per_utt: bool = option(False, "Let a speaker's utterances go to different parts."),
) -> None:
    """Split a data folder into DATA/splitN/1 and so on, as Kaldi does."""
    name = f"split{parts}" + "utt" * per_utt
    for number, part in enumerate(DataDir.read(data).split(parts, per_utterance=per_utt), 1):
        part.write(Path(data, name, str(number)))


@command
def make_features(
    data: str,
    *,
    kind: Literal["mfcc", "plp", "fbank"] = option("mfcc", "The front end."),
    feature_config: str = option("", "The front end's options, such as conf/mfcc.conf."),
    compress: bool = option(True, "Store about a byte a value, at no cost in accuracy."),
    num_threads: int = option(0, "Threads to use; 0 for one per core."),
    scheduler: str = option("", "Address of a Dask scheduler, to run on its workers instead."),
) -> None:
    """Compute a data folder's features and its speakers' CMVN statistics.

    Utterances without usable audio are named and dropped, after a copy to DATA/.backup.
    """
    from kaldipy.corpus import features
    from kaldipy.feat.config import FrontEndConfig

    config = FrontEndConfig.from_flags(kind, {}, "")
    if feature_config:
        config = FrontEndConfig.read(feature_config, kind)
    with open_executor(num_threads, scheduler) as executor:
        failures = features.make_features(data, config, compress=compress, executor=executor)
    _log.info(
        "%s", _summary(datadir.fix_data_dir(data)[0] if failures else DataDir.read(data), data)
    )


def _spread(keys: list[str], count: int) -> list[str]:
    count = min(count, len(keys))
    return [keys[(2 * index + 1) * len(keys) // (2 * count)] for index in range(count)]


def _summary(data: DataDir, name: str) -> str:
    return f"{name} has {len(data.utt2spk)} utterances of {len(data.spk2utt)} speakers"
