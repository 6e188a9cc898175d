"""A named search: an acoustic model and a language, compiled for one of the decoder classes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from kaldipy.io.streams import Name
from kaldipy.lattice.core import Lattice
from kaldipy.live.models import LiveModel
from kaldipy.model.base import DecoderName
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.search.base import Search
from kaldipy.search.build import build_search
from kaldipy.search.language import Language
from kaldipy.search.rescoring import own_rescorer
from kaldipy.search.two_pass_flags import TwoPassFlags

# A stream must keep up where it is hardest: on a new speaker, before it has adapted.
_GRAPH_LIMITS = DecodeOptions(max_active=2500)


@dataclass(frozen=True, eq=False, kw_only=True)
class LiveSearch:
    """Made by `Engine.add_search`. `search` is None while none of its grammars is active."""

    name: str
    model_name: str
    language_name: str | None
    model: LiveModel
    decoder: DecoderName
    flags: TwoPassFlags
    decoding: DecodeOptions
    graph: Name | None
    active: bool = True
    search: Search | None = None
    rescore: Callable[[Lattice], Lattice] | None = None

    def compiled(self, language: Language) -> Self:
        """Return this search with another language."""
        if language.grammars is not None and not language.active_grammars:
            return replace(self, search=None)
        model, options = self.model.source, self.decoding
        if self.decoder == "graph":
            options = options.over(model.decode_defaults).over(_GRAPH_LIMITS)
        search = build_search(
            model,
            language,
            decoder=self.decoder,
            options=options,
            flags=self.flags,
            graph=self.graph,
        )
        return replace(self, search=search, rescore=own_rescorer(model, search))
