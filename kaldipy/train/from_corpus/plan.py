"""Choose the front end, the held-out set and the model sizes from the amount of data."""

import random
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence

from kaldipy.arrays import Seconds
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.mfcc import MfccOptions
from kaldipy.train.from_corpus.checking import CheckedUtterance
from kaldipy.train.gmm_stage import GmmStage
from kaldipy.train.options import AlignmentOptions
from kaldipy.train.stages import DeltaStage, LdaMlltStage, MonoStage, SatStage
from kaldipy.transform.lda import LdaOptions

_MOST_HELD_OUT = 20 * 60
_MOST_FOR_MONOPHONES = 60 * 60
_FEWEST_FOR_DELTAS, _FEWEST_FOR_LDA = 3 * 60, 15 * 60
_SAT_SPEAKERS, _SAT_SECONDS_EACH = 5, 15
_GAUSSIANS_A_SECOND = 2.5  # at most: each needs about 40 frames
_GAUSSIANS_A_LEAF = 6
_BOOSTED = AlignmentOptions(boost_silence=1.25)  # or early phones learn the pauses beside them
_ANY_LDA = LdaOptions(allow_large_dim=True)  # --system may ask for it on very little speech


def total_seconds(utterances: Iterable[CheckedUtterance]) -> Seconds:
    return sum(each.seconds for each in utterances)


def by_speaker(utterances: Iterable[CheckedUtterance]) -> list[list[CheckedUtterance]]:
    groups = defaultdict(list)
    for each in utterances:
        groups[each.speaker].append(each)
    return list(groups.values())


def choose_front_end(utterances: Sequence[CheckedUtterance]) -> FrontEndConfig:
    """The default MFCCs, or those of the highest rate that nine tenths of the utterances have."""
    rate = sorted(each.sample_rate for each in utterances)[len(utterances) // 10]
    default = MfccOptions().sample_frequency
    return FrontEndConfig("mfcc", MfccOptions(sample_frequency=float(min(rate, default))))


def hold_out(utterances: Sequence[CheckedUtterance], share: float) -> list[CheckedUtterance]:
    """Choose whole speakers if some have little enough speech, and otherwise utterances."""
    wanted = min(share * total_seconds(utterances), _MOST_HELD_OUT)
    for groups in (by_speaker(utterances), [[each] for each in utterances]):
        random.Random(0).shuffle(groups)
        chosen: list[CheckedUtterance] = []
        seconds = 0.0
        for group in groups:
            if seconds < wanted and seconds + total_seconds(group) <= 1.5 * wanted:
                chosen += group
                seconds += total_seconds(group)
        if seconds >= wanted / 2:
            break
    return chosen


def for_monophones(utterances: Sequence[CheckedUtterance]) -> list[CheckedUtterance]:
    """The shortest utterances, up to an hour of them: a flat start aligns those best."""
    chosen, seconds = [], 0.0
    for each in sorted(utterances, key=lambda each: each.seconds):
        if seconds < _MOST_FOR_MONOPHONES:
            chosen.append(each)
            seconds += each.seconds
    return chosen


def choose_stages(utterances: Sequence[CheckedUtterance], last: str | None) -> dict[str, GmmStage]:
    """Name and size each stage, up to `last` or else as far as the data can support."""
    seconds = total_seconds(utterances)
    # Near the sizes that Kaldi's recipes use for 6 hours and for 100.
    usual = 15_000 * (seconds / 3600 / 6) ** 0.4
    gaussians = max(_GAUSSIANS_A_LEAF, int(min(usual, _GAUSSIANS_A_SECOND * seconds)))
    leaves = gaussians // _GAUSSIANS_A_LEAF
    stages: dict[str, GmmStage] = {
        "mono": MonoStage(num_gaussians=min(1000, gaussians), alignment=_BOOSTED),
        "deltas": DeltaStage(num_leaves=leaves, num_gaussians=gaussians, alignment=_BOOSTED),
        "lda-mllt": LdaMlltStage(num_leaves=leaves, num_gaussians=gaussians, lda=_ANY_LDA),
        "sat": SatStage(num_leaves=leaves, num_gaussians=gaussians),
    }
    count = 1 + list(stages).index(last or _last_stage(utterances))
    return dict(list(stages.items())[:count])


def _last_stage(utterances: Sequence[CheckedUtterance]) -> str:
    seconds = list(map(total_seconds, by_speaker(utterances)))
    if sum(seconds) < _FEWEST_FOR_LDA:
        return "mono" if sum(seconds) < _FEWEST_FOR_DELTAS else "deltas"
    can_adapt = len(seconds) >= _SAT_SPEAKERS and statistics.median(seconds) >= _SAT_SECONDS_EACH
    return "sat" if can_adapt else "lda-mllt"
