"""FLAC, Opus, Vorbis, MP3 and whatever else libsndfile decodes."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError
from kaldipy.io.pcm import BLOCK_SAMPLES, FULL_SCALE, AudioSource, bounded

if TYPE_CHECKING:
    import soundfile

_UNKNOWN_LENGTH = 1 << 62


def open_compressed(consumed: bytes, stream: BinaryIO, name: str) -> AudioSource:
    """Open audio of which `consumed` has already been read. A pipe is first read to its end."""
    import soundfile

    class OnePass(soundfile.SoundFile):  # type: ignore[misc]
        """Stops soundfile seeking after each read, which resets MP3 and Opus decoders."""

        def seekable(self) -> bool:
            return False

    if stream.seekable() and stream.tell() == len(consumed):
        stream.seek(0)
    else:
        stream = io.BytesIO(consumed + stream.read())
    try:
        sound = OnePass(stream)
    except soundfile.LibsndfileError as error:
        raise FormatError(
            f"{name} is not audio that can be read ({error.error_string.rstrip('.')}): "
            "convert it to WAV, FLAC, Opus, MP3 or SPHERE"
        ) from None
    length = sound.frames if 0 < sound.frames < _UNKNOWN_LENGTH else None
    return AudioSource(name, sound.samplerate, sound.channels, length, _blocks(sound, name))


def _blocks(sound: "soundfile.SoundFile", name: str) -> Iterator[Floats]:
    import soundfile

    with sound:
        try:
            while len(block := sound.read(BLOCK_SAMPLES // sound.channels, "float32", True)):
                yield bounded(block) * FULL_SCALE
        except soundfile.LibsndfileError as error:
            raise FormatError(f"{name} is corrupt or cut short: {error.error_string}") from None
