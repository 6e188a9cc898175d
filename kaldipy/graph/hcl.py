"""HCL, the decoding graph without its grammar: any sequence of the lexicon's words.

    HCL = loops(min(rmeps(det(H ∘ C ∘ min(det(L))))))

Determinization keeps the best of the paths that it merges, and not their sum as for HCLG. A sum
would favour the sounds that begin many words, which G's look-ahead accounts for already.
"""

from kaldipy.fst.core import Fst
from kaldipy.fst.determinize import determinize
from kaldipy.fst.epsilons import remove_epsilons_locally
from kaldipy.fst.labels import erase_labels
from kaldipy.fst.minimize import minimize
from kaldipy.fst.structure import keep_arcs
from kaldipy.graph.context import compose_context
from kaldipy.graph.hclg import GraphOptions
from kaldipy.graph.hmms import compose_hmms
from kaldipy.graph.self_loops import add_self_loops
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lang.transducer import NumberedLexicon
from kaldipy.tree.context import ContextDependency


def compile_hcl(
    lexicon: NumberedLexicon, tree: ContextDependency, model: TransitionModel, options: GraphOptions
) -> Fst:
    """Compile HCL, for a search that composes it with G."""
    fst, labels = compose_context(
        prefix_tree(lexicon), lexicon.disambig, tree.context_width, tree.central_position
    )
    fst, disambig = compose_hmms(fst, labels, tree, model, options.transition_scale)
    fst = remove_epsilons_locally(erase_labels(determinize(fst), disambig))
    return add_self_loops(minimize(fst), model, options.self_loop_scale)


def prefix_tree(lexicon: NumberedLexicon) -> Fst:
    """Return min(det(L)), without the loop that lets G's back-off symbol through."""
    fst = lexicon.lexicon_disambig_fst
    return minimize(determinize(keep_arcs(fst, fst.ilabel != lexicon.disambig[0])))
