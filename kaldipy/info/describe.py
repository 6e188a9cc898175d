"""Say what a file or folder is, and how large. Its content tells its kind, not its name."""

from pathlib import Path

from kaldipy.info.facts import Facts
from kaldipy.info.files import describe_file
from kaldipy.info.folders import describe_folder, describe_network
from kaldipy.io.streams import Name, allow_pipes
from kaldipy.model.archive import is_archive, unpacked
from kaldipy.model.loaders.registry import is_on_hub
from kaldipy.options import require


def describe_path(name: Name) -> Facts:
    """Return named facts for people to read. The first is ``kind``.

    The commands that a script file may hold are counted, and never run.

    Raises:
        KaldipyError: it is of no known kind, or it is damaged.
    """
    path = Path(name)
    if is_on_hub(path):
        return describe_network(path)
    require(path.exists(), f"there is no file or folder {name}; check the path")
    require(path.is_dir() or path.is_file(), f"{name} is a pipe or a device; save it to a file")
    with allow_pipes(False):
        if is_archive(path):
            facts = describe_folder(folder := unpacked(path))
            return facts | {"kind": f"zipped {facts['kind']}", "unpacked in": str(folder)}
        return describe_folder(path) if path.is_dir() else describe_file(path)
