"""An HTK model's HMMs by phone and context."""

from collections.abc import Mapping

from kaldipy.hmm.phone_models import ListedPhoneModels, PhoneHmm
from kaldipy.model.htk.model import HmmSet


def phone_models(model: HmmSet, hmm_list: Mapping[str, str] | None = None) -> ListedPhoneModels:
    """Give the HMMs as a search needs them. Without an HMM list, each goes by its own name."""
    places = {name: place for place, name in enumerate(model.hmms)}
    hmms = [PhoneHmm(states, model.matrices[matrix]) for states, matrix in model.hmms.values()]
    listed = {logical: places[physical] for logical, physical in (hmm_list or {}).items()}
    return ListedPhoneModels(hmms, listed or places)
