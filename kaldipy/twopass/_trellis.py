"""Pass 1 as an object: it takes frames as they come, and holds the word trellis index."""

import math

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.decodable import Decodable
from kaldipy.decoder.protocol import SearchError
from kaldipy.errors import FormatError, MismatchError
from kaldipy.kernels.memory import reserve
from kaldipy.lm.ngram import LN10
from kaldipy.twopass._beam import ACTIVE, EXIT, LOOKUP, TOKEN, Beam, Pruning
from kaldipy.twopass._factoring import list_successors
from kaldipy.twopass._forward import search_frames
from kaldipy.twopass._tables import FRAME, LINK, WORD_END, Hmms, Scoring, records
from kaldipy.twopass.network import Network
from kaldipy.twopass.options import TwoPassOptions

_BLOCK = 256  # frames scored at a time, so that they are still in the cache when searched
_MOST_NEW = 1 << 22  # HMMs entered on one frame, by all the copies of the word-pair approximation


def weigh(network: Network, lm_weight: float, penalty: float) -> tuple[Scoring, Hmms]:
    """Return a pass's weights, and the HMMs with their transitions weighed to match."""
    scoring = Scoring(float(lm_weight), penalty * LN10, network.options.short_pause_penalty * LN10)
    if network.models.transitions_are_acoustic:
        return scoring, network.hmms
    states, moves = network.hmms.states.copy(), network.hmms.moves.copy()
    states["leave"] *= lm_weight
    moves["log_prob"] *= lm_weight
    return scoring, network.hmms._replace(states=states, moves=moves)


class WordTrellis:
    """The words that pass 1 saw end on each frame of one utterance, and the frames' scores.

    Attributes:
        time: how many frames have been searched.
        scores: float32 (at least `time`, columns), less each frame's offset.
        frames: FRAME for each time up to `time`.
        ends: WORD_END; the first stands for the start of the utterance.
    """

    def __init__(self, network: Network, options: TwoPassOptions, history: int) -> None:
        self.network, widths, lexicon = network, options.widths, network.lexicon
        penalty = options.first_insertion_penalty
        self.scoring, self.hmms = weigh(
            network,
            options.first_lm_weight or options.lm_weight,
            options.insertion_penalty if penalty is None else penalty,
        )
        by_bigram = options.factoring == "bigram"
        self._successors = network.successors if by_bigram else list_successors(lexicon.arcs, None)
        # Under a grammar few words end, and the only one that completes a sentence may lag.
        limited = options.trellis_beam or network.word_model.vocabulary.ids
        trellis_beam = widths.trellis_beam if limited else math.inf
        self._pruning = Pruning(
            widths.first_beam,
            min(widths.first_min_active, widths.first_max_active),
            widths.first_max_active,
            (options.trellis_beam and widths.trellis_beam) or trellis_beam,
            options.word_pairs,
        )
        self._beam, self._count = _new_beam(network, self._pruning), 0
        self.time = 0
        self.scores: Floats = np.empty((0, len(network.indices)), np.float32)
        self.frames = records(FRAME, last_end=[1], floor=-1e30)
        self.ends = records(WORD_END, arc=[-1], previous=-1, history=history)

    def advance(self, decodable: Decodable) -> None:
        """Search the frames that have become ready."""
        network, ready = self.network, decodable.num_frames_ready
        if ready > self.time and network.indices[-1] >= decodable.num_indices:
            raise MismatchError(
                f"the HMMs need {network.indices[-1] + 1} scores a frame, but there are "
                f"{decodable.num_indices}; use scores from the same model"
            )
        self.scores = _with_room(self.scores, self.time, ready)
        self.frames = _with_room(self.frames, self.time + 1, ready + 1)
        while self.time < ready and self._count >= 0:
            stop = min(ready, self.time + _BLOCK)
            decodable.fill(self.time, self.scores[self.time : stop], network.indices)
            if not self.scores[self.time : stop].max() < np.inf:
                raise FormatError("the scores hold NaN or +inf; check what computed them")
            self._search(stop)
        if self._count < 0:
            raise SearchError.dead_end(self.time)

    def _search(self, stop: int) -> None:
        lexicon = self.network.lexicon
        while self.time < stop and self._count >= 0:
            used = int(self.frames[self.time].last_end)
            self.ends = _with_room(self.ends, used, used + len(lexicon.arcs) + (1 << 15))
            self.time, self._count = search_frames(
                lexicon,
                self.hmms,
                self.network.word_model.forward,
                self._successors,
                self.scoring,
                self._pruning,
                self._beam,
                self._count,
                self.scores,
                self.frames,
                self.ends,
                self.time,
                stop,
            )

    def best_path(self, *, complete: bool) -> tuple[Array, float]:
        """Trace the best word end of the latest time that has any; return LINKs and their score.

        If `complete`, a word end that may end the sentence is preferred.
        """
        ends, frames = self.ends, self.frames
        now = frames[ends[frames[self.time].last_end - 1].time]
        last = ends[now.first_end : now.last_end]
        closing = self.scoring.lm_weight * self.network.lexicon.final[last["state"]]
        if not (complete and np.isfinite(closing).any()):
            closing = np.zeros(len(last))
        best = int(np.argmax(last["score"] + closing))
        path, previous = [now.first_end + best], ends["previous"]
        while path[-1] > 0:
            path.append(previous[path[-1]])
        before, words = ends[path[:0:-1]], ends[path[-2::-1]]
        offsets = frames["offset"][words["time"]] - frames["offset"][before["time"]]
        links = records(
            LINK,
            arc=words["arc"],
            start=before["time"],
            end=words["time"],
            left=before["context"],
            acoustic=words["heard"] - before["score"] + offsets,
            language=words["score"] - words["heard"],
        )
        firsts = self.network.lexicon.arcs["first_phone"][links["arc"]]
        for place in range(len(links) - 2, -1, -1):  # a short pause is no context
            links[place].right = firsts[place + 1] or links[place + 1].right
        return links, float(closing[best])


def _new_beam(network: Network, pruning: Pruning) -> Beam:
    """Make room for the worst case."""
    arcs, nodes = len(network.lexicon.arcs), len(network.lexicon.nodes)
    room = 2 * pruning.max_active + max(nodes, min(nodes * pruning.word_pairs, _MOST_NEW))
    return Beam(
        active=reserve(ACTIVE, room),
        tokens=reserve(TOKEN, room, network.hmms.chains.shape[1]),
        copies=np.full(nodes, -1, np.int32),
        exits=reserve(EXIT, room),
        lookups=records(LOOKUP, time=np.full(arcs, -1)),
        ended=np.empty(arcs, WORD_END),
        entered=np.zeros(2 * len(network.lexicon.final), np.int32),
    )


def _with_room(array: Array, used: int, needed: int) -> Array:
    """Return `array` if it has `needed` rows, or else a longer one with its first `used` rows."""
    if needed <= len(array):
        return array
    longer = np.empty((max(needed, 2 * len(array)), *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer
