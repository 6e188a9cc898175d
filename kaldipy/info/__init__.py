"""Say what a file or folder is, and how large."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.info.describe import describe_path

__all__ = ["describe_path"]
__getattr__, __dir__ = lazy_exports(__name__)
