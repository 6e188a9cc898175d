"""A model as an engine holds it: with the choices that all of its streams share."""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

from kaldipy.arrays import Seconds
from kaldipy.decoder.endpoint import Endpointer
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.map_cmn import CepstralPrior, MapCmnOptions
from kaldipy.feat.mfcc import MfccOptions
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.live.options import Kind
from kaldipy.model.acoustic import NO_PIPELINE
from kaldipy.model.base import Model
from kaldipy.model.htk.options import ScoringOptions
from kaldipy.model.htk.scoring import GaussianFunction
from kaldipy.model.loaders.kaldi import KaldiModel
from kaldipy.model.scoring import Scorer
from kaldipy.model.speaker import ONLINE_CMN, cepstral_prior
from kaldipy.options import require
from kaldipy.search.two_pass import own_words

_log = logging.getLogger(__name__)

_KALDI_RECIPES = FrontEndConfig("mfcc", MfccOptions(use_energy=False))


class LiveModel:
    """A `Model`, and how streams treat its speakers. Nothing in it changes.

    Args:
        source: By default, ``Model.open()``.
        scoring, gaussians, scorer: In place of an HTK model's `scoring`, `gaussians` and `network`.
        cmn: MAP-CMN. An HTK model has it among the options of its front end.
        front_end: For a Kaldi folder that does not name its own.
        adapt: Whether a model that can adapt to speakers does so.
    """

    def __init__(
        self,
        source: Model | None = None,
        *,
        scoring: ScoringOptions | None = None,
        gaussians: GaussianFunction | None = None,
        scorer: Scorer | None = None,
        cmn: MapCmnOptions | None = None,
        front_end: FrontEndConfig | None = None,
        adapt: bool = True,
    ) -> None:
        scoring = None if scoring == ScoringOptions() else scoring
        self.source = model = _changed(
            Model.open(source),
            scoring=scoring,
            gaussians=gaussians,
            network=scorer,
            given_front_end=front_end,
        )
        require(
            model.can_stream,
            f"{model.path} scores only whole recordings and cannot listen live; use transcribe",
        )
        require(
            cmn in (None, ONLINE_CMN) or model.pipeline is not NO_PIPELINE,
            f"{model.path} normalises nothing itself; set CMN in the options of its front end",
        )
        if not model.feature_config:
            if model.scores_in_context:  # a network's is never the usual one, so ask for it
                model.find_front_end()
            _log.warning("%s names no front end: using MFCCs without energy", model.path)
        self.front_end = model.find_front_end() if model.feature_config else _KALDI_RECIPES
        self.sample_rate, self.frame_shift = self.front_end.sample_rate, model.frame_shift
        self.cmn, self.adapts = cmn or ONLINE_CMN, adapt and bool(model.passes)
        model.unadapted()  # a model that cannot score is refused now, and not at the first speaker

    def row_shift(self, kind: Kind) -> Seconds:
        """Return the time from one vector of an input to the next. Scores may be fewer."""
        return self.frame_shift / (1 if kind == "scores" else self.source.subsampling)

    @cached_property
    def endpointer(self) -> Endpointer:
        """Applies the model's endpoint rules."""
        return Endpointer(self.source.endpoint, self.source.transitions, self.frame_shift)

    # The rest is for released programs; `source` has it all.

    @property
    def folder(self) -> KaldiModel | None:
        return self.source if isinstance(self.source, KaldiModel) else None

    @property
    def scorer(self) -> Scorer | None:
        return getattr(self.source, "scorer", None)

    @property
    def num_indices(self) -> int:
        return self.source.num_pdfs

    @property
    def phones(self) -> PhoneModels:
        return self.source.phone_models

    @cached_property
    def prior(self) -> CepstralPrior | None:
        return cepstral_prior(self.source)

    @cached_property
    def words(self) -> dict[str, list[DictionaryEntry]]:
        words = defaultdict(list)
        for entry in own_words(self.source, []) if self.folder else ():
            words[entry.name.casefold()].append(entry)
        return dict(words)


def _changed(model: Model, **fields: object) -> Model:
    """Return a model with other values for those of its fields that are given."""
    given = {name: value for name, value in fields.items() if value}
    for name in given:
        kinds = "Kaldi folders" if name == "given_front_end" else "HTK models"
        require(hasattr(model, name), f"{name} is only for {kinds}, and {model.path} is not one")
    return replace(cast(Any, model), **given) if given else model
