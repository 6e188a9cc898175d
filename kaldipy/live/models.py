"""An acoustic model as live streams share it."""

import logging
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import Protocol

from kaldipy.arrays import Array
from kaldipy.decodable import FeatureDecodable
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.map_cmn import CepstralPrior, MapCmnOptions
from kaldipy.feat.mfcc import MfccOptions
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.io.serial import Reader, read_object
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.model.htk.options import ScoringOptions
from kaldipy.model.htk.scoring import GaussianFunction, HtkScorer
from kaldipy.model.loaders.htk import HtkModel
from kaldipy.model.loaders.kaldi import Model
from kaldipy.options import require
from kaldipy.search.two_pass import own_words, phones_of

_log = logging.getLogger(__name__)

# A folder's model was trained on the means of whole speakers, so its mean moves slowly.
FOLDER_CMN = MapCmnOptions(cmn_map_weight=500.0, cmn_history=6000)
_KALDI_RECIPES = FrontEndConfig("mfcc", MfccOptions(use_energy=False))


class Scorer(Protocol):
    """Scores a stream of feature vectors, as `HtkScorer` does."""

    def decodable(self, features: Array, *, finished: bool = True) -> FeatureDecodable: ...


class LiveModel:
    """A model folder or an HTK model, with its way of scoring. Nothing in it changes.

    Args:
        source: By default, ``Model.open()``.
        scoring: Gaussian pruning, for an HTK model.
        gaussians: Computes an HTK model's Gaussians, in place of our kernels.
        scorer: Scores an HTK model's states in the place of its Gaussians, as a network does.
        cmn: MAP-CMN for a folder. An HTK model has it among the options of its front end.
        front_end: For a folder that does not name its own.
        adapt: Whether a model that can adapt to speakers does so.
    """

    def __init__(
        self,
        source: Model | HtkModel | None = None,
        *,
        scoring: ScoringOptions | None = None,
        gaussians: GaussianFunction | None = None,
        scorer: Scorer | None = None,
        cmn: MapCmnOptions | None = None,
        front_end: FrontEndConfig | None = None,
        adapt: bool = True,
    ) -> None:
        self.source = source = source or Model.open()
        self.folder = source if isinstance(source, Model) else None
        self.scorer = scorer
        if isinstance(source, HtkModel):
            require(not (cmn or front_end), "set an HTK model's front end with HtkModel.open")
            self.scorer = scorer or HtkScorer(source.hmms, scoring, gaussians=gaussians)
            self.front_end = FrontEndConfig("htk", source.front_end)
            self.num_indices = len(source.hmms.states)
            self.sample_rate, self.frame_shift = (
                source.front_end.sample_frequency,
                source.frame_shift,
            )
        else:
            require(
                scoring in (None, ScoringOptions()) and not (gaussians or scorer),
                f"Gaussian pruning and plug-ins are for HTK models; {source.folder} is a folder",
            )
            require(
                isinstance(source.folder, Path) and (source.folder / "final.mdl").exists(),
                f"{source.folder} scores whole recordings only, so it cannot listen live",
            )
            if not (front_end or source.front_end):
                _log.warning("%s names no front end: using MFCCs without energy", source.folder)
            self.front_end = front_end or source.front_end or _KALDI_RECIPES
            self.num_indices = source.system.transitions.num_pdfs
            built = self.front_end.build()
            self.sample_rate, self.frame_shift = built.sample_rate, built.frame_shift
        self.cmn = cmn or FOLDER_CMN
        self.adapts = adapt and bool(self.folder and self.folder.system.passes)

    @cached_property
    def prior(self) -> CepstralPrior | None:
        """The mean of the training data, if the folder has Kaldi's ``global_cmvn.stats``."""
        if self.folder and (path := self.folder.folder / "global_cmvn.stats").exists():
            return CepstralPrior.from_stats(read_object(path, Reader.matrix).astype(float))
        return None

    @cached_property
    def phones(self) -> PhoneModels:
        """Its HMMs, for the two-pass search."""
        return phones_of(self.source)

    @cached_property
    def words(self) -> dict[str, list[DictionaryEntry]]:
        """A folder's lexicon by case-folded spelling, so that a grammar need not scan it."""
        words = defaultdict(list)
        for entry in own_words(self.folder, []) if self.folder else ():
            words[entry.name.casefold()].append(entry)
        return dict(words)
