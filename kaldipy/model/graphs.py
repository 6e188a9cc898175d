"""Where a model's decoding graph is: in its own folder, or compiled once into the user's cache."""

from __future__ import annotations

import hashlib
import io
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from kaldipy import __version__
from kaldipy.errors import UsageError
from kaldipy.fst.files import write_fst
from kaldipy.io.cache import cached_folder
from kaldipy.io.serial import Writer
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import Lexicon
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.to_fst import lm_to_fst
from kaldipy.model.loaders.registry import IN_THE_BOX
from kaldipy.options import format_options
from kaldipy.tree.context import ContextDependency

if TYPE_CHECKING:
    from kaldipy.model.base import Model

_log = logging.getLogger(__name__)


def own_graph(folder: Path) -> Path | None:
    """Return the graph folder in a model's; None if its language model is to make one."""
    own = sorted(path.parent for path in folder.glob("graph*/HCLG.fst"))
    if len(own) == 1 or folder / "graph" in own:
        return own[0]
    if any(folder.glob("lm.*")) or not (own or (folder / "final.mdl").exists()):
        return None
    raise UsageError(
        f"{folder} has the graphs {', '.join(path.name for path in own)}; choose one with --graph"
        if own
        else f"{folder} has no graph; name one with --graph, or make it with "
        f"graphs/mkgraph.sh LANG {folder} {folder / 'graph'}"
    )


def cached_graph(
    model: Model, lexicon: Lexicon | None, lm: NgramModel | None, sources: Iterable[bytes]
) -> Path:
    """Return the graph of a lexicon and an LM, by default the model's, cached under their hash."""
    digest, transitions = (
        hashlib.sha256(repr((__version__, model.facts)).encode()),
        model.transitions,
    )
    for data in sources:
        digest.update(data)
    digest.update(b"" if lm else model.lm_path.read_bytes())
    for array in (transitions.tuples, transitions.log_probs, *(lm.tables if lm else ())):
        digest.update(array.tobytes() if hasattr(array, "tobytes") else repr(array).encode())
    digest.update(repr((lexicon and lexicon.entries, lm and lm.words)).encode())
    for flag in format_options(model.graph_options, changed_only=True).items():
        digest.update(repr(flag).encode())
    return cached_folder(
        f"graph-{digest.hexdigest()[:24]}",
        lambda folder: _write_graph(model, lexicon or model.lexicon, lm or model.lm, folder),
    )


def content(part: ContextDependency | SymbolTable | Lexicon) -> bytes:
    """Return what identifies a part of a model that has no file of its own."""
    if isinstance(part, ContextDependency):
        part.write(Writer(stream := io.BytesIO(), binary=True))
        return stream.getvalue()
    return repr(part.entries if isinstance(part, Lexicon) else dict(part)).encode()


def _write_graph(model: Model, lexicon: Lexicon, lm: NgramModel, folder: Path) -> None:
    which = "the built-in model" if model.path == IN_THE_BOX else model.path
    _log.info("Compiling a decoding graph for %s. This is needed only once.", which)
    unknown = model.facts.unknown_word
    numbered = number_lexicon(lexicon.restricted_to([*lm.words, unknown]), model.phones)
    grammar = lm_to_fst(lm, numbered.words, unknown_word=unknown if unknown in lexicon else None)
    write_fst(model.compile(numbered, grammar, quiet=False), folder / "HCLG.fst", const=True)
    write_fst(grammar, folder / "G.fst")
    numbered.words.write(folder / "words.txt")
