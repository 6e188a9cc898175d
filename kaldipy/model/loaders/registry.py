"""Find a model, and the loader that recognises its files."""

from __future__ import annotations

import importlib
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, TypeAlias

from kaldipy.errors import UsageError
from kaldipy.io.streams import Name
from kaldipy.model.archive import is_archive, is_tar, unpacked
from kaldipy.options import flag_name, format_options, require

Loader: TypeAlias = Callable[..., Any]

IN_THE_BOX = Path(__file__).resolve().parents[2] / "models" / "english"
HUB_PREFIX = "hf:"

# Each of these modules has a loader, `load`, and is imported only if those before it decline.
_BUILT_IN = {
    "nnet3 models": "nnet3",
    "Kaldi folders": "kaldi",
    "HTK models": "htk",
    "hf: models": "huggingface",
}
_registered: dict[str, Loader] = {}


def register_loader(kind: str, loader: Loader) -> None:
    """Let `Model.open`, and so every product, open another kind of model.

    Args:
        kind: What such models are called in messages, such as ``"Vosk folders"``.
        loader: ``loader(path)`` returns a `Model`, or None if the files are not its own. It gets
            the options of `Model.open` that it has keywords for; the others are refused. It is
            asked before the built-in loaders.
    """
    _registered[kind] = loader


def is_on_hub(path: Path) -> bool:
    """Say whether a model's name is ``hf:NAME``."""
    return str(path).startswith(HUB_PREFIX) and not path.exists()


def locate_model(name: Name | None = None) -> Path:
    """Return the path that was named, else ``$KALDIPY_MODEL``, else the built-in model."""
    if not isinstance(name, str | os.PathLike | None):
        kind = f"{type(name).__module__}.{type(name).__name__}".removeprefix("builtins.")
        raise UsageError(f"this {kind} is no model; give a path or a kaldipy.model.Model")
    path = Path(name or os.environ.get("KALDIPY_MODEL") or IN_THE_BOX)
    if not path.exists() and not is_on_hub(path):
        source = "check the path" if name else "correct or unset KALDIPY_MODEL"
        raise UsageError(f"there is no model {path}; {source}")
    return path


def load_model(name: Name | None, options: Mapping[str, Any]) -> Any:
    """Ask each loader in turn for the `Model`."""
    path, given = locate_model(name), given_flags(options)
    require(not is_tar(path), f"{path} is a tar file; unpack it, and name the model's folder")
    place = unpacked(path) if is_archive(path) else path
    for _, loader in _loaders():
        taken = {key: options[key] for key in given if _takes(loader, key)}
        if (model := loader(place, **taken)) is None:
            continue
        for key in sorted(given.keys() - taken.keys()):
            kinds = " and ".join(kind for kind, other in _loaders() if _takes(other, key))
            reason = f"only for {kinds}, and {path} is not one" if kinds else "no model takes this"
            raise UsageError(f"{given[key]}: {reason}")
        return model
    found = *place.glob("*/final.mdl"), *place.glob("*/am/final.mdl")
    if names := ", ".join(sorted({each.relative_to(place).parts[0] for each in found})[:10]):
        cure = "name one of them" if place == path else "unzip it, and name one of them"
        raise UsageError(f"{path} is not a model folder, but holds the models {names}; {cure}")
    require(place == path, f"{path} holds no model: it has no final.mdl or am/final.mdl at its top")
    raise UsageError(f"{path} is not a model folder; name the one that holds final.mdl")


def given_flags(options: Mapping[str, Any]) -> dict[str, str]:
    """Name the options as a user gives them. One that is empty, or all defaults, is not given."""
    return {key: flags for key, value in options.items() if (flags := _flags(key, value))}


def _loaders() -> Iterator[tuple[str, Loader]]:
    yield from list(_registered.items())
    for kind, module in _BUILT_IN.items():
        yield kind, importlib.import_module(f"{__package__}.{module}").load


def _takes(loader: Loader, keyword: str) -> bool:
    return keyword in inspect.signature(loader).parameters


def _flags(key: str, value: Any) -> str:
    if is_dataclass(value):
        return ", ".join(format_options(value, changed_only=True))
    if isinstance(value, Mapping):
        return ", ".join(map(flag_name, value))
    return flag_name(key) if value else ""
