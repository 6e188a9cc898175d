"""Plug-ins: Python modules that define any of six functions.

====================================== ==========================================================
``audio_input(argument, sample_rate)`` yields chunks of samples; None ends a segment
``process_audio(samples)``             returns as many samples
``feature_input(argument)``            yields (frames, dim) features; None ends a segment
``process_features(frames)``           returns the front end's frames, changed
``gaussians(x, means, variances)``     returns (frames, Gaussians) log densities, for HTK models
``on_event(event)``                    sees every event
====================================== ==========================================================
"""

import importlib.util
import sys
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Self

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import KaldipyError, UsageError
from kaldipy.live.events import Event
from kaldipy.live.sources import Source
from kaldipy.model.htk.scoring import GaussianFunction
from kaldipy.options import require

_GROUP = "kaldipy.plugins"
_HOOKS = (
    "audio_input",
    "process_audio",
    "feature_input",
    "process_features",
    "gaussians",
    "on_event",
)


class Plugins:
    """Named modules, or any objects with such functions. They are called in this order.

    Attributes:
        gaussians: For `AcousticModel`, if a plug-in computes them.
    """

    def __init__(self, plugins: Mapping[str, object] | None = None) -> None:
        self._hooks: dict[str, dict[str, Callable[..., Any]]] = {hook: {} for hook in _HOOKS}
        for name, plugin in (plugins or {}).items():
            found = [hook for hook in _HOOKS if callable(getattr(plugin, hook, None))]
            require(bool(found), f"the plug-in {name} defines none of {', '.join(_HOOKS)}")
            for hook in found:
                self._hooks[hook][name] = getattr(plugin, hook)
        scorers = self._hooks["gaussians"]
        require(len(scorers) < 2, f"{' and '.join(scorers)} each compute Gaussians; keep one")
        self.gaussians: GaussianFunction | None = next(iter(scorers.values()), None)

    @classmethod
    def load(cls, folders: Iterable[str | Path] = (), names: Iterable[str] = ()) -> Self:
        """Import each ``*.py`` in `folders`, and `names`: files, or installed entry points."""
        files: list[Path] = []
        for folder in map(Path, folders):
            require(folder.is_dir(), f"there is no folder of plug-ins {folder}; check the path")
            files += sorted(folder.glob("[!_.]*.py"))
        names = list(names)
        files += [Path(name) for name in names if name.endswith(".py")]
        plugins = {path.stem: _import(path) for path in files}
        require(len(plugins) == len(files), "two plug-ins have one name; rename one")
        return cls(plugins | {name: _installed(name) for name in names if not name.endswith(".py")})

    @property
    def inputs(self) -> list[str]:
        """The names of the plug-ins that `source` can open."""
        return [*self._hooks["audio_input"], *self._hooks["feature_input"]]

    def source(self, name: str, argument: str, sample_rate: float) -> Source:
        """Open the input of the plug-in `name`, which makes of `argument` what it likes."""
        require(name in self.inputs, f"no plug-in {name} gives input; there are {self.inputs}")
        if audio := self._hooks["audio_input"].get(name):
            return Source(argument or name, "audio", iter(audio(argument, sample_rate)))
        return Source(
            argument or name, "features", iter(self._hooks["feature_input"][name](argument))
        )

    def process_audio(self, samples: Floats) -> Floats:
        """Pass a block of samples through each plug-in."""
        return self._process("process_audio", samples)

    def process_features(self, frames: Floats) -> Floats:
        """Pass a block of frames through each plug-in."""
        return self._process("process_features", frames)

    def report(self, event: Event) -> None:
        """Show an event to each plug-in."""
        for function in self._hooks["on_event"].values():
            function(event)

    def _process(self, hook: str, data: Floats) -> Floats:
        for name, function in self._hooks[hook].items():
            before, data = data, np.asarray(function(data), np.float32)
            if (data.ndim, data.shape[:1]) != (before.ndim, before.shape[:1]):
                raise UsageError(
                    f"the plug-in {name}: {hook} turned the shape {before.shape} into "
                    f"{data.shape}; it must keep the length"
                )
        return data


def _import(path: Path) -> object:
    spec = importlib.util.spec_from_file_location(f"kaldipy_plugin_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise KaldipyError(f"the plug-in {path} cannot be loaded: {error!r}") from error
    return module


def _installed(name: str) -> object:
    points = entry_points(group=_GROUP)
    known = ", ".join(sorted(points.names)) or "none"
    require(name in points.names, f"no plug-in {name} is installed (there are: {known})")
    try:
        return points[name].load()
    except Exception as error:
        raise KaldipyError(f"the plug-in {name} cannot be loaded: {error!r}") from error
