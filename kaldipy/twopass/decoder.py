"""The two-pass decoder: a beam search as the frames arrive, and a stack search when they end."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from kaldipy.decodable import Decodable, check_decodable
from kaldipy.decoder.protocol import Hypothesis, SearchError, decode
from kaldipy.errors import require_type
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lattice.core import Lattice
from kaldipy.twopass._alignment import align_links, lattice_labels
from kaldipy.twopass._stacks import second_pass
from kaldipy.twopass._tables import LINK, joined, records
from kaldipy.twopass._trellis import WordTrellis, weigh
from kaldipy.twopass.network import Network
from kaldipy.twopass.options import TwoPassOptions
from kaldipy.twopass.results import Result, Sentence, make_sentence

_log = logging.getLogger(__name__)

_WIDENINGS = (1, 3, 12)  # pass 2 tries again with a wider beam when it has found nothing


class TwoPassDecoder:
    """A `Decoder` for one stream. It costs little to make; give each thread its own.

    Attributes:
        network: what the next utterance is searched with. It may be replaced at any time.
        options: likewise.

    >>> from kaldipy.decodable import MatrixDecodable
    >>> from kaldipy.hmm import ListedPhoneModels, PhoneHmm
    >>> from kaldipy.lang import parse_dictionary
    >>> from kaldipy.lm.grammar import phrase_grammar
    >>> loop = np.array([[0, 1, 0], [0, 0.5, 0.5], [0, 0, 0]])
    >>> models = ListedPhoneModels([PhoneHmm([0], loop)], {"ow": 0})
    >>> network = compile_network(models, phrase_grammar(["OH"]), parse_dictionary("OH ow"))
    >>> decoder = TwoPassDecoder(network)
    >>> decoder.decode(MatrixDecodable(np.zeros((5, 1)))).num_frames
    5
    >>> decoder.result().sentences[0].text
    'OH'
    """

    def __init__(self, network: Network, options: TwoPassOptions | None = None) -> None:
        require_type(network, Network, "make one with compile_network")
        self.network, self.options = network, options or TwoPassOptions()
        self.start()

    def decode(self, decodable: Decodable) -> Lattice:
        """Decode a whole utterance: `start`, `advance` and `finish` in one call."""
        return decode(self, decodable)

    def start(self, context: Sequence[str] = ()) -> None:
        """Begin an utterance. An N-gram takes the names in `context` as the words before it."""
        self._context, self._options = tuple(context), self.options
        history = self.network.word_model.history(self._context)
        self._trellis = WordTrellis(self.network, self.options, history)
        self._result: Result | None = None

    def add_words(self, entries: Iterable[DictionaryEntry]) -> None:
        """Recognise more words from the next `start` on; see `Network.with_words`."""
        self.network = self.network.with_words(entries)

    @property
    def num_frames_decoded(self) -> int:
        """How many frames of the current utterance have been searched."""
        return self._trellis.time

    @property
    def pause_frames(self) -> int:
        """For how many frames, up to now, pass 1's best path has been in a silence or a pause."""
        return int(self._trellis.frames[self._trellis.time].pause_frames)

    def advance(self, decodable: Decodable) -> None:
        """Run pass 1 over the frames that have become ready. They are not asked for again."""
        check_decodable(decodable)
        if decodable.num_frames_ready > self._trellis.time:
            self._result = None
        self._trellis.advance(decodable)

    def first_pass(self) -> Sentence:
        """Return the best words so far. This is cheap enough to call after every chunk."""
        return make_sentence(self._trellis.network, self._trellis.best_path(complete=False)[0])

    def partial(self) -> Hypothesis:
        """Return `first_pass` with its alignment, whose last label fills any frames after it."""
        trellis, network = self._trellis, self._trellis.network
        links, _ = trellis.best_path(complete=False)
        steps = align_links(network, trellis.hmms, trellis.scores, links)
        labels = lattice_labels(network, steps) if len(steps) else np.ones(1, np.int32)
        moved = 0.0 if network.models.transitions_are_acoustic else steps["transition"].sum()
        words = network.word_ids[links["arc"]]
        return Hypothesis(
            words=words[words > 0],
            alignment=labels[np.minimum(np.arange(trellis.time), len(labels) - 1)],
            word_frames=links["start"][words > 0],
            graph_cost=-float(links["language"].sum() + moved) / trellis.scoring.lm_weight,
            acoustic_cost=float(moved - links["acoustic"].sum()),
        )

    def result(self) -> Result:
        """Run pass 2 on the frames so far. More frames may still follow.

        Raises:
            SearchError: there were no frames.
        """
        if self._result is None:
            if self._trellis.time == 0:
                raise SearchError("there are no frames to decode")
            self._result = self._second_pass()
        return self._result

    def finish(self) -> Lattice:
        """End the utterance and return its word graph; `result` has the rest."""
        result = self.result()
        if result.fell_back:
            _log.warning("pass 2 found no sentence, so this is the result of pass 1")
        return result.lattice

    def _second_pass(self) -> Result:
        trellis, options, widths = self._trellis, self._options, self._options.widths
        scoring, hmms = weigh(trellis.network, options.lm_weight, options.insertion_penalty)
        for widening in _WIDENINGS:
            wider = widths._replace(second_beam=widening * widths.second_beam)
            if len(links := second_pass(trellis, scoring, hmms, wider, self._context)):
                break
        path, closing = trellis.best_path(complete=True)
        path = joined(path, records(LINK, arc=[-1], language=closing))
        return Result(trellis, hmms, options, make_sentence(trellis.network, path), links)
