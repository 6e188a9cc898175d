"""A converted HTK model whose states a Kaldi GMM cannot hold: tied, multi-stream or multi-space."""

from pathlib import Path

from kaldipy.errors import MismatchError
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.model.htk.convert import HMMS_FILE
from kaldipy.model.htk.files import read_hmms
from kaldipy.model.htk.scoring import HtkScorer
from kaldipy.model.scoring import Scoring
from kaldipy.model.systems.base import AcousticSystem


class HtkSystem(AcousticSystem):
    """The transitions in ``final.mdl``, scored by the states in ``final.binhmm``."""

    def __init__(self, folder: Path) -> None:
        self.pipeline = FeaturePipeline.read(folder)
        self.transitions = read_object(folder / "final.mdl", TransitionModel.read)
        model = read_hmms(folder / HMMS_FILE)
        if len(model.states) < self.transitions.num_pdfs:
            raise MismatchError(
                f"{model.source} has {len(model.states)} states, but final.mdl uses "
                f"{self.transitions.num_pdfs}; run convert-htk-model again"
            )
        self.dim = model.dim
        self._scorer = HtkScorer(model)

    def unadapted(self) -> Scoring:
        return self._scorer.decodable
