"""Held-out evaluation: WER, CER and tuning of the language model weight."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldipy.io.codecs import MATRIX
from kaldipy.io.datadir import DataDir
from kaldipy.io.tables import read_entry
from kaldipy.lattice.core import Lattice
from kaldipy.model.base import Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.scoring.edits import ErrorCounts
from kaldipy.scoring.sweep import Setting, score_settings, score_words
from kaldipy.search.graph import GraphSearch
from kaldipy.search.passes import DecodingPasses
from kaldipy.search.speakers import group_by_speaker
from kaldipy.train.from_corpus.vocabulary import UNKNOWN

_USUAL = Setting(12, 0)
# Of settings that tie, the first wins, which is the nearest to the usual one.
_SETTINGS = sorted(
    (Setting(weight, penalty) for penalty in (0, 0.5, 1) for weight in range(7, 21)),
    key=lambda each: abs(each.lm_weight - _USUAL.lm_weight) + each.penalty,
)


@dataclass(frozen=True)
class HeldOutScore:
    """The errors at the best setting.

    Attributes:
        unseen: How many reference words are out of the language model's vocabulary.
    """

    words: ErrorCounts
    letters: ErrorCounts
    setting: Setting
    unseen: int


def score_held_out(
    model: Model,
    graph: Path,
    data: DataDir,
    *,
    lm_words: Collection[str],
    options: DecodeOptions,
    num_threads: int,
    on_progress: Callable[[float, float], None],
) -> HeldOutScore:
    """Decode a data folder. An utterance that cannot be decoded counts as deleted."""
    refs, locations = data.text, data.table("feats.scp")
    keys = [key for keys in data.spk2utt.values() for key in keys]
    features = ((key, read_entry(locations[key], MATRIX)) for key in keys)
    decoding = DecodingPasses(model, GraphSearch.open(model, graph, options))
    totals = [ErrorCounts()] * len(_SETTINGS)
    hyps: dict[str, list[Sequence[str]]] = {}
    for key, outcome in decoding.run(group_by_speaker(features, data.utt2spk), num_threads):
        lattice = outcome if isinstance(outcome, Lattice) else Lattice.from_arcs([])
        scores = score_settings(lattice, refs[key], _SETTINGS, ignore=[UNKNOWN])
        totals = [total + score.counts for total, score in zip(totals, scores, strict=True)]
        hyps[key] = [score.words for score in scores]
        on_progress(len(hyps), len(keys))
    best = min(range(len(_SETTINGS)), key=lambda index: totals[index].errors)
    letters = (score_words(refs[key], hyps[key][best], cer=True).counts for key in keys)
    unseen = sum(word not in lm_words for key in keys for word in refs[key])
    return HeldOutScore(totals[best], sum(letters, ErrorCounts()), _SETTINGS[best], unseen)
