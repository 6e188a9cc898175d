"""The options of the HTK front end, with Julius's defaults, and HTK's configuration files."""

import logging
import math
import re
from dataclasses import dataclass, replace
from typing import Any

from kaldipy.feat.context import MAX_CONTEXT
from kaldipy.feat.map_cmn import MapCmnOptions
from kaldipy.io.htk import ParameterKind
from kaldipy.io.streams import Name, describe
from kaldipy.io.text import JAPANESE, Line, read_lines
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

TICKS = 10_000_000  # HTK counts time in units of 100 ns

_FIELDS: dict[str, tuple[str, type]] = {
    "TARGETKIND": ("target_kind", str),
    "NUMCEPS": ("num_ceps", int),
    "NUMCHANS": ("num_channels", int),
    "PREEMCOEF": ("preemphasis", float),
    "CEPLIFTER": ("lifter", int),
    "LOFREQ": ("low_freq", float),
    "HIFREQ": ("high_freq", float),
    "USEPOWER": ("use_power", bool),
    "RAWENERGY": ("raw_energy", bool),
    "ENORMALISE": ("normalize_energy", bool),
    "ESCALE": ("energy_scale", float),
    "SILFLOOR": ("silence_floor", float),
    "DELTAWINDOW": ("delta_window", int),
    "ACCWINDOW": ("acceleration_window", int),
    "ZMEANSOURCE": ("zero_mean_frame", bool),
    "USEHAMMING": ("use_hamming", bool),
    "WARPFREQ": ("vtln_warp", float),
    "WARPLCUTOFF": ("vtln_low", float),
    "WARPUCUTOFF": ("vtln_high", float),
    "WARPHCUTOFF": ("vtln_high", float),
}
_TIMES = {"SOURCERATE": 625.0, "TARGETRATE": 100_000.0, "WINDOWSIZE": 256_000.0}
_HTK_DEFAULTS = {
    "num_channels": 20,
    "raw_energy": True,
    "normalize_energy": True,
    "energy_scale": 0.1,
}
_STORAGE = re.compile("SOURCEKIND|(SOURCE|TARGET)FORMAT|SAVE.*|NATURAL.*|BYTEORDER|TRACE")
_SETTING = re.compile(r"(?:\w+\s*:\s*)?(\w+)(?:\s*=\s*|\s+)[\"']?(.*?)[\"']?")


@dataclass(frozen=True, kw_only=True)
class HtkOptions(MapCmnOptions):
    """HTK's MFCC, FBANK and MELSPEC features, as Julius computes them."""

    target_kind: str = option(
        "MFCC_E_D_N_Z", "MFCC, FBANK or MELSPEC, with any of _E _0 _D _A _N _Z."
    )
    num_ceps: int = option(12, "Cepstra a frame, without C0 and energy.")
    num_channels: int = option(24, "The number of triangular filters.")
    sample_frequency: float = option(16000.0, "The sample rate, in Hz, that the features are for.")
    frame_size: int = option(400, "Samples in a frame.")
    frame_step: int = option(160, "Samples from one frame to the next.")
    preemphasis: float = option(0.97, "How much high frequencies are lifted, 0 to 1.")
    use_hamming: bool = option(True, "Taper each frame with the Hamming window.")
    lifter: int = option(22, "Evens out the cepstra's ranges; 0 leaves them alone.")
    low_freq: float = option(-1.0, "Where the lowest filter begins, in Hz; below 0 means 0.")
    high_freq: float = option(-1.0, "Where the highest filter ends, in Hz; below 0 means Nyquist.")
    use_power: bool = option(False, "Filter the power spectrum, not the magnitudes.")
    raw_energy: bool = option(
        False, "Measure energy before pre-emphasis and the window, not after."
    )
    normalize_energy: bool = option(False, "Give energy relative to the utterance's loudest frame.")
    energy_scale: float = option(1.0, "A factor on normalised energy.")
    silence_floor: float = option(
        50.0, "Decibels below the loudest frame at which energy is floored."
    )
    delta_window: int = option(2, "Frames on either side of the regression for deltas.")
    acceleration_window: int = option(
        2, "Frames on either side of the regression for accelerations."
    )
    strip_zeros: bool = option(True, "Drop runs of 16 or more zero samples. It shifts later times.")
    zero_mean: bool = option(False, "Remove the DC offset of the whole input.")
    zero_mean_frame: bool = option(False, "Remove the DC offset of each frame.")
    ss_load: str = option("", "File from mkss with a noise spectrum to subtract.")
    ss_calc: bool = option(False, "Subtract the spectrum of each file's start; not for streams.")
    ss_calc_length: int = option(300, "Milliseconds at the start that hold only noise.")
    ss_alpha: float = option(2.0, "A factor on the noise power. More removes more, and distorts.")
    ss_floor: float = option(0.5, "The gain of frequencies at which noise outweighs the signal.")
    cvn: bool = option(False, "Scale every dimension to unit variance. It needs _Z.")
    cvn_static: bool = option(False, "Take only the variance of a whole file from --cmn-load.")
    vtln_warp: float = option(1.0, "The filters' frequencies are divided by this factor.")
    vtln_low: float = option(-1.0, "The warp's lower cut-off, in Hz.")
    vtln_high: float = option(-1.0, "The warp's upper cut-off, in Hz.")

    def __post_init__(self) -> None:
        super().__post_init__()
        windows = self.delta_window, self.acceleration_window
        require(
            all(1 <= size <= MAX_CONTEXT for size in windows),
            f"delta and acceleration windows must be 1 to {MAX_CONTEXT}",
        )
        require(1 <= self.num_channels <= 1024, "--num-channels must be 1 to 1024")
        require(0 <= self.num_ceps <= 1024, "--num-ceps must be 0 to 1024")
        require(1 <= self.sample_frequency <= TICKS, "--sample-frequency must be 1 Hz to 10 MHz")
        require(not (self.ss_load and self.ss_calc), "give --ss-load or --ss-calc, not both")
        require(bool(self.cmn_load) or not self.cvn_static, "--cvn-static needs --cmn-load")

    @property
    def kind(self) -> ParameterKind:
        return ParameterKind.parse(self.target_kind)

    @property
    def num_coefficients(self) -> int:
        """The cepstra or filters in a static vector."""
        return self.num_ceps if self.kind.base == "MFCC" else self.num_channels

    def for_model(self, kind: ParameterKind | str, vector_size: int) -> "HtkOptions":
        """These options with the kind, and the count of cepstra or filters, in a model's header."""
        kind = ParameterKind.parse(str(kind))
        count = kind.num_coefficients(vector_size)
        if kind.base == "MFCC":
            return replace(self, target_kind=str(kind), num_ceps=count)
        return replace(self, target_kind=str(kind), num_channels=count)

    @classmethod
    def read(cls, name: Name) -> "HtkOptions":
        """Read an HTK configuration file. What it leaves out has HTK's default, not Julius's."""
        fields: dict[str, Any] = dict(_HTK_DEFAULTS)
        times = dict(_TIMES)
        for line in read_lines(name, encoding=JAPANESE):
            if not (text := line.text.partition("#")[0].strip()):
                continue
            if not (match := _SETTING.fullmatch(text)):
                raise line.error("expected NAME = value")
            setting, value = match[1].upper(), match[2]
            if setting in _FIELDS:
                field, kind = _FIELDS[setting]
                fields[field] = _parse(line, value, kind)
            elif setting in times:
                times[setting] = _parse(line, value, float)
            elif not _STORAGE.fullmatch(setting):
                _log.warning("%s: %s has no effect on these features", line.place, setting)
        if (fields, times) == (_HTK_DEFAULTS, _TIMES):
            _log.warning("%s changes no setting: using HTK's defaults", describe(name))
        period = times["SOURCERATE"] or _TIMES["SOURCERATE"]
        require(period >= 1, f"{describe(name)}: SOURCERATE is a period in 100 ns, such as 625")
        return cls(
            sample_frequency=TICKS / period,
            frame_size=int(times["WINDOWSIZE"] / period),
            frame_step=int(times["TARGETRATE"] / period),
            **fields,
        )


def _parse(line: Line, value: str, kind: type) -> Any:
    if kind is str:
        return value
    if kind is bool:
        if value.upper() not in ("T", "TRUE", "F", "FALSE"):
            raise line.error(f"expected T or F, found {value[:40]!r}")
        return value.upper().startswith("T")
    if not math.isfinite(number := line.real(value)):
        raise line.error(f"expected a finite number, found {value[:40]!r}")
    return kind(number)
