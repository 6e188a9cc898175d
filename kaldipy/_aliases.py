"""The import paths and names of earlier releases. Each is resolved when it is imported."""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import FunctionType, ModuleType
from typing import Any, TypeVar

T = TypeVar("T")

# Where a module or package is now. Paths leave out ``kaldipy.``.
MOVED = {
    "app": "",
    "_prefetch": "kernels.prefetch",
    "app.align_report": "align.report",
    "app.aligner": "align.aligner",
    "app.anchors": "align.anchors",
    "app.audio_files": "corpus.audio_files",
    "app.corpus": "corpus.transcripts",
    "app.ctc_model": "model.loaders.huggingface",
    "app.decode_options": "model.decode_options",
    "app.decoding": "search.passes",
    "app.decoding_job": "search.job",
    "app.features": "corpus.features",
    "app.forcing": "align.forced_aligner",
    "app.formats": "export.formats",
    "app.graph_search": "search.graph",
    "app.htk_models": "model.loaders.htk",
    "app.info": "info",
    "app.language": "search.pronunciations",
    "app.lattice_words": "transcribe.words",
    "app.model": "model.loaders.kaldi",
    "app.normalizer": "text.normalizer",
    "app.numerals": "text.numerals",
    "app.packing": "model.packing",
    "app.page": "export.page",
    "app.pauses": "vad.segmenter",
    "app.recognizer": "transcribe.recognizer",
    "app.recognizer_options": "transcribe.options",
    "app.rejection": "transcribe.verification",
    "app.rescoring": "search.rescoring",
    "app.results": "export.transcript",
    "app.rough_scores": "align.approximate_scores",
    "app.search": "search.base",
    "app.sound": "corpus.sound",
    "app.speakers": "search.speakers",
    "app.systems": "model.systems",
    "app.textgrid_reader": "corpus.textgrid",
    "app.token_search": "align.token_search",
    "app.training": "train.from_corpus",
    "app.two_pass": "search.two_pass",
    "app.two_pass_options": "search.two_pass_flags",
    "app.two_pass_report": "export.two_pass",
    "app.vocabulary": "align.lexicon",
    "app.warp_search": "train.warp_search",
    "app.windows": "transcribe.windows",
    "cluster": "parallel.cluster",
    "containers": "kernels.containers",
    "executor": "parallel.executor",
    "gmm._lanes": "kernels.lanes",
    "htk": "model.htk",
    "jit": "kernels.jit",
    "lattice._tiered": "kernels.tiered",
    "live.julius": "julius",
    "live.languages": "search.language",
    "neural": "nnet",
}

# By released module: a name's new spelling, with its module if that is another one.
RENAMED = {
    "app.decoding": {"Decoding": "DecodingPasses"},
    "app.features": {
        "read_front_end": "feat.config.read_front_end",
        "with_front_end": "feat.config.with_front_end",
    },
    "app.language": {
        "Language": "_released.SearchAndWords",
        **{name: f"_released.{name}" for name in ("dictation", "within_grammar")},
    },
    "app.lattice_words": {"WordReader": "_released.ReleasedWordReader"},
    "app.model": {
        "Model": "KaldiModel",
        "ModelFacts": "model.base.ModelFacts",
        "locate_model": "model.loaders.registry.locate_model",
    },
    "app.two_pass": {name: f"_released.{name}" for name in ("decode_htk", "open_model", "scorer")},
    "app.pauses": {"Piece": "SpeechSegment"},
    "app.rejection": {"Misfit": "PhoneLoopVerifier"},
    "app.speakers": {"Speaker": "SpeakerUtterances"},
    "app.systems.base": {"Speech": "AdaptationData"},
    "app.systems.gmm": {"GmmSystem": "DiagGmmSystem"},
    "app.training.checking": {"Utterance": "CheckedUtterance"},
    "app.windows": {"Recording": "PendingRecording"},
    "htk.options": {"ConvertOptions": "HtkConvertOptions"},
    "io.datadir": {"Segment": "UtteranceSegment"},
    "lattice.confidence": {"Word": "LatticeWord"},
    "lattice.core": {"Arc": "LatticeArc"},
    "lattice.determinize": {"DeterminizeOptions": "DeterminizeLatticeOptions"},
    "live.events": {"Word": "LiveWord", "Sound": "SoundClass"},
    "live.models": {"AcousticModel": "LiveModel"},
    "live.stream": {"rehearse": "precompile"},
    "lm.grammar.acceptor": {"Arc": "AcceptorArc"},
    "lm.grammar.core": {"Word": "GrammarWord"},
    "neural.network": {"Network": "CtcNetwork"},
    "neural.vocabulary": {"Vocabulary": "CtcTokens"},
    "scoring.bootstrap": {"Interval": "ConfidenceInterval"},
    "train.aligning": {"Scorer": "AlignmentScorer"},
    "twopass.network": {"Language": "LanguageModel"},
    "twopass.results": {"Segment": "AlignedUnit"},
}

_KEYWORDS = {"rough": "first_pass"}


def _home(old: str) -> str | None:
    """Return the present name of a released module; None if it has not moved."""
    package, rest = old, ""
    while package not in MOVED:
        if "." not in package:
            return None
        package, _, last = package.rpartition(".")
        rest = f".{last}{rest}"
    return f"kaldipy.{MOVED[package]}{rest}" if MOVED[package] else None if rest else ""


def _renamed(new: str, module: ModuleType) -> Any:
    path, _, name = new.rpartition(".")
    return getattr(importlib.import_module(f"kaldipy.{path}") if path else module, name)


class _Alias(ModuleType):
    """A released module that has moved. It reads and sets the attributes of the present one."""

    _present: ModuleType
    _names: dict[str, str]
    _replaced: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [each for each in dir(self) if not each.startswith("_")]
        value = _renamed(self._names.get(name, name), self._present)
        if isinstance(value, ModuleType) and value.__name__ == f"{self._present.__name__}.{name}":
            return importlib.import_module(f"{self.__name__}.{name}")
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("__") or isinstance(value, _Alias):
            super().__setattr__(name, value)
        else:
            name = self._names.get(name, name)
            self._replaced.setdefault(name, getattr(self._present, name, None))
            setattr(self._present, name, value)

    def __delattr__(self, name: str) -> None:
        """Undo a patch: to `unittest.mock`, the name seemed to be inherited."""
        name = self._names.get(name, name)
        setattr(self._present, name, self._replaced.pop(name))

    def __dir__(self) -> list[str]:
        return sorted({*dir(self._present), *self._names})


class _Finder:
    """Imports what has moved, and gives the modules that stayed their released names too."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        if not name.startswith("kaldipy."):
            return None
        old = name.removeprefix("kaldipy.")
        if (home := _home(old)) is not None:
            return self._alias(name, home, RENAMED.get(old, {}))
        if old not in RENAMED or not (spec := PathFinder.find_spec(name, path)):
            return None
        loader: Any = spec.loader
        run = loader.exec_module

        def run_and_add_names(module: ModuleType) -> None:
            run(module)
            vars(module).update({key: _renamed(new, module) for key, new in RENAMED[old].items()})

        loader.exec_module = run_and_add_names
        return spec

    def _alias(self, name: str, home: str, names: dict[str, str]) -> ModuleSpec | None:
        try:
            present = importlib.import_module(home) if home else ModuleType(name)
        except ModuleNotFoundError as error:
            if error.name == home:
                return None
            raise
        state, loader = {"_present": present, "_names": names, "_replaced": {}}, _Loader()
        is_package = not home or hasattr(present, "__path__")
        return ModuleSpec(name, loader, loader_state=state, is_package=is_package)  # type: ignore[arg-type]


class _Loader:
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = _Alias(spec.name)
        vars(module).update(spec.loader_state)
        return module

    def exec_module(self, module: ModuleType) -> None:
        """An alias has no code of its own."""


def accept_released_keywords(kind: type[T]) -> type[T]:
    """Let a `Search`'s methods be called, and overridden, with ``rough`` for ``first_pass``."""
    for name, method in list(vars(kind).items()):
        if isinstance(method, FunctionType) and {*_KEYWORDS, *_KEYWORDS.values()} & _parameters(
            method
        ):
            setattr(kind, name, _either_spelling(method))
    return kind


def _parameters(function: Callable[..., Any]) -> set[str]:
    import inspect

    return set(inspect.signature(function).parameters)


def _either_spelling(method: Callable[..., Any]) -> Callable[..., Any]:
    takes = _parameters(method)
    spellings = {new: old for old, new in _KEYWORDS.items() if old in takes} or _KEYWORDS

    @functools.wraps(method)
    def call(*args: Any, **keywords: Any) -> Any:
        if "key" not in takes:  # `Search.run` had none
            keywords.pop("key", None)
        return method(*args, **{spellings.get(key, key): value for key, value in keywords.items()})

    vars(call)["released_keywords"] = _KEYWORDS
    return call


def overridden_decode(model: object) -> Callable[..., Any] | None:
    """Return the ``decode`` of a model's `AcousticSystem`, if a program has replaced ours."""
    decode = getattr(getattr(model, "system", None), "decode", None)
    return None if decode is None or decode.__module__.startswith("kaldipy.") else decode


def install() -> None:
    """Make the released paths importable."""
    sys.meta_path.insert(0, _Finder())
