"""Live recognition: the streaming engine, its inputs, servers and plug-ins."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.live.engine import Engine
    from kaldipy.live.events import Final, Partial, Rejected, SpeechEnd, SpeechStart
    from kaldipy.live.options import StreamOptions
    from kaldipy.live.plugins import Plugins
    from kaldipy.live.sounds import SoundClassifier
    from kaldipy.live.sources import audio_file, microphone
    from kaldipy.live.stream import Stream, precompile

__all__ = [
    "Engine",
    "Final",
    "Partial",
    "Plugins",
    "Rejected",
    "SoundClassifier",
    "SpeechEnd",
    "SpeechStart",
    "Stream",
    "StreamOptions",
    "audio_file",
    "microphone",
    "precompile",
]
__getattr__, __dir__ = lazy_exports(__name__)
