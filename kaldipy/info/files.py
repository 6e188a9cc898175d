"""Tell a file's kind by its first bytes, and describe it."""

import re
from collections.abc import Callable
from pathlib import Path

from kaldipy.arrays import Array
from kaldipy.errors import FormatError, KaldipyError
from kaldipy.fst.files import read_fst
from kaldipy.info import models, networks, tables
from kaldipy.info.facts import Facts, length_of_time, read_head, some
from kaldipy.io.audio import open_audio
from kaldipy.io.htk import read_htk
from kaldipy.io.kinds import FST_MAGIC, PATTERNS
from kaldipy.io.serial import Reader, read_object
from kaldipy.io.symbols import SymbolTable
from kaldipy.lm.files import read_lm
from kaldipy.lm.grammar.files import read_grammar


def describe_file(path: Path) -> Facts:
    """Describe a file of any known kind, which may be compressed."""
    head = read_head(path)
    if not head.strip():
        raise FormatError(f"{path} is empty; did the step that makes it fail?")
    for pattern, describer in _KINDS:
        if re.match(pattern, head, re.DOTALL | re.MULTILINE):
            return describer(path)
    if facts := tables.describe_table(path, head) or _htk_features(path, head):
        return facts
    raise FormatError(
        f"{path} is no model, graph, language model, grammar, audio, matrix, archive or script "
        "file that kaldipy knows; check the path"
    )


def fst(path: Path) -> Facts:
    graph = read_fst(path)
    return {
        "kind": "FST (acceptor)" if (graph.ilabel == graph.olabel).all() else "FST (transducer)",
        "states": graph.num_states,
        "arcs": graph.num_arcs,
        "final states": int((graph.final < float("inf")).sum()),
        "input epsilons": int((graph.ilabel == 0).sum()),
        "largest input label": int(graph.ilabel.max(initial=0)),
        "largest output label": int(graph.olabel.max(initial=0)),
    }


def language_model(path: Path) -> Facts:
    model = read_lm(path)
    return {
        "kind": f"{model.order}-gram language model",
        **{f"{order}-grams": count for order, count in enumerate(model.counts, 1)},
        "unknown word": model.words[model.unk] if model.unk >= 0 else "none",
    }


def _grammar(path: Path) -> Facts:
    grammar = read_grammar(path)
    words = sorted({word.text for each in grammar.categories for word in each.words})
    return {
        "kind": "grammar",
        "name": grammar.name,
        "words": f"{len(words):,} ({some(words)})",
        "states": grammar.acceptor.num_states,
    }


def _audio(path: Path) -> Facts:
    with open_audio(path) as source:
        return {
            "kind": "audio",
            "sample rate": f"{source.sample_rate} Hz",
            "channels": source.num_channels,
            "duration": length_of_time(source.duration(trust_header=False)),
        }


def _htk_features(path: Path, head: bytes) -> Facts | None:
    """These files have no mark: one is known by a binary header that reads without fault."""
    try:
        found = read_htk(path) if b"\0" in head[:12] else None
    except KaldipyError:
        return None
    if found is None or not found.frames.size:
        return None
    return {
        "kind": "HTK feature file",
        "features": str(found.kind),
        "frames": len(found.frames),
        "dimension": found.frames.shape[1],
        "frame shift": f"{found.period / 10_000:g} ms",
    }


def _array(read: Callable[[Reader], Array]) -> Callable[[Path], Facts]:
    def describe(path: Path) -> Facts:
        values = read_object(path, read)
        facts: Facts = {
            "kind": "matrix" if values.ndim == 2 else "vector",
            "size": " by ".join(map(str, values.shape)),
        }
        if values.size:
            facts["values"] = f"{values.min():g} to {values.max():g}"
        return facts

    return describe


def _symbols(path: Path) -> Facts:
    table = SymbolTable.read(path)
    return {"kind": "symbol table", "symbols": f"{len(table):,} ({some(table)})"}


def _settings(path: Path) -> Facts:
    sections = re.findall(r"^\[(.*)\]", read_head(path).decode(errors="replace"), re.MULTILINE)
    return {"kind": "settings of a model or data folder", "sections": some(sections)}


_OBJECT = rb"(\0B|\s*)"
_COMMENTS = rb"(\s*(#|//)[^\n]*\n)*+\s*"
_NUMBERS = rb"[-+.\deE \t]++"
# The first that matches decides.
_KINDS: list[tuple[bytes, Callable[[Path], Facts]]] = [
    (PATTERNS["WAVE"], _audio),
    (FST_MAGIC, fst),
    (_OBJECT + rb"<TransitionModel>", models.kaldi_model),
    (_OBJECT + rb"<Nnet3>", networks.network),
    (_OBJECT + rb"<IvectorExtractor>", networks.extractor),
    (_OBJECT + rb"<DiagGMM", models.diagonal_ubm),
    (_OBJECT + rb"<FullGMM", models.full_ubm),
    (_OBJECT + rb"<Topology>", models.topology),
    (_OBJECT + rb"ContextDependency\s", models.tree),
    (rb"(\0BDV |\s*\[).*<NUMPDFS>", models.statistics),
    (rb"\0B[FD]V |\s*\[" + _NUMBERS + rb"(\]\s*)?\Z", _array(Reader.vector)),
    (rb"\0B([FD]M|CM[23]?) |\s*\[\s*[-+.\d][-+.\deE\s]*+(\]\s*)?\Z", _array(Reader.matrix)),
    (rb"JBINHMM|\s*~[ohstvm]\s", models.htk_model),
    (rb"\x89kaldipy-lm|julius_bingram|\0B<ConstArpaLm>|[^\0]*^[ \t]*\\data\\", language_model),
    (rb"\s*#JSGF|[^\0]*^(public\s+<[^<>\s]+>\s*=|I=0\s)", _grammar),
    (_COMMENTS + rb"(S\s*:|%[ \t]*\w+\s)", _grammar),  # Julius's .grammar and .voca
    (
        rb"(\d+( \d+){2}( \w+){2}\n)*+\d+ -1 -1 |\s*\d+\s+\[[^\s\]]*\][ \t]+\w",
        _grammar,
    ),  # .dfa, .dict
    (rb"\s*(\d+[ \t]+){3}\d+([ \t]+[-+.\deE]+)?[ \t]*\n.*^\d+([ \t]+\S+)?$", fst),
    (_COMMENTS + rb"version \d+\s*(\[|\Z)", _settings),
    (rb"\s*<eps>[ \t]+0\s", _symbols),
]
