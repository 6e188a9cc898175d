"""What ``decode`` is to load, in a form that can be sent to the workers of a cluster."""

import threading
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain

import numpy as np

from kaldipy.lattice.core import Lattice
from kaldipy.model.base import DecoderName, Model
from kaldipy.model.decode_options import DecodeOptions, NetworkFlags
from kaldipy.parallel.executor import Executor
from kaldipy.search.build import build_search
from kaldipy.search.graph import GraphSearch
from kaldipy.search.language import Language
from kaldipy.search.passes import DecodingPasses, Outcome
from kaldipy.search.rescoring import open_rescorer, own_rescorer
from kaldipy.search.speakers import SpeakerUtterances
from kaldipy.search.two_pass_flags import TwoPassFlags

_opening = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class DecodingJob:
    """The flags of ``decode``."""

    model: str
    graph: str
    adaptation: str
    options: DecodeOptions
    rescore_lm: str
    old_lm: str
    decoder: DecoderName | None
    flags: TwoPassFlags
    network: NetworkFlags = NetworkFlags()

    def open_model(self) -> Model:
        options = self.flags.model_options | vars(self.network)
        return Model.open(self.model, adaptation=self.adaptation, **options)

    def open(self, model: Model) -> DecodingPasses:
        """Load the rest in this process."""
        flags = self.flags
        search = build_search(
            model,
            Language.read(flags),
            decoder=self.decoder,
            options=self.options,
            flags=flags,
            graph=self.graph,
        )
        old_lm = self.old_lm or ("" if isinstance(search, GraphSearch) else flags.lm)
        if self.rescore_lm:
            return DecodingPasses(
                model, search, open_rescorer(model, search, self.rescore_lm, old_lm)
            )
        return DecodingPasses(model, search, own_rescorer(model, search))

    def run_on(
        self, executor: Executor, speakers: Iterable[SpeakerUtterances]
    ) -> Iterator[tuple[str, Outcome]]:
        """Decode a speaker at a time on workers, each of which loads everything once."""
        return chain.from_iterable(executor.map(partial(_decode, self, uuid.uuid4()), speakers))


def _decode(
    job: DecodingJob, run: uuid.UUID, speaker: SpeakerUtterances
) -> list[tuple[str, Outcome]]:
    with _opening:
        decoding = _opened(job, run)
    return [(key, _light(outcome)) for key, outcome in decoding.run([speaker])]


@lru_cache(2)
def _opened(job: DecodingJob, run: uuid.UUID) -> DecodingPasses:
    """A worker outlives a run, and the next one may find other files under the same names."""
    return job.open(job.open_model())


def _light(outcome: Outcome) -> Outcome:
    """Send back only the spellings that a lattice uses, and not the whole vocabulary."""
    if not isinstance(outcome, Lattice) or not (words := outcome.notes.words):
        return outcome
    used = {word: words[word] for word in np.unique(outcome.word).tolist() if word in words}
    return outcome.with_notes(replace(outcome.notes, words=used))
