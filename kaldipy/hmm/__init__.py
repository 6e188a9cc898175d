"""Phone HMMs: topologies, transition-ids, and alignments made of them.

>>> from kaldipy.io import SymbolTable, read_object
>>> transitions = read_object(ENGLISH / "final.mdl", TransitionModel.read)
>>> SymbolTable.read(ENGLISH / "phones.txt").symbol(transitions.phone[1])  # of transition-id 1
'SIL'
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.hmm.alignment import AlignmentError, split_phones
    from kaldipy.hmm.phone_models import ListedPhoneModels, PhoneHmm, PhoneModels
    from kaldipy.hmm.topology import Topology
    from kaldipy.hmm.transitions import TransitionModel

__all__ = [
    "AlignmentError",
    "ListedPhoneModels",
    "PhoneHmm",
    "PhoneModels",
    "Topology",
    "TransitionModel",
    "split_phones",
]
__getattr__, __dir__ = lazy_exports(__name__)
