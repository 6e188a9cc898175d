"""Map context-dependent phones to the transition-ids of their HMMs."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kaldipy.arrays import Ints, Longs
from kaldipy.hmm.topology import NO_PDF, FlatTopology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.kernels.jit import lean_kernel
from kaldipy.tree.context import ContextDependency, TreeError
from kaldipy.tree.nodes import MAX_PDFS, NO_ANSWER, TreeNodes, find_pdf


def phone_windows(phones: Ints, context_width: int, central_position: int) -> Ints:
    """Give each phone of an utterance its window, (phones, width), with 0 beyond the ends."""
    padded = np.zeros(len(phones) + context_width, np.int32)
    padded[central_position : central_position + len(phones)] = phones
    return sliding_window_view(padded, context_width)[:-1].copy()


class ContextHmms:
    """A tree together with the transition model that was made from it."""

    def __init__(self, model: TransitionModel, tree: ContextDependency) -> None:
        """Index the transition-states by HMM state and pdfs."""
        if model.num_pdfs != tree.num_pdfs:
            raise TreeError(
                f"the tree has {tree.num_pdfs} pdfs but the model has {model.num_pdfs}; "
                "use the tree that the model was trained with"
            )
        self._model, self._tree = model, tree
        flat = model.topology.flat
        phone, hmm_state, forward_pdf, self_loop_pdf = model.tuples.T.astype(np.int64)
        rows = flat.first_state[phone] + hmm_state
        self._bounds = np.searchsorted(rows, np.arange(len(flat.forward_class) + 1))
        self._pdf_pairs = forward_pdf * MAX_PDFS + self_loop_pdf
        self._max_states = max(map(len, model.topology.hmms)) - 1

    def first_ids(self, windows: Ints) -> Ints:
        """Find the first transition-id of each HMM state of each window's central phone.

        `windows` is (n, width), and the result (n, most states that an HMM has, less its last).
        Transition `k` of a state has that id plus `k`. States that do not emit, and all those of
        a window whose central phone is 0, get 0.
        """
        tree, model = self._tree, self._model
        windows = np.ascontiguousarray(windows, np.int32)
        if windows.shape[1:] != (tree.context_width,):
            raise TreeError(f"the tree takes windows of {tree.context_width} phones")
        states = np.zeros((len(windows), self._max_states), np.int32)
        failed = _find_transition_states(
            tree.nodes,
            model.topology.flat,
            self._bounds,
            self._pdf_pairs,
            windows,
            tree.central_position,
            states,
        )
        if failed >= 0:
            raise TreeError(
                f"the tree and the model give no HMM for phones {windows[failed].tolist()}; "
                "they belong to different systems, or lack one of these phones"
            )
        return model.first_id[states]


@lean_kernel
def _find_transition_states(
    nodes: TreeNodes,
    topology: FlatTopology,
    bounds: Longs,
    pdf_pairs: Longs,
    windows: Ints,
    central_position: int,
    states: Ints,
) -> int:
    """Fill in `states`; return the first window that has no HMM, or -1."""
    first_state = topology.first_state
    for index in range(len(windows)):
        window = windows[index]
        phone = window[central_position]
        if phone == 0:
            continue
        if not 0 < phone < len(first_state) - 1 or first_state[phone] == first_state[phone + 1]:
            return index
        for row in range(first_state[phone], first_state[phone + 1]):
            if topology.forward_class[row] == NO_PDF:
                continue
            forward = self_loop = find_pdf(nodes, window, topology.forward_class[row])
            if topology.self_loop_class[row] != topology.forward_class[row]:
                self_loop = find_pdf(nodes, window, topology.self_loop_class[row])
            pair, place = forward * MAX_PDFS + self_loop, bounds[row]
            while place < bounds[row + 1] and pdf_pairs[place] != pair:
                place += 1
            if self_loop == NO_ANSWER or place == bounds[row + 1]:
                return index
            states[index, row - first_state[phone]] = place + 1
    return -1
