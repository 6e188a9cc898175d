"""Gaussian mixture selection: a small monophone model chooses the states worth scoring."""

from dataclasses import replace

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.errors import MismatchError
from kaldipy.model.htk.model import Hmm, HmmSet, State, central_phone


def selection_model(monophones: HmmSet) -> HmmSet:
    """Give each state of each phone the name that Julius's ``-gshmm`` looks for, as in ``a2m``."""
    if any(central_phone(name) != name for name in monophones.hmms):
        raise MismatchError(f"{monophones.source} has HMMs in context; give a monophone model")
    states: list[State] = []
    hmms = {}
    for name, hmm in monophones.hmms.items():
        hmms[name] = Hmm(tuple(range(len(states), len(states) + len(hmm.states))), hmm.matrix)
        for place, state in enumerate(hmm.states, 2):
            states.append(monophones.states[state]._replace(name=f"{name}{place}m"))
    return replace(monophones, states=states, hmms=hmms)


def selecting_states(model: HmmSet, monophones: HmmSet) -> Ints:
    """For each state, the one in the same place of its phone's HMM; 0 if no HMM uses it."""
    if (model.kind, model.dim) != (monophones.kind, monophones.dim):
        raise MismatchError(
            f"{model.source} takes {model.dim} values of {model.kind}, but {monophones.source} "
            f"takes {monophones.dim} of {monophones.kind}; train both on the same features"
        )
    selectors = np.zeros(len(model.states), np.int32)
    for name, hmm in model.hmms.items():
        phone = central_phone(name)
        monophone = monophones.hmms.get(phone)
        if monophone is None or len(monophone.states) < len(hmm.states):
            raise MismatchError(
                f"{monophones.source} needs an HMM {phone!r} with {len(hmm.states)} emitting "
                f"states, to select those of {name}; use monophones of the same phone set"
            )
        selectors[list(hmm.states)] = monophone.states[: len(hmm.states)]
    return selectors
