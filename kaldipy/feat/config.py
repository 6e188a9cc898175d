"""A front end's description: its kind and options, as a Kaldi-style conf file holds them."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldipy.feat.frontend import FrontEnd
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.feat.mfcc import Fbank, FbankOptions, Mfcc, MfccOptions
from kaldipy.feat.plp import Plp, PlpOptions
from kaldipy.feat.spectral import SpectralOptions
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name, describe, write_text
from kaldipy.io.text import read_flags, read_options
from kaldipy.options import format_options, parse_options, require

if TYPE_CHECKING:
    from kaldipy.feat.pitch.options import PitchConfig

_log = logging.getLogger(__name__)

_WITHOUT_EFFECT = "--debug-mel", "--max-feature-vectors"
_SECTION = "front-end"
_PITCH_SECTION = "pitch"
_KINDS: dict[str, tuple[type[Any], Callable[[Any], FrontEnd]]] = {
    "mfcc": (MfccOptions, Mfcc),
    "fbank": (FbankOptions, Fbank),
    "plp": (PlpOptions, Plp),
    "htk": (HtkOptions, HtkFrontEnd),
}


@dataclass(frozen=True)
class FrontEndConfig:
    """`kind` is ``mfcc``, ``fbank``, ``plp`` or ``htk``, and `options` are of that kind's class.

    With `pitch`, pitch features follow its own in each frame.
    """

    kind: str = "mfcc"
    options: SpectralOptions | HtkOptions = field(default_factory=MfccOptions)
    pitch: "PitchConfig | None" = None

    def __post_init__(self) -> None:
        wanted = _options_class(self.kind)
        require(type(self.options) is wanted, f"the {self.kind} front end takes {wanted.__name__}")

    @classmethod
    def from_flags(cls, kind: str, flags: Mapping[str, str], source: str) -> "FrontEndConfig":
        """Take ``{"--flag": "text"}`` as read from the file `source`."""
        return cls(kind, parse_options(_options_class(kind), flags, source))

    @classmethod
    def read(cls, name: Name, kind: str | None = None) -> "FrontEndConfig":
        """Read a conf file. Without `kind`, a name like ``plp.conf`` tells it, else MFCC."""
        named = (kind for kind in _KINDS if Path(name).name.startswith(kind))
        flags = read_flags(name)
        for flag in _WITHOUT_EFFECT:
            if flags.pop(flag, None) is not None:
                _log.info("%s: %s has no effect on the features", describe(name), flag)
        return cls.from_flags(kind or next(named, "mfcc"), flags, describe(name))

    def with_pitch(self, name: Name | None = None) -> "FrontEndConfig":
        """Add pitch, by a file such as ``pitch.conf``. Its rate and shift default to these."""
        own = {
            "--sample-frequency": str(self.sample_rate),
            "--frame-shift": f"{1000 * self.frame_shift:.10g}",
        }
        if name is None:
            return replace(self, pitch=parse_options(_pitch_class(), own, "pitch"))
        return replace(self, pitch=read_options(_pitch_class(), name, own))

    def flags(self) -> dict[str, str]:
        """The options that differ from their defaults, as ``{"--flag": "text"}``."""
        return format_options(self.options, changed_only=True)

    def write(self, name: Name) -> None:
        """Write a conf file that ``--config`` takes. Pitch is no part of that."""
        write_text(name, "".join(f"{flag}={value}\n" for flag, value in self.flags().items()))

    @property
    def sample_rate(self) -> float:
        """The rate, in Hz, of the audio that it takes."""
        return self.options.sample_frequency

    @property
    def frame_shift(self) -> float:
        """Seconds from one frame to the next. No file is read to find it."""
        if isinstance(self.options, HtkOptions):
            return self.options.frame_step / self.sample_rate
        return _KINDS[self.kind][1](replace(self.options, compiled=False)).frame_shift

    def build(self) -> FrontEnd:
        """Make the front end."""
        base = _KINDS[self.kind][1](self.options)
        if self.pitch is None:
            return base
        from kaldipy.feat.pitch.front_ends import WithPitch

        return WithPitch(base, self.pitch)


def read_front_end(settings: Settings) -> FrontEndConfig | None:
    """Return the front end that a folder's settings name, if they do."""
    if not (flags := settings.section(_SECTION)):
        return None
    front_end = FrontEndConfig.from_flags(flags.pop("--kind", "mfcc"), flags, settings.source)
    if not (pitch := settings.section(_PITCH_SECTION)):
        return front_end
    return replace(front_end, pitch=parse_options(_pitch_class(), pitch, settings.source))


def with_front_end(settings: Settings, front_end: FrontEndConfig) -> Settings:
    """Return the settings, naming this front end."""
    named = settings.with_section(_SECTION, {"--kind": front_end.kind, **front_end.flags()})
    pitch = format_options(front_end.pitch) if front_end.pitch else {}
    return named.with_section(_PITCH_SECTION, pitch)


def _pitch_class() -> type["PitchConfig"]:
    """Few models have pitch, so the others are spared the import."""
    from kaldipy.feat.pitch.options import PitchConfig

    return PitchConfig


def _options_class(kind: str) -> type[Any]:
    require(kind in _KINDS, f"unknown front end {kind!r}; choose from {', '.join(_KINDS)}")
    return _KINDS[kind][0]
