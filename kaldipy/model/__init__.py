"""Models of every kind, behind one `Model` and one `SpeakerState`."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.model.base import Model
    from kaldipy.model.decode_options import DecodeOptions
    from kaldipy.model.loaders.registry import register_loader
    from kaldipy.model.packing import pack_model
    from kaldipy.model.speaker import SpeakerState

__all__ = ["DecodeOptions", "Model", "SpeakerState", "pack_model", "register_loader"]
__getattr__, __dir__ = lazy_exports(__name__)
