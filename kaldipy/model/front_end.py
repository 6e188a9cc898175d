"""The front end in a model's settings. A model is data: it can only read its own files."""

import logging
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from kaldipy.errors import FormatError
from kaldipy.feat.config import FrontEndConfig, read_front_end
from kaldipy.io.settings import Settings
from kaldipy.options import flag_name

_log = logging.getLogger(__name__)

# The options that name a file to read, and what its copy in a model folder is called.
_READ = {"cmn_load": "cepstral_mean", "ss_load": "noise_spectrum"}
_WRITTEN = "cmn_save"


def read_model_front_end(settings: Settings, folder: Path) -> FrontEndConfig | None:
    """Return the front end that a model's settings name, with its files found in `folder`."""
    if (config := read_front_end(settings)) is None:
        return None
    if getattr(config.options, _WRITTEN, ""):
        raise FormatError(
            f"{settings.source}: {flag_name(_WRITTEN)} would have the model write a file; "
            "remove that line"
        )
    named = {option: name for option in _READ if (name := getattr(config.options, option, ""))}
    own = {option: _own_file(folder, name, option, settings) for option, name in named.items()}
    return replace(config, options=replace(config.options, **own)) if own else config  # type: ignore[arg-type]


def store_model_front_end(flags: Mapping[str, str], folder: Path) -> dict[str, str]:
    """Copy the files that a front end's flags read into a model's folder; return its flags."""
    stored = dict(flags)
    if stored.pop(flag_name(_WRITTEN), None):
        _log.warning("%s is not kept, because a model writes no files", flag_name(_WRITTEN))
    for option, copy in _READ.items():
        if (source := Path(flags.get(flag_name(option), ""))).is_file():
            shutil.copyfile(source, folder / copy)
            stored[flag_name(option)] = copy
    return stored


def file_inside(folder: Path, name: str) -> Path | None:
    """Return the file of this name, unless there is none or it lies outside `folder`.

    Unlike text, a `Path` is never taken for a command, standard input or an offset.
    """
    try:
        path = (folder / name).resolve()
        return path if path.is_relative_to(folder.resolve()) and path.is_file() else None
    except (OSError, RuntimeError, ValueError):  # a name too long, a loop of links, a NUL
        return None


def _own_file(folder: Path, name: str, option: str, settings: Settings) -> Path:
    if path := file_inside(folder, name):
        return path
    raise FormatError(
        f"{settings.source}: {flag_name(option)}={name[:80]} is not a file in {folder}, and a "
        "model may read only its own; copy the file there and give its name, or remove that line"
    )
