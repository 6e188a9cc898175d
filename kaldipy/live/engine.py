"""The models, languages and searches that any number of streams share."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

from kaldipy.io.streams import Name
from kaldipy.live.models import LiveModel
from kaldipy.live.plugins import Plugins
from kaldipy.live.searches import LiveSearch
from kaldipy.model.base import DecoderName, Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.loaders.registry import is_on_hub, locate_model
from kaldipy.options import require
from kaldipy.search.language import Language
from kaldipy.search.two_pass_flags import TwoPassFlags

T = TypeVar("T")

_DEFAULT = "default"


class Engine:
    """Named acoustic models, languages and searches.

    Any thread may change them at any time. A change that fails changes nothing, and one that
    succeeds counts from each stream's next utterance.

    Attributes:
        models, languages, searches: By name. A change replaces these mappings.
    """

    def __init__(self, plugins: Plugins | None = None) -> None:
        self.plugins = plugins or Plugins()
        self.models: Mapping[str, LiveModel] = {}
        self.languages: Mapping[str, Language] = {}
        self.searches: Mapping[str, LiveSearch] = {}
        self._lock = threading.Lock()

    @classmethod
    def open(
        cls,
        model: Name | Model | None = None,
        flags: TwoPassFlags | None = None,
        *,
        decoder: DecoderName | None = None,
        decoding: DecodeOptions | None = None,
        graph: Name | None = None,
        plugins: Plugins | None = None,
        **model_options: Any,
    ) -> Self:
        """Make an engine with one model, language and search, each named ``default``.

        `model_options` are for `Model.open`.
        """
        engine, flags = cls(plugins), flags or TwoPassFlags()
        require(  # before anything is downloaded
            isinstance(model, Model) or not is_on_hub(locate_model(model)),
            "an hf: model cannot listen live; use transcribe",
        )
        model_options |= flags.model_options
        opened = Model.open(model, gaussians=engine.plugins.gaussians, **model_options)
        engine.add_model(_DEFAULT, opened)
        engine.set_language(_DEFAULT, Language.read(flags))
        engine.add_search(
            _DEFAULT,
            language=_DEFAULT,
            decoder=decoder,
            flags=flags,
            decoding=decoding,
            graph=graph,
        )
        return engine

    def add_model(self, name: str, model: Model | LiveModel) -> None:
        """Add an acoustic model. All of an engine's take audio at one rate."""
        model = model if isinstance(model, LiveModel) else LiveModel(model)
        with self._lock:
            require(name not in self.models, f"there is already a model {name!r}")
            for other_name, other in self.models.items():
                require(
                    model.sample_rate == other.sample_rate,
                    f"the model {name} takes {model.sample_rate:g} Hz but {other_name} "
                    f"{other.sample_rate:g} Hz; give each its own engine",
                )
            self.models = {**self.models, name: model}

    def remove_model(self, name: str) -> None:
        """Remove a model that no search uses."""
        with self._lock:
            users = [each.name for each in self.searches.values() if each.model_name == name]
            require(not users, f"the searches {users} use the model {name}; remove them first")
            self.models = _without(self.models, name, "model")

    def set_language(self, name: str, language: Language) -> None:
        """Add a language, or replace one and compile its searches anew."""
        with self._lock:
            self.searches = {
                key: search.compiled(language) if search.language_name == name else search
                for key, search in self.searches.items()
            }
            self.languages = {**self.languages, name: language}

    def remove_language(self, name: str) -> None:
        """Remove a language that no search uses."""
        with self._lock:
            users = [each.name for each in self.searches.values() if each.language_name == name]
            require(not users, f"the searches {users} use the language {name}; remove them first")
            self.languages = _without(self.languages, name, "language")

    def add_search(
        self,
        name: str,
        *,
        model: str = _DEFAULT,
        language: str | None = None,
        decoder: DecoderName | None = None,
        flags: TwoPassFlags | None = None,
        decoding: DecodeOptions | None = None,
        graph: Name | None = None,
    ) -> None:
        """Compile a search and switch it on.

        Args:
            name: What its events carry.
            model: The name of its acoustic model.
            language: The name of its language; by default it has the model's own.
            decoder: By default the graph decoder for a `graph`, an FST or the model's own
                language, and for any other the two-pass search, which compiles far faster.
                An nnet3 model takes the graph decoder for all.
            flags: The two-pass search's weights, `network` and `search`; not its files.
            decoding: Beams and weights, for either decoder.
            graph: A graph folder, in the place of a language.
        """
        require(decoder in (None, "graph", "two-pass"), f"there is no decoder {decoder!r}")
        with self._lock:
            require(name not in self.searches, f"there is already a search {name!r}")
            said = Language() if language is None else _named(self.languages, language, "language")
            acoustic = _named(self.models, model, "model")
            source = acoustic.source
            usual = source.default_decoder if said.is_models_own else source.other_words_decoder
            search = LiveSearch(
                name=name,
                model_name=model,
                language_name=language,
                model=acoustic,
                decoder=decoder or ("graph" if graph or said.fst is not None else usual),
                flags=flags or TwoPassFlags(),
                decoding=decoding or DecodeOptions(),
                graph=graph,
            )
            self.searches = {**self.searches, name: search.compiled(said)}

    def remove_search(self, name: str) -> None:
        """Remove a search. Its model and its language stay."""
        with self._lock:
            self.searches = _without(self.searches, name, "search")

    def activate(self, name: str, active: bool = True) -> None:
        """Switch a search on."""
        with self._lock:
            search = replace(_named(self.searches, name, "search"), active=active)
            self.searches = {**self.searches, name: search}

    def deactivate(self, name: str) -> None:
        """Switch a search off. It stays compiled."""
        self.activate(name, False)


def _named(things: Mapping[str, T], name: str, what: str) -> T:
    require(name in things, f"there is no {what} {name!r}, only {list(things)}")
    return things[name]


def _without(things: Mapping[str, T], name: str, what: str) -> dict[str, T]:
    _named(things, name, what)
    return {key: thing for key, thing in things.items() if key != name}
