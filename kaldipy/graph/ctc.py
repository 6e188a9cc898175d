"""Graphs for CTC scores, where the transducer T takes the place of H and C.

    TLG = rmdisambig(T ∘ push(min(det(L ∘ G))))

Tokens stand in for phones, with marks of their position in the word, and have transition-ids as
phones do. So whatever times the words of a lattice or an alignment works on these graphs too.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.fst.compose import compose
from kaldipy.fst.core import EPSILON, Arc, Fst, offsets_of
from kaldipy.fst.determinize import DeterminizeOptions, determinize
from kaldipy.fst.minimize import minimize
from kaldipy.fst.openfst import FstLike
from kaldipy.fst.stochastic import push_special
from kaldipy.graph.hcl import prefix_tree
from kaldipy.graph.hclg import spell_grammar
from kaldipy.hmm.topology import HmmState, Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.phones import POSITIONS, strip_position
from kaldipy.lang.transducer import NumberedLexicon
from kaldipy.lattice.core import Lattice
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.nodes import NO_ANSWER, PDF_CLASS, NodeBuilder

PAUSE, _BLANK, _SPACE = "SIL", "<blank>", "<space>"

# The HMMs serve forced alignment. Their choices are even, so that only the scores decide.
_TOKEN = HmmState(0, 0, ((0, 0.5), (1, 0.5))), HmmState()
_TOKEN_AND_BLANKS = (
    HmmState(0, 0, ((0, 0.5), (1, 0.25), (2, 0.25))),
    HmmState(1, 1, ((1, 0.5), (2, 0.5))),
    HmmState(),
)

# The states of T that no letter owns. The first three take no frame.
_START, _NEW_WORD, _END, _BLANK_IN_WORD, _BLANK_AFTER_WORD, _IN_SPACE, _BLANK_AFTER_SPACE = range(7)


class CtcTopology:
    """CTC's tokens in the terms of a Kaldi model. The pdf-ids are columns of the scores.

    Attributes:
        phones: Each letter in each position; ``<blank>``; ``<space>``; and ``SIL``, either of them.
        tree, transitions: What training graphs and the tools for lattices need.
    """

    def __init__(self, letters: Mapping[str, int], *, blank: int, space: int, pause: int) -> None:
        """Take the column of each letter, and of the three phones that are not letters."""
        columns = {PAUSE: pause, _BLANK: blank, _SPACE: space}
        columns |= {name + mark: column for name, column in letters.items() for mark in POSITIONS}
        self.phones = SymbolTable(["<eps>", *columns], source="the model's vocabulary")
        self._inside = {self.phones[name + mark] for name in letters for mark in ("_B", "_I")}
        others = set(self.phones.values()) - self._inside - {EPSILON}
        topology = Topology.from_entries([(others, _TOKEN), (self._inside, _TOKEN_AND_BLANKS)])
        nodes = NodeBuilder()
        leaves = [[nodes.leaf(column), nodes.leaf(blank)] for column in columns.values()]
        nodes.table(0, [NO_ANSWER, *(nodes.table(PDF_CLASS, pair) for pair in leaves)])
        self.tree = ContextDependency(1, 0, nodes.finish())
        self.transitions = model = TransitionModel.from_tree(self.tree, topology)
        # By phone-id, the transition-id of a token's first frame.
        ids = np.flatnonzero(model.is_final & (model.hmm_state == 0))
        self._first_id = dict(zip(model.phone[ids].tolist(), ids.tolist()))
        self._loop_id: Ints = model.self_loop_id[model.transition_state]

    def compile(self, lexicon: NumberedLexicon, grammar: FstLike) -> Fst:
        """Compile TLG, whose costs are those of the grammar and the lexicon alone.

        A path is one that CTC collapses to a sentence with a space, or several, between words.
        """
        lexicon = replace(lexicon, lexicon=replace(lexicon.lexicon, optional_silence=None))
        spelled = spell_grammar(lexicon, grammar, self.transitions)
        spelled = push_special(minimize(determinize(spelled, DeterminizeOptions(use_log=True))))
        return compose(self._transducer(lexicon), spelled)

    def compile_lexicon(self, lexicon: NumberedLexicon) -> Fst:
        """Compile TL, for a search that composes it with G."""
        lexicon = replace(lexicon, lexicon=replace(lexicon.lexicon, optional_silence=None))
        return compose(self._transducer(lexicon), prefix_tree(lexicon))

    def stretch(self, lattice: Lattice, durations: Ints) -> Lattice:
        """Put skipped frames back: frame ``t`` becomes ``durations[t]`` frames of its token."""
        counts = durations[lattice.id_frames()]
        bounds = offsets_of(counts)
        ids = np.repeat(self._loop_id[lattice.transition_ids], counts)
        ids[bounds[:-1]] = lattice.transition_ids
        return replace(lattice, id_offsets=bounds[lattice.id_offsets], transition_ids=ids)

    def _transducer(self, lexicon: NumberedLexicon) -> Fst:
        """Make T: transition-ids in; letters and disambiguation symbols out."""
        letters = sorted({phone for spelling in lexicon.spellings for phone in spelling})
        state = {phone: _BLANK_AFTER_SPACE + 1 + at for at, phone in enumerate(letters)}
        blank, space = self.phones[_BLANK], self.phones[_SPACE]
        phone_of = dict.fromkeys([_BLANK_IN_WORD, _BLANK_AFTER_WORD, _BLANK_AFTER_SPACE], blank)
        phone_of |= {_IN_SPACE: space} | {at: phone for phone, at in state.items()}

        moves = [(_START, _IN_SPACE), (_START, _BLANK_AFTER_SPACE), (_START, _NEW_WORD)]
        moves += [(_BLANK_AFTER_WORD, _IN_SPACE), (_BLANK_AFTER_WORD, _END)]
        moves += [(_IN_SPACE, _BLANK_AFTER_SPACE), (_BLANK_AFTER_SPACE, _IN_SPACE)]
        moves += [(_IN_SPACE, _NEW_WORD), (_BLANK_AFTER_SPACE, _NEW_WORD)]
        openers = {spelling[0] for spelling in lexicon.spellings}
        for phone, at in state.items():
            moves.append((_NEW_WORD if phone in openers else _BLANK_IN_WORD, at))
            ways = (
                [_BLANK_IN_WORD] if phone in self._inside else [_BLANK_AFTER_WORD, _IN_SPACE, _END]
            )
            moves += [(at, way) for way in ways]
        for pair in sorted({pair for each in lexicon.spellings for pair in pairwise(each)}):
            one, two = map(strip_position, self.phones.symbols(pair))
            if one != two:  # without a blank between them, equal tokens are one
                moves.append((state[pair[0]], state[pair[1]]))

        first_id = {at: self._first_id[phone] for at, phone in phone_of.items()}
        output = {at: phone for phone, at in state.items()}
        arcs = [Arc(a, b, first_id.get(b, EPSILON), output.get(b, EPSILON)) for a, b in moves]
        arcs += [Arc(at, at, self._loop_id[label], EPSILON) for at, label in first_id.items()]
        arcs += [Arc(at, at, EPSILON, k) for at in (_NEW_WORD, _END) for k in lexicon.disambig]
        return Fst.from_arcs(arcs, {_NEW_WORD: 0.0, _END: 0.0})
