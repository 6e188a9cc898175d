"""Which class runs a model folder: told by the model file, and by the kind of adaptation."""

import importlib
import mmap
from pathlib import Path

from kaldipy.errors import FormatError, UsageError
from kaldipy.io.settings import Settings
from kaldipy.model.systems.base import AcousticSystem

# For each token that marks a kind of model file: the class for each kind of adaptation. The first
# is the default. A class is made as ``Class(folder)``, and imported only if it is used.
_KINDS = {
    b"<DiagGMM>": {
        "none": "gmm.DiagGmmSystem",
        "fmllr": "gmm.FmllrSystem",
        "regtree-mllr": "adaptive.RegtreeMllrSystem",
        "regtree-fmllr": "adaptive.RegtreeFmllrSystem",
        "lvtln": "adaptive.LvtlnSystem",
        "et": "adaptive.EtSystem",
    },
    b"<AmFullGMM>": {"none": "full.FullSystem"},
    b"<SGMM>": {
        "fmllr": "sgmm.SgmmFmllrSystem",
        "spk-vecs": "sgmm.SgmmVectorSystem",
        "none": "sgmm.SgmmSystem",
    },
    b"<HtkHmms>": {"none": "htk.HtkSystem"},
}
_TELLTALES = {"final.lvtln": "lvtln", "final.et": "et", "final.alimdl": "fmllr"}


def open_system(folder: Path, adaptation: str | None = None) -> AcousticSystem:
    """Open the system in a model folder.

    Without `adaptation` it adapts as ``kaldipy.conf`` says, or else as Kaldi's scripts would: by
    the warps in ``final.lvtln`` or ``final.et``, or by fMLLR if there is a ``final.alimdl``.
    """
    classes = _classes(folder / "final.mdl")
    adaptation = adaptation or Settings.read(folder).section("model").get("--adaptation")
    if adaptation is None:
        implied = (kind for name, kind in _TELLTALES.items() if (folder / name).exists())
        adaptation = next(implied, next(iter(classes)))
    if adaptation not in classes:
        raise UsageError(
            f"the model in {folder} has no adaptation {adaptation!r}; "
            f"choose from {', '.join(classes)}"
        )
    module, name = classes[adaptation].split(".")
    system: AcousticSystem = getattr(importlib.import_module(f"{__package__}.{module}"), name)(
        folder
    )
    return system


def _classes(path: Path) -> dict[str, str]:
    if not path.is_file():
        raise UsageError(f"{path.parent} has no final.mdl; name a folder that training wrote")
    if not path.stat().st_size:
        raise FormatError(f"{path} is empty; copy or train it again")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = max(data.find(b"</TransitionModel>"), 0)
        head = data[start : start + 200]
    # The first kind's reader says what is wrong with a file of no kind.
    found = [token for token in _KINDS if token in head]  # an SGMM holds a <DiagGMM> too
    return _KINDS[min(found, key=head.index, default=b"<DiagGMM>")]
