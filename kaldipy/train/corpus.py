"""Split a data folder into shards, as Kaldi's ``split_data.sh`` splits it into jobs."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from kaldipy.errors import KaldipyError
from kaldipy.io.codecs import MATRIX
from kaldipy.io.datadir import DataDir
from kaldipy.io.tables import read_entry
from kaldipy.lang.folder import Lang
from kaldipy.options import require
from kaldipy.train.shard import Entry, ShardPlan

_log = logging.getLogger(__name__)

_SAMPLE_SIZE = 20
_FEWEST_FRAMES, _MOST_FRAMES = 30_000, 1_000_000  # in a shard
_USUAL_SHARDS = 1, 2, 4, 8, 16  # these divide among cores; each costs a copy of the statistics
_MODEL_DIM = 40  # roughly, of the features that are held beside the raw ones


def plan_corpus(
    data: DataDir, lang: Lang, num_jobs: int, max_megabytes: int, spill_folder: Path
) -> list[ShardPlan]:
    """Split the corpus into `num_jobs` shards, or with 0 into as many as suit it.

    The split depends on the data alone, never on the machine, so that results do not either.
    """
    locations, cmvn, speaker = data.table("feats.scp"), data.table("cmvn.scp"), data.utt2spk
    words = _word_ids(data.text, lang)
    num_frames, raw_dim = _estimate_size(data)
    parts = _split(data, num_jobs, num_frames)
    speakers = [{speaker[key] for key in keys} for keys in parts]
    num_parts = Counter(name for names in speakers for name in names)
    too_large = 4 * num_frames * (raw_dim + _MODEL_DIM) > max_megabytes * 2**20
    return [
        ShardPlan(
            job=job,
            entries=[
                Entry(key, speaker[key], np.array(words[key], np.int32), locations[key])
                for key in keys
            ],
            cmvn_locations={name: cmvn[name] for name in names},
            shared_speakers=frozenset(name for name in names if num_parts[name] > 1),
            raw_dim=raw_dim,
            spill_folder=spill_folder if too_large else None,
        )
        for job, (keys, names) in enumerate(zip(parts, speakers), start=1)
    ]


def _split(data: DataDir, num_jobs: int, num_frames: int) -> list[list[str]]:
    """Keep speakers whole, as Kaldi does, unless they are too few or uneven to share the work."""
    groups, total = list(data.spk2utt.values()), len(data.utt2spk)
    uneven = False
    if not num_jobs:
        usual = max(count for count in _USUAL_SHARDS if count <= 1 + num_frames / _FEWEST_FRAMES)
        num_jobs = min(total, max(usual, num_frames // _MOST_FRAMES))
        uneven = max(map(len, groups)) > 2 * total / num_jobs
    require(num_jobs <= total, f"--nj={num_jobs} is more than the {total} utterances")
    if num_jobs <= len(groups) and not uneven:
        return [list(chain(*part.spk2utt.values())) for part in data.split(num_jobs)]
    keys = list(chain(*groups))
    cuts = [total * job // num_jobs for job in range(num_jobs + 1)]
    return [keys[start:end] for start, end in pairwise(cuts)]


def _word_ids(text: Mapping[str, Sequence[str]], lang: Lang) -> dict[str, list[int]]:
    unknown = Counter(word for words in text.values() for word in words if word not in lang.words)
    if unknown:
        share = unknown.total() / sum(map(len, text.values()))
        _log.log(
            logging.WARNING if share > 0.1 else logging.INFO,
            "%d words (%.1f%%) are not in the lexicon and become %s; most often %s",
            unknown.total(),
            100 * share,
            lang.words.symbol(lang.oov),
            " ".join(word for word, _ in unknown.most_common(5)),
        )
    return {key: [lang.words.get(word, lang.oov) for word in words] for key, words in text.items()}


def _estimate_size(data: DataDir) -> tuple[int, int]:
    """The number of frames and their usual dimension, from an even sample of the utterances."""
    keys, locations = list(data.utt2spk), data.table("feats.scp")
    shapes, problem = [], "they have no frames"
    for key in keys[:: max(1, len(keys) // _SAMPLE_SIZE)]:
        try:
            shapes.append(read_entry(locations[key], MATRIX).shape)
        except KaldipyError as error:
            problem = f"{key}: {error}"
    dims = Counter(dim for length, dim in shapes if length)
    if not dims:
        raise KaldipyError(f"the features of {data.source} cannot be used; {problem}")
    return len(keys) * sum(length for length, _ in shapes) // len(shapes), dims.most_common(1)[0][0]
