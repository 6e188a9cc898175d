"""What the SGMM commands share: the tables that go with the features, and posteriors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.cli._batch import optional_table
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.gmm.selection import SELECTION
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import POSTERIOR, VECTOR, Posterior
from kaldipy.io.tables import TableLookup
from kaldipy.options import option
from kaldipy.sgmm.frames import SgmmFrames, SgmmPosteriors
from kaldipy.sgmm.gpost import SGMM_GPOST
from kaldipy.sgmm.model import AmSgmm, Speaker

GSELECT = option(
    "", "Rspecifier of sgmm2-gselect's output. Without it, the selection is made here."
)
SPK_VECS = option("", "Rspecifier of the speakers' vectors. Without it, they are zero.")
UTT2SPK = option("", "Rspecifier of each utterance's speaker, if --spk-vecs is by speaker.")
RAND_PRUNE = option(1e-5, "Round smaller posteriors to this or to 0: faster, and noisier.")


@dataclass(frozen=True)
class SideTables:
    """What an SGMM takes besides the features."""

    gselect: str = GSELECT
    spk_vecs: str = SPK_VECS
    utt2spk: str = UTT2SPK


class Divided(NamedTuple):
    """An utterance with its posteriors: of transition-ids, and of sub-states and Gaussians."""

    frames: SgmmFrames
    posterior: Posterior
    shares: SgmmPosteriors
    log_likelihood: float


@contextmanager
def open_speakers(
    model: AmSgmm, spk_vecs: str, utt2spk: str = ""
) -> Iterator[Callable[[str], Speaker]]:
    """Give a function from a key to its speaker, worked out once for a run of utterances."""

    @lru_cache(maxsize=2)
    def from_bytes(data: bytes) -> Speaker:
        return model.speaker(np.frombuffer(data, np.float32))

    with optional_table(spk_vecs, VECTOR, utt2spk) as vectors:
        yield lambda key: from_bytes(b"" if (vector := vectors(key)) is None else vector.tobytes())


@contextmanager
def open_inputs(
    model: AmSgmm, tables: SideTables
) -> Iterator[Callable[[str], tuple[Ints | None, Speaker]]]:
    """Give a function from an utterance's key to its selection and its speaker."""
    with (
        optional_table(tables.gselect, SELECTION) as selections,
        open_speakers(model, tables.spk_vecs, tables.utt2spk) as speakers,
    ):
        yield lambda key: (selections(key), speakers(key))


Divider = Callable[[str, Floats, Speaker], Divided]


@contextmanager
def dividing_posteriors(
    transitions: TransitionModel, model: AmSgmm, posteriors: str, gselect: str, prune: float
) -> Iterator[Divider]:
    """Give a function that divides an utterance's posteriors of transition-ids by the model."""
    with (
        TableLookup(posteriors, POSTERIOR) as table,
        optional_table(gselect, SELECTION) as selections,
    ):

        def divide(key: str, features: Floats, speaker: Speaker) -> Divided:
            frames, posterior = SgmmFrames(model, features, selections(key), speaker), table[key]
            by_pdf = PdfPosteriors.from_posterior(posterior, transitions)
            return Divided(frames, posterior, *frames.posteriors(by_pdf, prune))

        yield divide


@contextmanager
def reading_gposts(
    transitions: TransitionModel, model: AmSgmm, gposts: str, prune: float
) -> Iterator[Divider]:
    """Give a function that looks up posteriors which were divided already."""
    with TableLookup(gposts, SGMM_GPOST) as table:

        def look_up(key: str, features: Floats, speaker: Speaker) -> Divided:
            gpost = table[key]
            frames = SgmmFrames(model, features, gpost.selection, speaker)
            return Divided(
                frames, gpost.posterior, gpost.for_model(model, transitions).pruned(prune), 0.0
            )

        yield look_up
