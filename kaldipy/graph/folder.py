"""A graph folder: `HCLG.fst`, the tables that give its labels meaning, and where it came from."""

import hashlib
import logging
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kaldipy import __version__
from kaldipy.arrays import Array
from kaldipy.errors import FormatError, MismatchError
from kaldipy.fst.binary import MAGIC, Header
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst, write_fst
from kaldipy.fst.labels import remove_labelled_arcs
from kaldipy.fst.openfst import FstLike, renumber
from kaldipy.graph.hclg import Engine, GraphOptions, Progress, choose_engine, compile_graph
from kaldipy.graph.lookahead_files import DISAMBIG, GRAMMAR, HCL, is_lookahead
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name, atomic_folder, write_text
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.text import read_text
from kaldipy.lang.folder import Lang
from kaldipy.lang.phones import real_phones
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)

_SECTION = "graph"
_PHONE_TABLES = ("word_boundary", "align_lexicon", "optional_silence", "disambig", "silence")


def make_graph(
    lang: Lang | Name,
    model_folder: Name,
    folder: Name,
    options: GraphOptions | None = None,
    *,
    grammar: FstLike | None = None,
    remove_oov: bool = False,
    progress: Progress | None = None,
    engine: Engine = "numba",
) -> bool:
    """Compile a graph into `folder`, unless it holds the graph of these very inputs already.

    Args:
        lang: the lang folder.
        model_folder: holds `tree` and `final.mdl`, a model of any kind.
        folder: where to write.
        options: the scales of the transitions.
        grammar: takes the place of the lang folder's `G.fst`.
        remove_oov: leave out the word that stands for unknown words.
        progress: is told of each step.
        engine: what compiles the graph. With ``auto``, a graph that either made is up to date.

    Returns:
        Whether the graph was compiled.
    """
    options = options or GraphOptions()
    chosen = choose_engine(engine)
    lang = lang if isinstance(lang, Lang) else Lang.read(lang)
    tree, model = _read_model(Path(model_folder))
    _check_phones(lang, Path(model_folder))
    grammar = _read_grammar(lang) if grammar is None else renumber(grammar, lang.words)
    if remove_oov:
        grammar = remove_labelled_arcs(grammar, [lang.oov], "olabel")
    tables = _tables(lang.folder)
    inputs: list[bytes | Array] = [repr((__version__, options, grammar.start)).encode()]
    inputs += [*grammar[1:], model.log_probs]
    inputs += [(lang.folder / name).read_bytes() for name in ["L_disambig.fst", *tables]]
    record = {"--system": _system_digest(tree, model), "--inputs": _digest(inputs)}
    if _is_current(Path(folder), record, tables, engine):
        _log.info("%s is up to date", folder)
        return False

    graph = compile_graph(lang, grammar, tree, model, options, progress=progress, engine=chosen)
    with atomic_folder(folder) as new:
        write_fst(graph, new / "HCLG.fst", const=True)
        write_text(new / "num_pdfs", f"{model.num_pdfs}\n")
        if Path(folder).resolve() != lang.folder.resolve():
            write_fst(grammar, new / "G.fst")  # rescoring takes its costs out again
            (new / "phones").mkdir()
            for name in tables:
                shutil.copyfile(lang.folder / name, new / name)
        record["--graph"] = _file_digest(new / "HCLG.fst")
    # The record comes last, so that it never vouches for files that are yet to be replaced.
    record["--engine"] = chosen
    record["--model"] = " ".join(str(Path(model_folder).resolve()).splitlines())
    Settings.read(folder).with_section(_SECTION, record).write(folder)
    return True


def check_graph(folder: Name, model_folder: Name, model: TransitionModel | None = None) -> None:
    """Refuse a graph that was made for another tree or other transition-ids.

    A model that was trained further on the same tree passes. Of a graph that Kaldi made, only the
    number of pdfs can be checked. `model` saves reading `final.mdl` again.
    """
    folder, model_folder = Path(folder), Path(model_folder)
    cure = f"make one with graphs/mkgraph.sh LANG {model_folder} GRAPH_DIR"
    if is_lookahead(folder):
        for name in (GRAMMAR, DISAMBIG):
            if not (folder / name).is_file():
                raise FormatError(f"{folder} has {HCL} but no {name}; copy the whole graph folder")
    elif not (folder / "HCLG.fst").exists():
        raise FormatError(f"{folder} is not a graph folder: it has no HCLG.fst; {cure}")
    model = model or read_object(model_folder / "final.mdl", TransitionModel.read)
    record = Settings.read(folder).section(_SECTION)
    if "--system" in record and (model_folder / "tree").exists():
        tree = read_object(model_folder / "tree", ContextDependency.read)
        if record["--system"] != _system_digest(tree, model) and _describes(record, folder):
            raise MismatchError(
                f"the graph {folder} was made for {record.get('--model')} as it was then, "
                f"but the model {model_folder} has another tree; {cure}"
            )
    if (folder / "num_pdfs").exists():
        num_pdfs = read_text(folder / "num_pdfs").strip()
        if num_pdfs and num_pdfs != str(model.num_pdfs):
            raise MismatchError(
                f"the graph {folder} was made for a model with {num_pdfs[:20]} pdfs, "
                f"but the model {model_folder} has {model.num_pdfs}; {cure}"
            )


def _read_model(folder: Path) -> tuple[ContextDependency, TransitionModel]:
    tree = read_object(folder / "tree", ContextDependency.read)
    return tree, read_object(folder / "final.mdl", TransitionModel.read)


def _read_grammar(lang: Lang) -> Fst:
    if not (path := lang.folder / "G.fst").exists():
        raise FormatError(f"{lang.folder} has no G.fst; make it with graphs/format_lm.sh")
    grammar = read_fst(path)
    with path.open("rb") as stream:
        if not stream.peek(4).startswith(MAGIC):
            return grammar
        header = Header.read(stream)
    # Other commands read this file by its numbers, so it is not renumbered for this one alone.
    fitted = renumber(grammar, lang.words, (header.input_symbols, header.output_symbols))
    if (fitted.ilabel != grammar.ilabel).any() or (fitted.olabel != grammar.olabel).any():
        raise MismatchError(
            f"the symbol table in {path} numbers words otherwise than {lang.words.source}; "
            "build the grammar with that words.txt"
        )
    return grammar


def _check_phones(lang: Lang, model_folder: Path) -> None:
    if (path := model_folder / "phones.txt").exists():
        trained = real_phones(SymbolTable.read(path))
        for phone, number in real_phones(lang.phones).items():
            if trained.get(phone) != number:
                raise MismatchError(
                    f"{lang.folder} numbers the phone {phone} otherwise than the model "
                    f"{model_folder}; make the lang folder with --phone-symbol-table={path}"
                )


def _tables(lang: Path) -> list[str]:
    """Name the files that go from the lang folder to the graph folder."""
    phones = [path for path in sorted((lang / "phones").iterdir()) if path.stem in _PHONE_TABLES]
    others = [name for name in ("words.txt", "phones.txt", "oov.int") if (lang / name).exists()]
    return [*others, *(f"phones/{path.name}" for path in phones)]


def _is_current(
    folder: Path, record: dict[str, str], tables: Sequence[str], engine: Engine
) -> bool:
    stored = Settings.read(folder).section(_SECTION)
    return (
        record.items() <= stored.items()
        and engine in ("auto", stored.get("--engine", "numba"))
        and all((folder / name).exists() for name in ["HCLG.fst", "G.fst", *tables])
        and _describes(stored, folder)
    )


def _describes(record: dict[str, str], folder: Path) -> bool:
    """Say whether the graph is still the one that was recorded: another tool may replace it."""
    path = folder / "HCLG.fst"
    return path.exists() and record.get("--graph") == _file_digest(path)


def _system_digest(tree: ContextDependency, model: TransitionModel) -> str:
    """Sum up what decides the meaning of each transition-id in each context."""
    context = np.array([tree.context_width, tree.central_position], np.int32)
    return _digest([context, *tree.nodes, model.tuples, model.destination])


def _digest(parts: Iterable[bytes | Array]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8, "little"))
        digest.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)
    return digest.hexdigest()[:32]


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]
