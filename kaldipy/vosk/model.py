"""Vosk's `Model`: one of our models, with its search, for any number of recognisers."""

import logging
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import NoReturn

from kaldipy.errors import UsageError
from kaldipy.feat.frontend import FrontEnd
from kaldipy.io.streams import Name
from kaldipy.model import base
from kaldipy.options import require
from kaldipy.search.graph import GraphSearch
from kaldipy.search.rescoring import own_rescorer
from kaldipy.vosk.folders import find_by_language, find_by_name, how_to_get
from kaldipy.vosk.phrases import phrase_search

_REMEMBERED_GRAMMARS = 8  # programs often make a recogniser for each utterance


class Model:
    """A model, ready to recognise. Threads can share it.

    Args:
        model_path: A Vosk folder or zip, or any model that `kaldipy.model.Model.open` takes or
            has opened. With no arguments, it is the default model.
        model_name: In place of a path, the name of a model in `MODEL_DIRS`.
        lang: In place of either, a language such as ``en-us`` that has a model there.
    """

    def __init__(
        self,
        model_path: Name | base.Model | None = None,
        model_name: str | None = None,
        lang: str | None = None,
    ) -> None:
        if model_path is None and (model_name or lang):
            model_path = self.get_model_path(model_name, lang)
        require(model_path != "", "the model's path is empty; name its folder")
        self._source = source = base.Model.open(model_path)
        require(
            source.can_stream,
            f"{source.path} scores only whole recordings and cannot listen live; use transcribe",
        )
        self._feature_config = source.find_front_end()
        source.unadapted()  # a model that cannot score is refused now, and not at the first sound
        self._search = GraphSearch.open(source)
        self._rescorer = own_rescorer(source, self._search)
        self._phrase_search = lru_cache(_REMEMBERED_GRAMMARS)(
            partial(phrase_search, source, self._search)
        )

    @cached_property
    def _front_end(self) -> FrontEnd:
        return self._feature_config.build()

    def vosk_model_find_word(self, word: str) -> int:
        """Return a word's id in the model's graph, or -1 if it has none."""
        return self._search.words.get(word, -1)

    def get_model_path(self, model_name: str | None, lang: str | None) -> str:
        """Find a model by its name, or else by its language."""
        return str(find_by_name(model_name) if model_name else find_by_language(str(lang)))

    def get_model_by_name(self, model_name: str) -> Path:
        """Find the model of this name in `MODEL_DIRS`."""
        return find_by_name(model_name)

    def get_model_by_lang(self, lang: str) -> Path:
        """Find the first model of this language in `MODEL_DIRS`."""
        return find_by_language(lang)

    def download_model(self, model_name: Name) -> NoReturn:
        """Raise a `UsageError` that says where to get the model."""
        raise UsageError(f"cannot download {Path(model_name).name}: {how_to_get()}")


def SetLogLevel(level: int) -> None:
    """Set the level of the ``kaldipy`` logger: -2 is errors, -1 warnings, 0 notes and 1 details."""
    threshold = logging.INFO - 10 * level
    logging.getLogger("kaldipy").setLevel(min(max(threshold, logging.DEBUG), logging.CRITICAL))
