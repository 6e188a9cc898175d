"""Commands that make lang folders and decoding graphs, whole or a step at a time."""

import logging
from collections.abc import Iterable

from kaldipy.cli._framework import command
from kaldipy.fst.files import read_fst, write_fst
from kaldipy.graph import hmms, self_loops
from kaldipy.graph.context import ContextLabels, compose_context
from kaldipy.graph.folder import make_graph
from kaldipy.graph.hclg import Engine, GraphOptions
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object, write_object
from kaldipy.io.streams import write_text
from kaldipy.lang import language_model
from kaldipy.lang.folder import read_ids
from kaldipy.lang.prepare import LangOptions, make_lang
from kaldipy.options import option, require
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)


@command
def prepare_lang(dictionary: str, oov_word: str, *folders: str, options: LangOptions) -> None:
    """Make a lang folder from a dictionary folder, numbered as Kaldi numbers it.

    OOV_WORD is the word of the lexicon that stands for unknown words. The last of FOLDERS is the
    lang folder. A temporary folder may come before it, as for Kaldi's script; it is not used.

        prepare-lang data/dict "<UNK>" data/lang
    """
    require(len(folders) in (1, 2), "expected DICTIONARY OOV_WORD [TMP] LANG; see --help")
    make_lang(dictionary, oov_word, folders[-1], options)


@command
def format_lm(lang: str, lm: str, *paths: str) -> None:
    """Copy a lang folder and add a language model to the copy, as G.fst.

    The last of PATHS is the new folder, which may be LANG itself. A lexicon may come before it, as
    for Kaldi's script; it is not used. The model's <unk> stands for the lang folder's OOV word.

        format-lm data/lang lm.arpa.gz data/lang_test
    """
    require(len(paths) in (1, 2), "expected LANG LM [LEXICON] OUT; see --help")
    language_model.format_lm(lang, lm, paths[-1])


@command
def mkgraph(
    lang: str,
    model_dir: str,
    graph_dir: str,
    *,
    options: GraphOptions,
    remove_oov: bool = option(False, "Leave out the word that stands for unknown words."),
    engine: Engine = option(
        "auto", "What composes, determinizes and minimizes. auto: openfst if it is installed."
    ),
) -> None:
    """Compile the decoding graph HCLG.fst from a lang folder with G.fst, and a model.

    MODEL_DIR holds tree and final.mdl. Nothing is done if GRAPH_DIR already holds the graph of the
    same inputs and options, made by the engine that --engine names, if it names one.

        mkgraph data/lang_test exp/tri1 exp/tri1/graph
    """

    def report(step: str, _: float) -> None:
        _log.info("%s", step)

    make_graph(
        lang, model_dir, graph_dir, options, remove_oov=remove_oov, progress=report, engine=engine
    )


@command
def fstcomposecontext(
    ilabels: str,
    fst: str = "-",
    output: str = "-",
    *,
    context_size: int = option(3, "Phones in a window: 1 for monophones, 3 for triphones."),
    central_position: int = option(1, "Place of the phone itself in the window, from 0."),
    read_disambig_syms: str = option("", "File of the input labels that are not phones."),
    write_disambig_syms: str = option("", "Write here the new labels that are not phones."),
    binary: bool = option(True, "Write ILABELS in binary."),
) -> None:
    """Turn LG into CLG, whose input labels are phones in context; write their meaning to ILABELS.

    Only the contexts that occur are made, so a window may be of any width.

        fstcomposecontext --read-disambig-syms=phones/disambig.int ilabels LG.fst CLG.fst
    """
    disambig = read_ids(read_disambig_syms) if read_disambig_syms else []
    result, labels = compose_context(read_fst(fst), disambig, context_size, central_position)
    write_object(ilabels, labels.write, binary=binary)
    _write_ids(write_disambig_syms, labels.timeless)
    write_fst(result, output)


@command
def make_h_transducer(
    ilabels: str,
    tree: str,
    model: str,
    output: str = "-",
    *,
    transition_scale: float = option(1.0, "Weight of the choice of where to go from a state."),
    disambig_syms_out: str = option("", "Write here the input labels that are no transition-ids."),
) -> None:
    """Make H, from transition-ids to the labels of CLG, without self-loops."""
    fst, disambig = hmms.make_h_transducer(
        read_object(ilabels, ContextLabels.read),
        read_object(tree, ContextDependency.read),
        read_object(model, TransitionModel.read),
        GraphOptions(transition_scale=transition_scale).transition_scale,
    )
    _write_ids(disambig_syms_out, disambig)
    write_fst(fst, output)


@command
def add_self_loops(
    model: str,
    fst: str = "-",
    output: str = "-",
    *,
    self_loop_scale: float = option(1.0, "Weight of the choice between staying and leaving."),
    reorder: bool = option(True, "Put each loop after its state's forward transition."),
    disambig_syms: str = option("", "File of the input labels that are not transition-ids."),
) -> None:
    """Add the HMMs' self-loops to a graph whose input labels are transition-ids."""
    result = self_loops.add_self_loops(
        read_fst(fst),
        read_object(model, TransitionModel.read),
        GraphOptions(self_loop_scale=self_loop_scale).self_loop_scale,
        reorder=reorder,
        disambig=read_ids(disambig_syms) if disambig_syms else [],
    )
    write_fst(result, output)


def _write_ids(name: str, ids: Iterable[int]) -> None:
    if name:
        write_text(name, "".join(f"{number}\n" for number in ids))
