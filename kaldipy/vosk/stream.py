"""One speaker's unbroken audio, scored as it arrives and searched one utterance at a time."""

import logging
import weakref
from contextlib import ExitStack

import numpy as np

from kaldipy.arrays import Floats, Ints, Seconds
from kaldipy.decoder.endpoint import Endpointer
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.protocol import SearchError
from kaldipy.errors import KaldipyError
from kaldipy.feat.frontend import FrontEnd
from kaldipy.feat.streaming import join
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.paths import best_path
from kaldipy.model.base import Model
from kaldipy.model.online import NO_FRAMES
from kaldipy.search.graph import GraphSearch
from kaldipy.vosk.pcm import PcmBlocks

_log = logging.getLogger(__name__)

# Within one stream of scores an i-vector forgets nothing, and would not follow a new speaker.
_RENEWAL_SECONDS = 30.0
_NO_IDS = np.empty(0, np.int32)


class SpeakerStream:
    """An utterance runs from `begin` to `end`; frames that it has not reached go to the next.

    Attributes:
        audio: What has come so far.
    """

    def __init__(self, model: Model, front_end: FrontEnd, sample_rate: float) -> None:
        self._model, self._features = model, front_end.stream()
        self.audio = PcmBlocks(sample_rate, front_end.sample_rate)
        self._speaker = model.new_speaker()
        self._scores = self._speaker.stream()
        self._raw = [NO_FRAMES]  # what `_scores` holds back; all, while the mean is a guess
        self._num_dropped = 0  # how many frames came before those
        self._unscored = NO_FRAMES  # what the stream before `_scores` held back
        self._guessed_mean, self._finished = self._speaker.lacks_mean, False
        self._origin = 0  # the frame of the audio at which `_scores` begins
        self._first = 0  # the frame of `_scores` at which the utterance begins
        self._loan = ExitStack()
        weakref.finalize(self, self._loan.close)
        self._decoder: FasterDecoder
        self._traced: tuple[Ints, Ints] | None = None

    @property
    def start(self) -> Seconds:
        """When the utterance began."""
        return (self._origin + self._first) * self._model.frame_shift

    def begin(self, search: GraphSearch) -> None:
        """Begin an utterance, with a decoder that is borrowed until it ends."""
        decoder = self._loan.enter_context(search.borrow())
        assert isinstance(decoder, FasterDecoder)
        self._decoder, self._notes = decoder, search.notes
        self._restart()

    def accept(self, data: memoryview) -> None:
        """Search more audio."""
        for samples in self.audio.accept(data):
            self._advance(self._features.accept(samples))

    def finish(self) -> None:
        """Search what is held back, since no more audio will come."""
        samples, self._finished = self.audio.finish(), True
        self._advance(join([self._features.accept(samples), self._features.finish()]), last=True)

    def trace(self) -> tuple[Ints, Ints]:
        """Return the word-ids and the alignment of the best path so far."""
        if self._traced is None:
            self._traced = self._decoder.trace()
        return self._traced

    def is_endpoint(self, endpointer: Endpointer) -> bool:
        """Say whether the utterance is over."""
        return bool(endpointer(self._decoder, self.trace()[1]))

    def partial_lattice(self) -> Lattice | None:
        """Return the paths so far; None if no frame has been searched."""
        if not self._decoder.num_frames_decoded:
            return None
        return self._decoder.partial_lattice().with_notes(self._notes)

    def lattice(self) -> Lattice | None:
        """End the search, and return its paths; None if no frame has been searched."""
        if self._guessed_mean and self._decoder.num_frames_decoded:
            self._search_again()
        if not self._decoder.num_frames_decoded:
            return None
        return self._decoder.finish().with_notes(self._notes)

    def end(self, lattice: Lattice | None = None) -> None:
        """End the utterance, and learn about the speaker from its `lattice`."""
        self._first += self._decoder.num_frames_decoded
        self._loan.close()
        if self._finished:
            return
        if self._scores.features:  # it adapts between utterances
            self._adapt(lattice)
            self._renew_scores()
        elif self._first * self._model.frame_shift >= _RENEWAL_SECONDS:
            self._scores.accept(NO_FRAMES, last=True)
            self._renew_scores()

    def _search_again(self) -> None:
        """Learn the cepstral mean from the whole utterance, and search it with that."""
        if not self._finished:
            self._scores.accept(NO_FRAMES, last=True)
        self._first = 0
        self._renew_scores()
        self._restart()
        self._advance(NO_FRAMES, last=self._finished)

    def _adapt(self, lattice: Lattice | None) -> None:
        """Only an utterance with words may move the mean and the transform."""
        speaker, scores = self._speaker, self._scores
        if not lattice or lattice.is_empty or not len(best_path(lattice).words):
            self._speaker = self._model.new_speaker() if self._guessed_mean else speaker
            return
        features = join(scores.features)[: self._first * self._model.subsampling]
        scores.accept(NO_FRAMES, last=True)
        self._guessed_mean = False
        if self._model.passes and lattice.num_frames == self._first:
            try:
                speaker.adapt_online(speaker.data_from_lattice(features, lattice))
            except KaldipyError as error:
                _log.warning("not adapting to the speech before %.2f s: %s", self.start, error)

    def _renew_scores(self) -> None:
        """Score what has not been searched with a new stream of the speaker's."""
        self._drop_raw(self._first)
        self._scores, self._unscored = self._speaker.stream(), join(self._raw)
        self._raw, self._num_dropped = [NO_FRAMES], 0
        self._origin, self._first = self._origin + self._first, 0

    def _drop_raw(self, num_scored: int) -> None:
        count = num_scored * self._model.subsampling - self._num_dropped
        self._raw, self._num_dropped = [join(self._raw)[count:]], self._num_dropped + count

    def _restart(self) -> None:
        self._decoder.start()
        self._traced = _NO_IDS, _NO_IDS

    def _advance(self, raw: Floats, *, last: bool = False) -> None:
        scores, before = self._scores, self._decoder.num_frames_decoded
        raw, self._unscored = join([self._unscored, raw]), NO_FRAMES
        scores.accept(raw, last=last)
        self._raw.append(raw)
        if not self._guessed_mean:
            self._drop_raw(scores.num_frames_ready)
        if scores.num_frames_ready == self._first + before:
            return
        self._traced = None
        try:
            self._decoder.advance(scores.since(self._first))
            if scores.wants_alignment:
                scores.observe(self.trace()[1], self._first)
        except SearchError as error:
            _log.warning("dropping the utterance at %.2f s: %s", self.start, error)
            self._first = scores.num_frames_ready
            self._restart()
