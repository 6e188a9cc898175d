"""Tell the folders of nnet3 models apart: Vosk's two layouts, and the two of Kaldi's recipes."""

import mmap
import os
from pathlib import Path
from typing import Any

from kaldipy.feat.config import FrontEndConfig
from kaldipy.io.streams import Name
from kaldipy.model.archive import is_litter
from kaldipy.model.base import Model
from kaldipy.model.decode_options import Precision
from kaldipy.options import parse_value, require

_END_OF_TRANSITIONS = b"</TransitionModel>"
_MAX_WRAPPERS = 3
_PARTS = ("am", "conf", "graph", "ivector")


def load(
    path: Path,
    *,
    feature_config: Name | None = None,
    extractor: Name | None = None,
    precision: str | None = None,
) -> Model | None:
    """Open a Vosk folder, or one that merely wraps it, or a folder whose ``final.mdl`` is nnet3."""
    _refuse_part(path)
    folder = _unwrapped(path) or path
    if not (_is_vosk(folder) or _is_network(folder / "final.mdl")):
        return None
    source = "--precision" if precision else "KALDIPY_PRECISION"
    chosen = precision or os.environ.get("KALDIPY_PRECISION") or "float32"
    options: dict[str, Any] = {
        "precision": parse_value(chosen, Precision, source),
        "given_front_end": FrontEndConfig.read(feature_config) if feature_config else None,
    }
    if _is_vosk(folder) or _is_flat_vosk(folder):
        from kaldipy.model.nnet3.vosk import FlatVoskModel, VoskModel

        require(not extractor, f"--extractor: {path} is a Vosk model, which holds its own")
        return (VoskModel if _is_vosk(folder) else FlatVoskModel)(folder, **options)
    from kaldipy.model.nnet3.experiment import ExperimentModel
    from kaldipy.model.nnet3.online import ONLINE_CONF, OnlineFolderModel

    if (folder / ONLINE_CONF).is_file():
        require(not extractor, f"--extractor: {folder / ONLINE_CONF} names the model's own")
        return OnlineFolderModel(folder, **options)
    return ExperimentModel(
        folder, extractor_folder=Path(extractor) if extractor else None, **options
    )


def _refuse_part(path: Path) -> None:
    """Point to the whole of a Vosk model, if one of its own folders or files is named."""
    for part in (path, path.parent):
        if part.name in _PARTS and (part.parent / "am/final.mdl").is_file():
            is_whole = (part.parent / "conf/model.conf").is_file()
            require(not is_whole, f"{path} is a part of the Vosk model {part.parent}; name that")


def _is_vosk(folder: Path) -> bool:
    """Either file is enough, so that the lack of the other is named."""
    has_conf = (folder / "conf/model.conf").is_file() and not (folder / "final.mdl").exists()
    return has_conf or (folder / "am/final.mdl").is_file()


def _is_flat_vosk(folder: Path) -> bool:
    has_front_end = (folder / "mfcc.conf").is_file() or (folder / "fbank.conf").is_file()
    signs = "graph*/HCL*.fst", "conf/online.conf", "cmvn_opts"
    is_recipes = any(any(folder.glob(sign)) for sign in signs) and not any(folder.glob("HCL*.fst"))
    return has_front_end and not is_recipes and _is_network(folder / "final.mdl")


def _unwrapped(folder: Path) -> Path | None:
    """Return the Vosk model that is all that a folder holds, as unzipping often leaves it."""
    for _ in range(_MAX_WRAPPERS):
        if not folder.is_dir() or _is_vosk(folder):
            return None
        inner = [each for each in folder.iterdir() if not is_litter(each.name)]
        if len(inner) != 1:
            return None
        if _is_vosk(folder := inner[0]) or _is_flat_vosk(folder):
            return folder
    return None


def _is_network(path: Path) -> bool:
    if not (path.is_file() and path.stat().st_size):
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = data.find(_END_OF_TRANSITIONS) + len(_END_OF_TRANSITIONS)
        return data[end : end + 64].lstrip().startswith(b"<Nnet3>")
