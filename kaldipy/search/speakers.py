"""Sort a stream of utterances into speakers, without waiting for its end."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

from kaldipy.arrays import Floats

_log = logging.getLogger(__name__)

SpeakerUtterances: TypeAlias = list[tuple[str, Floats]]
"""One speaker's utterances: each one's key and raw features (frames, dim)."""

_MAX_WAITING_FRAMES = 5_000_000  # 14 hours, or 260 MB of MFCCs


def group_by_speaker(
    utterances: Iterable[tuple[str, Floats]], utt2spk: Mapping[str, str] | None = None
) -> Iterator[SpeakerUtterances]:
    """Give each speaker, in order of appearance, once all that `utt2spk` lists for them has come.

    An utterance that it does not list is a speaker of its own. If more than 14 hours are waiting,
    the earliest speaker goes with what there is.
    """
    expected: Counter[object] = Counter((utt2spk or {}).values())
    waiting: dict[object, SpeakerUtterances] = {}
    frames = 0
    for key, features in utterances:
        if utt2spk is not None and key not in utt2spk:
            _log.warning("%s: utt2spk does not list it, so it is a speaker of its own", key)
        waiting.setdefault((utt2spk or {}).get(key) or object(), []).append((key, features))
        frames += len(features)
        while waiting:
            name, speaker = next(iter(waiting.items()))
            if len(speaker) < expected[name] and frames <= _MAX_WAITING_FRAMES:
                break
            frames -= sum(len(features) for _, features in speaker)
            yield waiting.pop(name)
    yield from waiting.values()
