"""Where a model's decoding graph is: in its own folder, or compiled once into the user's cache."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Iterable
from pathlib import Path

from kaldipy.errors import UsageError
from kaldipy.graph.lookahead_files import HCL, HCLG
from kaldipy.io.serial import Writer
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import Lexicon
from kaldipy.tree.context import ContextDependency


def graphs_in(folder: Path) -> list[Path]:
    """List the graph folders of either kind in a folder."""
    return sorted({path.parent for name in (HCLG, HCL) for path in folder.glob(f"graph*/{name}")})


def own_graph(folder: Path) -> Path | None:
    """Return the graph folder in a model's; None if its language model is to make one."""
    own = graphs_in(folder)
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


def cache_name(sources: Iterable[object]) -> str:
    """Name a graph by the hash of all that it is made from."""
    digest = hashlib.sha256()
    for source in sources:
        digest.update(_content(source))
    return f"graph-{digest.hexdigest()[:24]}"


def _content(source: object) -> bytes:
    if isinstance(source, ContextDependency):
        source.write(Writer(stream := io.BytesIO()))
        return stream.getvalue()
    if isinstance(source, Lexicon | SymbolTable):
        source = source.entries if isinstance(source, Lexicon) else dict(source)
    if hasattr(source, "tobytes"):
        return source.tobytes()
    return source if isinstance(source, bytes) else repr(source).encode()
