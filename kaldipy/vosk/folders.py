"""The folders in which Vosk keeps the models that it has downloaded."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from kaldipy.errors import UsageError

MODEL_PRE_URL = "https://alphacephei.com/vosk/models/"
"""Where Vosk's models are published. Nothing here connects to it."""

MODEL_LIST_URL = MODEL_PRE_URL + "model-list.json"
"""The list of the published models."""

MODEL_DIRS: list[str | Path | None] = [
    os.getenv("VOSK_MODEL_PATH"),
    Path("/usr/share/vosk"),
    Path(os.path.expanduser("~/AppData/Local/vosk")),
    Path(os.path.expanduser("~/.cache/vosk")),
]
"""The folders in which `Model` looks for a name or a language, ``$VOSK_MODEL_PATH`` first."""

_AFTER_PREFIX = re.compile(r"vosk-model(?:-small)?-(.+)")
_LANGUAGE = re.compile(r"[a-z]+(-[a-z]{2}\b)?")


def list_models() -> None:
    """Print the names of the models in `MODEL_DIRS`."""
    for name in dict.fromkeys(_name(path) for path in _local() if _language_and_version(path)):
        print(name)


def list_languages() -> None:
    """Print the languages of the models in `MODEL_DIRS`."""
    matches = (_LANGUAGE.match(_language_and_version(path)) for path in _local())
    for language in sorted({match[0] for match in matches if match}):
        print(language)


def find_by_name(name: str) -> Path:
    """Return the folder or zip of a model such as ``vosk-model-small-en-us-0.15``."""
    return _first(lambda path: name in (path.name, _name(path)), f"no model named {name}")


def find_by_language(language: str) -> Path:
    """Return the folder or zip of the first model of a language such as ``en-us``."""
    return _first(
        lambda path: f"{_language_and_version(path)}-".startswith(f"{language}-"),
        f"no model of the language {language}",
    )


def how_to_get() -> str:
    """Say what to do about a model that is not here."""
    folder = next(filter(None, reversed(MODEL_DIRS)), "a folder of MODEL_DIRS")
    return f"kaldipy downloads nothing, so get it from {MODEL_PRE_URL} and put it in {folder}"


def _first(fits: Callable[[Path], bool], lack: str) -> Path:
    for path in filter(fits, _local()):
        return path
    searched = ", ".join(map(str, filter(None, MODEL_DIRS)))
    raise UsageError(f"there is {lack} in {searched}; {how_to_get()}")


def _local() -> list[Path]:
    folders = (Path(folder) for folder in MODEL_DIRS if folder and os.path.isdir(folder))
    return [path for folder in folders for path in sorted(folder.iterdir())]


def _name(path: Path) -> str:
    return path.name.removesuffix(".zip")


def _language_and_version(path: Path) -> str:
    match = _AFTER_PREFIX.fullmatch(_name(path))
    return match[1] if match else ""
